"""Plots. Each draws on the matplotlib axes it is given, or on new ones, and returns them."""

from ._closed_loop import closed_loop
from ._forecasts import fan, phase_portrait
from ._sets import distances, eigenvalues, trace_determinant

__all__ = ["closed_loop", "distances", "eigenvalues", "fan", "phase_portrait", "trace_determinant"]
