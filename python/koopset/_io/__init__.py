"""Bytes and frames to columns, and files that are written whole."""

from .arrays import read_npz
from .columns import listing
from .write import atomic_write, write_table, write_variables

__all__ = ["atomic_write", "listing", "read_npz", "write_table", "write_variables"]
