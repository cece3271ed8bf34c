"""Data files in and out, and the time and the runs of any table."""

from .arrays import read_npz
from .atomic import atomic_write
from .cells import is_run_name, is_time_name
from .read import read_matrix, read_table
from .sheet import listing
from .table import Table, rows_of
from .timing import UnevenTime, sample_interval
from .write import write_table

__all__ = [
    "Table",
    "UnevenTime",
    "atomic_write",
    "is_run_name",
    "is_time_name",
    "listing",
    "read_matrix",
    "read_npz",
    "read_table",
    "rows_of",
    "sample_interval",
    "write_table",
]
