"""The records that a saved set may hold, by the names that its file gives them."""

from collections.abc import Callable
from typing import TypeVar

_Record = TypeVar("_Record", bound=type)
RECORDS: dict[str, type] = {}


def storable(name: str) -> Callable[[_Record], _Record]:
    """Let files hold a dataclass. ``name`` and the names of its fields become part of the format.

    A field that is added later needs a default, which older files then get.
    """

    def register(record: _Record) -> _Record:
        if RECORDS.setdefault(name, record).__qualname__ != record.__qualname__:
            raise TypeError(f"two records are stored as {name!r}")
        RECORDS[name] = record
        return record

    return register
