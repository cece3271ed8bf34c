"""Uncertainty sets of Koopman and DMD models, for forecasts with error bands and robust control.

model = koopset.edmd(trajectories, koopset.Polynomial(4))
models = koopset.sample(model, 1000, seed=0)
band = models.predict(x0, steps=200, level=0.9)
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from . import _calibration, _fitting, _sampling, systems
from ._calibration import *
from ._core import build_info
from ._family import sample_family
from ._fitting import *
from ._kernels import KoopmanKernel, TraceKernel, TrajectoryKernel
from ._models.adapters import as_model
from ._models.edmd import edmd
from ._models.model import KoopmanModel
from ._models.observables import (
    Delays,
    Monomials,
    Observables,
    Polynomial,
    RadialBasis,
    RandomFourier,
)
from ._sample import sample
from ._sample_trajectories import TrajectorySet, sample_trajectories
from ._sampling import *
from ._sets.bands import Band
from ._sets.uncertainty_set import UncertaintySet, load
from ._tables import Table, read_matrix, read_table

if _TYPE_CHECKING:
    from . import control, plot

__version__ = "0.2.0"

__all__ = [
    "Band",
    "Beta",
    "CalibratedHMC",
    "Constraint",
    "Delays",
    "Diagnostics",
    "Exponential",
    "KoopmanKernel",
    "KoopmanModel",
    "Monomials",
    "Observables",
    "PlainHMC",
    "Polynomial",
    "RadialBasis",
    "RandomFourier",
    "SamplingWarning",
    "SpectralRadius",
    "Table",
    "TraceKernel",
    "TrajectoryKernel",
    "TrajectorySet",
    "UncertaintySet",
    "as_model",
    "build_info",
    "calibrate",
    "control",
    "edmd",
    "load",
    "plot",
    "read_matrix",
    "read_table",
    "sample",
    "sample_family",
    "sample_trajectories",
    "systems",
]
__all__ = sorted({*__all__, *_calibration.__all__, *_fitting.__all__, *_sampling.__all__})


def __getattr__(name: str) -> object:
    if name in ("control", "plot"):
        return _import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
