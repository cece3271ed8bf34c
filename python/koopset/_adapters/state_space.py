"""python-control and scipy.signal systems. The state is their state vector: C and D are unused."""

from typing import Any

import numpy as np

from .._base import checks as check
from .._models.model import KoopmanModel
from .classes import class_names


def is_model(names: list[str]) -> bool:
    return "InputOutputSystem" in names or "LinearTimeInvariant" in names


def from_control(system: Any, dt: float | None) -> KoopmanModel:
    if "StateSpace" not in class_names(system, "control"):
        raise _no_state(system, "control.ss(system) or control.linearize")
    if system.dt is None and system.nstates:
        raise ValueError(
            "nominal has dt=None, so it may be continuous or discrete; "
            "build it with dt=0 or with its time step"
        )
    inputs = system.input_labels
    return _convert(system, dt, state_names=system.state_labels, input_names=inputs)


def from_scipy(system: Any, dt: float | None) -> KoopmanModel:
    if "StateSpace" not in class_names(system, "scipy.signal"):
        raise _no_state(system, "system.to_ss()")
    return _convert(system, dt)


def _no_state(system: Any, way_out: str) -> TypeError:
    return TypeError(
        f"nominal is a {type(system).__name__}, not a linear state-space system; "
        f"convert it with {way_out}"
    )


def _convert(system: Any, dt: float | None, **names: Any) -> KoopmanModel:
    from scipy.linalg import expm

    a = check.square_matrix(system.A, "nominal.A")
    b = check.real_array(system.B, "nominal.B").reshape(len(a), -1)
    if system.dt:
        return KoopmanModel(a, b, dt=None if system.dt is True else system.dt, **names)
    if dt is None:
        raise ValueError(
            "nominal is a continuous-time system, so it needs a time step; "
            "discretise it with koopset.as_model(system, dt=...)"
        )
    with np.errstate(over="ignore", invalid="ignore"):
        held = expm(np.pad(np.hstack([a, b]), ((0, b.shape[1]), (0, 0))) * dt)[: len(a)]
    if not np.isfinite(held).all():
        raise ValueError(f"dt is {dt:g}, and the system overflows in that time; shorten the step")
    return KoopmanModel(held[:, : len(a)], held[:, len(a) :], dt=dt, **names)
