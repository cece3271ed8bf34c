"""Telling what an object is without importing its library."""

from typing import Any


def class_names(source: Any, library: str) -> list[str]:
    """The classes of ``source`` that ``library`` defines, most derived first."""
    return [c.__name__ for c in type(source).__mro__ if _defines(library, c)]


def exact_class(source: Any, library: str) -> str:
    """The name of the class if it is the library's own. A user's subclass may do anything."""
    return type(source).__name__ if _defines(library, type(source)) else ""


def _defines(library: str, kind: type) -> bool:
    return f"{kind.__module__}.".startswith(f"{library}.")


def unfitted(source: Any) -> ValueError:
    return ValueError(f"nominal is an unfitted {type(source).__name__}; call its fit method first")
