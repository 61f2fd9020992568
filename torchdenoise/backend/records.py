"""A replacement for `_replace` and `dataclasses.replace` that older `torch.compile` can trace."""

from typing import Any, TypeVar

Record = TypeVar("Record", bound=Any)


def with_fields(record: Record, **fields: Any) -> Record:
    """Return a copy of a named tuple or dataclass with the given fields replaced."""
    cls = type(record)
    names = cls.__match_args__
    return cls(*[fields[name] if name in fields else getattr(record, name) for name in names])
