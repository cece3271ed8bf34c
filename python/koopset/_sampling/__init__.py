"""Sets up the core's chains, runs them and judges the result."""

from .constraints import Constraint, SpectralRadius
from .diagnostics import Diagnostics, SamplingWarning
from .laws import Beta, Exponential
from .methods import CalibratedHMC, PlainHMC, Rays

__all__ = [
    "Beta",
    "CalibratedHMC",
    "Constraint",
    "Diagnostics",
    "Exponential",
    "PlainHMC",
    "Rays",
    "SamplingWarning",
    "SpectralRadius",
]
