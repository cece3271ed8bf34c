"""Bytes and frames to columns, and files that are written whole."""

from .arrays import read_npz
from .atomic import atomic_write
from .sheet import listing
from .write import write_table

__all__ = ["atomic_write", "listing", "read_npz", "write_table"]
