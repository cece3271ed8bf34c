"""python-control and scipy.signal systems. Their state is measured, or hidden behind C and D."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base import checks as check
from .._identify.state_space.model import state_space_model
from .._identify.state_space.realisation import Realisation
from .._linear.riccati import kalman
from .._models.model import KoopmanModel
from .probing import class_names

_STRAY = 1e-3  # noise on every state, so that the observer also follows what no input reaches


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


def with_outputs(system: Any, states: KoopmanModel) -> KoopmanModel:
    """The system as seen through its outputs. ``states`` is its model with the state measured.

    Nothing says how noisy it is. Its observer is the Kalman filter for a load at the inputs, and
    for sensor noise that is as large as the load's effect.
    """
    a, order = states.operator, len(states.operator)
    b = np.empty((order, 0)) if states.input_matrix is None else states.input_matrix
    c = check.matrix(system.C, "nominal.C")
    d = check.real_array(system.D, "nominal.D").reshape(len(c), b.shape[1])
    shrunk, pushes = a / max(1.0, np.abs(np.linalg.eigvals(a)).max()), [b]
    for _ in range(order - 1):
        pushes.append(shrunk @ pushes[-1])
    sizes = np.linalg.norm(np.hstack(pushes), axis=1)
    sizes[sizes == 0] = sizes.max() or 1
    noise = np.linalg.norm(c * sizes, axis=1)
    noise[noise == 0] = 1
    loads = np.hstack([b, _STRAY * np.diag(sizes)])
    sensors = np.pad(np.diag(noise), ((0, 0), (loads.shape[1], 0)))
    found = kalman(a, c, np.pad(loads, ((0, 0), (0, len(c)))), sensors)
    gain, errors = (found.gain, found.innovation) if found else (0 * c.T, np.diag(noise**2))
    return replace(
        state_space_model(Realisation.of(a, b, c, d, gain), errors),
        dt=states.dt,
        state_names=tuple(getattr(system, "output_labels", (f"y{k}" for k in range(len(c))))),
        input_names=states.input_names,
    )
