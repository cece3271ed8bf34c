"""`along_run` is in `estimator`."""

from .estimator import along_run

__all__ = ["along_run"]
