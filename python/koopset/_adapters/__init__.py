"""Models from other libraries, which are known by their classes and never imported."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._base import checks as check
from .._data import named_matrices
from .._models.model import KoopmanModel
from . import from_deeptime, from_pydmd, from_pykoop, state_space
from .probing import class_names

# Each library's converter, and the base classes that tell its models from its observables.
_LIBRARIES: dict[str, tuple[Callable[[Any, float | None], KoopmanModel], set[str] | None]] = {
    "pykoop": (from_pykoop.convert, {"KoopmanPipeline", "KoopmanRegressor", "LmiHinfZpkMeta"}),
    "pydmd": (from_pydmd.convert, None),
    "deeptime": (from_deeptime.convert, {"Estimator", "Model"}),
    "control": (state_space.convert, {"InputOutputSystem"}),
    "scipy.signal": (state_space.convert, {"LinearTimeInvariant"}),
}


def as_model(source: Any, *, dt: float | None = None, outputs: bool = False) -> KoopmanModel:
    """Convert a matrix, or another library's fitted model, keeping its forecast.

    Parameters
    ----------
    source
        A square matrix, a `KoopmanModel`, a fitted pykoop, PyDMD or deeptime model, or a
        python-control or scipy.signal state-space system. Refitting it leaves the result as it is.
    dt
        The time step. A continuous-time system needs one, and is discretised by zero-order hold.
        A discrete model that knows its own step takes no other.
    outputs
        Whether a state-space system keeps its C and D. Its outputs are then the model's measured
        states, and its own state is hidden. By default its state is measured. The functions that
        design or review output feedback keep C and D of a system that they are given.

    Returns
    -------
    KoopmanModel

    Raises
    ------
    ValueError, TypeError
        For a model whose forecast cannot be reproduced, at states of either sign and any size.

    Examples
    --------
    >>> from scipy import signal
    >>> lag = ks.as_model(signal.StateSpace(-1, 1, 1, 0), dt=np.log(2))
    >>> lag.simulate([4.0], 2, [0, 0]).round(6).ravel().tolist()
    [4.0, 2.0, 1.0]
    """
    dt = None if dt is None else check.number(dt, "dt", "(0, inf)")
    if isinstance(source, KoopmanModel):
        model = source
    elif check.flag(outputs, "outputs") and _converter(source) is state_space.convert:
        model = state_space.with_outputs(source, as_model(source, dt=dt))
    elif convert := _converter(source):
        model = convert(source, dt)
    else:
        matrix, _, names, _ = named_matrices(source, None)
        model = KoopmanModel(check.square_matrix(matrix, "nominal"), state_names=names)
    if dt is None:
        return model
    if model.dt is not None and not math.isclose(dt, model.dt, rel_tol=1e-6):
        raise ValueError(
            f"dt is {dt:g}, but the model is discrete with a step of {model.dt:g}; leave dt out"
        )
    return replace(model, dt=dt)


def as_saved(source: Any, saved: KoopmanModel) -> KoopmanModel:
    """Another library's model in the form that it had in a file, which may lift delayed inputs."""
    if saved.lifting.forcing and _converter(source) is from_pykoop.convert:
        return from_pykoop.convert(source, None, lifts_inputs=True)
    return as_model(source)


def is_foreign(source: Any) -> bool:
    """Whether ``source`` is another library's model, which `as_model` converts or refuses."""
    return _converter(source) is not None


def _converter(source: Any) -> Callable[[Any, float | None], KoopmanModel] | None:
    for library, (convert, bases) in _LIBRARIES.items():
        if any(bases is None or name in bases for name in class_names(source, library)):
            return convert
    return None
