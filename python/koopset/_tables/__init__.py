"""Data files in and out. This package imports nothing from the rest of koopset."""

from .arrays import read_npz
from .atomic import atomic_write
from .read import Table, read_matrix, read_table
from .timing import sample_interval
from .write import write_table

__all__ = [
    "Table",
    "atomic_write",
    "read_matrix",
    "read_npz",
    "read_table",
    "sample_interval",
    "write_table",
]
