"""From a log to a model, with nothing to choose."""

from .fit import MOST_DEAD_TIME, fit

__all__ = ["MOST_DEAD_TIME", "fit"]
