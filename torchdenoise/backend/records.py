"""Changing a field of a record, in a way that older `torch.compile` can follow."""

from typing import Any, TypeVar

Record = TypeVar("Record", bound=Any)


def with_fields(record: Record, **fields: Any) -> Record:
    """A copy of a named tuple or dataclass with these fields."""
    kind = type(record)
    names = kind.__match_args__
    return kind(*[fields[name] if name in fields else getattr(record, name) for name in names])
