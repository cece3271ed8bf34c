"""From the fits of several units to a set for the next one."""

from .draw import sample_family

__all__ = ["sample_family"]
