"""Named channels, put in a model's order."""

from typing import Any


def by_name(value: Any, names: tuple[str, ...], what: str) -> Any:
    """A frame that has just these columns, in their order. Anything else passes untouched."""
    columns = list(getattr(value, "columns", ()))
    return value[list(names)] if columns and sorted(map(str, columns)) == sorted(names) else value
