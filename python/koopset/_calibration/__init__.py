"""Sizing and scoring sets on held-out data."""

from .calibrate import calibrate

__all__ = ["calibrate"]
