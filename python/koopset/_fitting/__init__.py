"""From a log to a model, with nothing to choose."""

__all__: list[str] = []
