"""Plots. Each draws on the matplotlib axes it is given, or on new ones, and returns them."""

from ._control import closed_loop, poles, set_point_response
from ._forecasts import evaluation, fan, forecasts, phase_portrait, split
from ._responses import frequency_response, step_response
from ._sets import distances, eigenvalues, trace_determinant

__all__ = [
    "closed_loop",
    "distances",
    "eigenvalues",
    "evaluation",
    "fan",
    "forecasts",
    "frequency_response",
    "phase_portrait",
    "poles",
    "set_point_response",
    "split",
    "step_response",
    "trace_determinant",
]
