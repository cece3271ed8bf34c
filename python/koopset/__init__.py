"""A log or a model in; a set of models, honest bands and a controller that survives out.

model = koopset.fit(y, u, steps=50)
models = koopset.calibrate(model, y_validation, u_validation, steps=50)
controller = koopset.control.robust_lqg(model, cost)
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from . import systems
from ._adapters import as_model
from ._core import build_info
from ._data import Table, read_matrix, read_table
from ._forecast.bands import Band
from ._identify.diagnosis import ExcitationWarning
from ._identify.edmd import edmd
from ._identify.fit import fit
from ._kernels import KoopmanKernel, TraceKernel, TrajectoryKernel
from ._loading import load
from ._models.model import KoopmanModel
from ._models.observables import (
    Delays,
    Monomials,
    Observables,
    Polynomial,
    RadialBasis,
    RandomFourier,
)
from ._sampling import (
    Beta,
    CalibratedHMC,
    Constraint,
    Diagnostics,
    Exponential,
    PlainHMC,
    Rays,
    SamplingWarning,
    SpectralRadius,
)
from ._scores.evaluate import Evaluation, evaluate
from ._scores.residuals import Residuals, residuals
from ._sets.calibrated.calibrate import calibrate
from ._sets.drift.draw import sample_drift
from ._sets.family.draw import sample_family
from ._sets.kernel import sample
from ._sets.trajectories import TrajectorySet, sample_trajectories
from ._sets.uncertainty_set import UncertaintySet

if _TYPE_CHECKING:
    from . import control, plot

__version__ = "0.3.0"

__all__ = [
    "Band",
    "Beta",
    "CalibratedHMC",
    "Constraint",
    "Delays",
    "Diagnostics",
    "Evaluation",
    "ExcitationWarning",
    "Exponential",
    "KoopmanKernel",
    "KoopmanModel",
    "Monomials",
    "Observables",
    "PlainHMC",
    "Polynomial",
    "RadialBasis",
    "RandomFourier",
    "Rays",
    "Residuals",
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
    "evaluate",
    "fit",
    "load",
    "plot",
    "read_matrix",
    "read_table",
    "residuals",
    "sample",
    "sample_drift",
    "sample_family",
    "sample_trajectories",
    "systems",
]


def __getattr__(name: str) -> object:
    if name in ("control", "plot"):
        return _import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
