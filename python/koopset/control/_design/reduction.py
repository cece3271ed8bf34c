"""A model as a small noisy plant in well-scaled coordinates, for a dynamic controller.

The coordinates are LQG-balanced (Jonckheere and Silverman), for inputs in units of their size in
the log and outputs in units of their noise. Then a state's characteristic value is about its
signal-to-noise ratio, also for an unstable plant, and the states that the noise hides come last.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base import checks as check
from ..._data import by_name
from ..._linear.gramians import balanced, factor, gramian
from ..._linear.riccati import balancing, checked_optimum, closed, kalman, optimum, rescaled
from ..._linear.system import LinearSystem
from ..._models.dynamics import plant
from ..._models.lifting import Role
from ..._models.linearisation import linearise
from ..._models.model import KoopmanModel
from ..._sets.drift.moving import MovingPart
from .._controller.steady import stepped
from .._cost import Roots
from .regulator import LEAK

# With nothing to reject the best controller does nothing, and with no noise it trusts every digit.
# So a white load at the inputs tops up the log's own disturbances, and each sensor has some noise.
_LOAD, _LEAST_LOAD = 0.1, 0.03  # in units of each input's size in the log
_QUIETEST = 0.05  # in units of each output's size under LQR
# Signal-to-noise ratios below which a state is dropped: from the nominal, and from the controller.
# A window's spare states only filter noise, whereas those of a state-space fit have earned a place.
_NEGLIGIBLE, _WEAK, _WEAK_OF_A_WINDOW = 1e-5, 1e-2, 0.3
_MOST_CONTROLLER_STATES = 32
_ROUNDING, _FLOOR = 1e-15, 1e-8  # of the largest variance: for the nominal, and for its neighbours
_UNREACHED = 1e-7  # a smaller singular value in a balanced rank test is rounding


@dataclass(frozen=True, eq=False)
class NoisyPlant:
    """x⁺ = a x + b u + e w and y = c x + f w, for unit white w. Any of them may be a stack."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    e: np.ndarray
    f: np.ndarray

    def projected(self, into: np.ndarray, back: np.ndarray) -> "NoisyPlant":
        """With the state ``into @ x``."""
        return NoisyPlant(into @ self.a @ back, into @ self.b, self.c @ back, into @ self.e, self.f)


class ReducedPlant:
    """``nominal`` has all of the model's inputs. A controller needs its first ``order`` states.

    ``inputs`` and ``outputs`` are the units of the balancing, and ``cost_to_go`` is LQR's.
    """

    def __init__(
        self, model: KoopmanModel, roots: Roots, chosen: np.ndarray, noise: Any, load: Any
    ) -> None:
        from scipy.linalg import block_diag

        check.operator_size(model.n_states, "a controller of all these outputs")
        self.model, self._part = model, MovingPart(model)
        system = stepped(linearise(model), model.feedthrough)
        self.size, seen, effort = system.order, roots.state @ system.c, roots.input
        if not seen.any():
            raise ValueError("cost has no weight on any state; give one, as in Cost(state=1)")
        if not system.b[:, chosen].any():
            raise ValueError("the inputs that are to be set have no effect in models; check its B")
        weight = block_diag(seen.T @ seen, effort.T @ effort)
        scale = balancing(np.hstack([system.a, system.b]), weight)
        states, own = scale[: self.size], np.append(np.ones(self.size, dtype=bool), chosen)
        steered = rescaled(np.hstack([system.a, system.b[:, chosen]]), scale[own])
        self._leak = rescaled(_leak(model, steered), 1 / states)
        system = replace(system, a=system.a - self._leak)
        steered = np.hstack([system.a, system.b[:, chosen]])
        best = checked_optimum(steered, weight[own][:, own], _state_names(model, self.size))

        fit = model.statistics
        self.inputs = (self._part.sizes if fit and fit.count else scale)[-system.inputs :]
        e, f = _fitted_noise(model, self.size)
        if load is None:
            load = self.inputs * _missing_load(e, system.b * self.inputs, best.cost_to_go)
        e = np.hstack([e, system.b * _deviations(load, "load", model.input_names)])
        if noise is None:
            loop = rescaled(closed(steered, best.gain), states)
            noise = _QUIETEST * _output_sizes(loop, e / states[:, None], system.c * states)
        missing = _deviations(noise, "noise", model.state_names) ** 2 - np.square(f).sum(axis=1)
        f = np.hstack([f, np.zeros_like(system.d), np.diag(np.sqrt(missing.clip(0)))])
        self._noisy = NoisyPlant(system.a, system.b, system.c, np.pad(e, ((0, 0), (0, len(f)))), f)
        unforeseen = f if model.lifting.observer else np.hstack([f, system.c @ e])
        self.outputs = np.linalg.norm(unforeseen, axis=1)

        reach, sight = _riccati_solutions(self._noisy, self.inputs, self.outputs)
        floor = np.diag(states**2) * np.max(np.diag(reach) / states**2)
        self._root = factor(reach + _FLOOR * floor)
        values, into, back = _balanced(factor(reach + _ROUNDING * floor), sight)
        weak = _WEAK_OF_A_WINDOW if model.lifting.lags else _WEAK
        self.order = int(np.clip(np.count_nonzero(values > weak), 1, _MOST_CONTROLLER_STATES))
        self.nominal = self._noisy.projected(into, back)
        self.cost_to_go = back.T @ best.cost_to_go @ back

    @property
    def system(self) -> LinearSystem:
        a, b, c = self.nominal.a, self.nominal.b, self.nominal.c
        return LinearSystem(a, b, c, np.zeros((len(c), b.shape[1])), self.model.dt)

    def members(self, plants: np.ndarray) -> NoisyPlant:
        """A stack of [K B], with the nominal's noise and in states of like sizes.

        They keep all their states, since one that is weak in the nominal may be strong in them.
        """
        systems = stepped(linearise(self.model, plants), self.model.feedthrough)
        stack = replace(self._noisy, a=systems.a - self._leak, b=systems.b, c=systems.c)
        return stack.projected(np.linalg.inv(self._root), self._root)

    def equilibrium(self) -> tuple[np.ndarray, np.ndarray]:
        """The outputs and inputs of the model's equilibrium that is nearest to its data's mean."""
        part, model, size = self._part, self.model, len(self._part.plant)
        point = np.pad(part.constant * 1.0, (0, model.n_inputs))
        point[part.kept] = part.mean
        miss = plant(model)[part.moving] @ part.fold @ point - part.mean[:size]
        slope = rescaled(part.plant, part.sizes) - np.eye(*part.plant.shape)
        point[part.kept] -= part.sizes * np.linalg.lstsq(slope, miss / part.sizes[:size], 1e-12)[0]
        z, u = np.split(part.fold @ point, [len(part.moving)])
        return model.output_matrix @ z + model.output_offset, u


def _state_names(model: KoopmanModel, size: int) -> list[str]:
    hidden = model.lifting.observer or model.lifting.reduces or model.reduction
    measured = () if hidden else model.state_names
    return [*measured, *(f"z{k}" for k in range(len(measured), size))]


def _deviations(given: Any, name: str, channels: tuple[str, ...]) -> np.ndarray:
    values = check.real_array(by_name(given, channels, name), name)
    if values.shape not in ((), (len(channels),)) or not (values > 0).all():
        raise ValueError(
            f"{name} is {given!r}; give a positive standard deviation, or one for each of "
            f"{', '.join(channels)}"
        )
    return values * np.ones(len(channels))


def _leak(model: KoopmanModel, whole: np.ndarray) -> np.ndarray:
    """What to take from A, so that the offsets and drifts in it decay.

    They are the model's declared drifts, and any w with wᵀ [A − 1, B] = 0. The inputs move the
    state only at right angles to those, so the plant's response stays as it is.
    """
    from scipy.linalg import orth

    left, values, _ = np.linalg.svd(whole - np.eye(*whole.shape))
    declared = np.eye(len(whole))[:, np.flatnonzero(model.lifting.roles == Role.DRIFT)]
    offsets = np.hstack([declared, left[:, values < _UNREACHED]])
    basis = orth(offsets, 0.1) if offsets.size else offsets
    return LEAK * basis @ basis.T


def _fitted_noise(model: KoopmanModel, size: int) -> tuple[np.ndarray, np.ndarray]:
    """E and F of the errors in the model's log. Without a log, they have no columns."""
    fit, lifting = model.statistics, model.lifting
    if fit is None or fit.residual is None:
        return np.zeros((size, 0)), np.zeros((model.n_states, 0))
    if observer := lifting.observer:
        e, f = observer.gain @ observer.noise_root, observer.noise_root
        f = model.reduction.basis @ f if model.reduction else f
    else:
        e = np.diag(fit.residual if lifting.reduces else np.abs(lifting.decoder) @ fit.residual)
        f = np.zeros((model.n_states, len(e)))
    return np.eye(size, len(e)) @ e, f


def _missing_load(fitted: np.ndarray, pushes: np.ndarray, cost_to_go: np.ndarray) -> float:
    """The share of ``pushes`` that costs LQR what `_LOAD` would, together with the fitted noise."""
    known, full = (np.sum(noise * (cost_to_go @ noise)) for noise in (fitted, pushes))
    return np.sqrt(max(_LOAD**2 - known / (full or 1), _LEAST_LOAD**2))


def _output_sizes(loop: np.ndarray, noise: np.ndarray, c: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(np.diag(c @ gramian(loop, noise @ noise.T) @ c.T).clip(0))
    return np.where(sizes > 0, sizes, 1)


def _balanced(root: np.ndarray, sight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`balanced` without the negligible states. A floor keeps rounding from passing for one."""
    sight, one = root.T @ sight @ root, np.eye(len(root))
    values, into, back = balanced(one, factor(sight + _ROUNDING * np.trace(sight) * one))
    kept = max(np.count_nonzero(values > _NEGLIGIBLE), 1)
    return values[:kept], into[:kept] @ np.linalg.inv(root), root @ back[:, :kept]


def _riccati_solutions(
    noisy: NoisyPlant, inputs: np.ndarray, outputs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    from scipy.linalg import block_diag

    b, c = noisy.b * inputs, noisy.c / outputs[:, None]
    e, f = np.vsplit(block_diag(np.hstack([b, noisy.e]), np.eye(len(c))), [len(b)])
    regulator = optimum(np.hstack([noisy.a, b]), block_diag(c.T @ c, np.eye(len(inputs))))
    predictor = kalman(noisy.a, c, e, f)
    if regulator is None or predictor is None:
        raise ValueError(
            "models has a mode that does not decay and that no output shows; add a sensor that "
            "sees it, or leave it out of the model"
        )
    return predictor.covariance, regulator.cost_to_go
