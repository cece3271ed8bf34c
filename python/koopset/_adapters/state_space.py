"""python-control and scipy.signal systems. Their state is measured, or hidden behind C and D."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base import checks as check
from .._identify.state_space.model import state_space_model
from .._identify.state_space.realisation import Realisation
from .._linear.gramians import responses
from .._linear.riccati import kalman, radii
from .._models.dynamics import plant
from .._models.model import KoopmanModel
from .probing import class_names

_STRAY = 1e-3  # noise on every state, so that the observer also follows what no input reaches


def convert(system: Any, dt: float | None) -> KoopmanModel:
    """The system with its state measured."""
    from scipy.linalg import expm

    control = class_names(system, "control")
    if "StateSpace" not in (control or class_names(system, "scipy.signal")):
        way_out = "control.ss(system) or control.linearize" if control else "system.to_ss()"
        raise TypeError(
            f"nominal is a {type(system).__name__}, not a linear state-space system; "
            f"convert it with {way_out}"
        )
    a = check.square_matrix(system.A, "nominal.A")
    b = check.real_array(system.B, "nominal.B").reshape(len(a), -1)
    if control and system.dt is None:
        raise ValueError(
            "nominal has dt=None, so it may be continuous or discrete; "
            "build it with dt=0 or with its time step"
        )
    names = (
        {"state_names": system.state_labels, "input_names": system.input_labels} if control else {}
    )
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
    return KoopmanModel(*np.hsplit(held, [len(a)]), dt=dt, **names)


def with_outputs(system: Any, states: KoopmanModel) -> KoopmanModel:
    """The system as seen through its outputs. ``states`` is its model with the state measured.

    Nothing says how noisy it is. Its observer is the Kalman filter for a load at the inputs, and
    for sensor noise that is as large as the load's effect.
    """
    from scipy.linalg import block_diag

    order = len(states.operator)
    a, b = np.hsplit(plant(states), [order])
    c = check.matrix(system.C, "nominal.C")
    d = check.real_array(system.D, "nominal.D").reshape(len(c), b.shape[1])
    sizes = np.linalg.norm(responses(a / max(1, radii(a)), b, order), axis=1)
    sizes[sizes == 0] = sizes.max() or 1
    noise = np.linalg.norm(c * sizes, axis=1)
    noise[noise == 0] = 1
    sources = block_diag(np.hstack([b, _STRAY * np.diag(sizes)]), np.diag(noise))
    found = kalman(a, c, sources[:order], sources[order:])
    gain, errors = (found.gain, found.innovation) if found else (0 * c.T, np.diag(noise**2))
    return replace(
        state_space_model(Realisation.of(a, b, c, d, gain), errors),
        dt=states.dt,
        state_names=tuple(getattr(system, "output_labels", (f"y{k}" for k in range(len(c))))),
        input_names=states.input_names,
    )
