"""The doors by which a user's arrays, frames and tables enter."""

from .labels import as_frame, by_name, is_labelled, named_matrices
from .pairing import note_timing
from .runs import Data, Run, as_data, as_pairs
from .table import Table, read_matrix, read_table, rows_of

__all__ = [
    "Data",
    "Run",
    "Table",
    "as_data",
    "as_frame",
    "as_pairs",
    "by_name",
    "is_labelled",
    "named_matrices",
    "note_timing",
    "read_matrix",
    "read_table",
    "rows_of",
]
