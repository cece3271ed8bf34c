"""From a log to a model, with nothing to choose."""

from .fit import fit

__all__ = ["fit"]
