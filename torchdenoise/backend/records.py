"""A replacement for `_replace` and `dataclasses.replace` that older `torch.compile` can trace."""

from typing import Any, TypeVar

Record = TypeVar("Record", bound=Any)


def with_fields(record: Record, **fields: Any) -> Record:
    """Return a copy of a named tuple or dataclass with the given fields replaced."""
    return type(record)(*values_with(record, fields))


def values_with(record: Any, fields: dict[str, Any]) -> list[Any]:
    """Return the values of a record's fields, with the given ones replaced."""
    names = type(record).__match_args__
    return [fields[name] if name in fields else getattr(record, name) for name in names]
