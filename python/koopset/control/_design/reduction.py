"""A model as a small noisy plant in well-scaled coordinates, for a dynamic controller.

The coordinates are LQG-balanced (Jonckheere and Silverman), for inputs in units of their size in
the log and outputs in units of their noise. Then a state's characteristic value is about its
signal-to-noise ratio, also for an unstable plant, and the states that the noise hides come last.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._base import checks as check
from ..._base.arrays import positive
from ..._data import by_name
from ..._linear.gramians import balanced, factor, gramian
from ..._linear.riccati import balancing, checked_optimum, closed, kalman, optimum, rescaled
from ..._linear.system import LinearSystem
from ..._models.dynamics import plant
from ..._models.lifting import Role
from ..._models.model import KoopmanModel
from ..._sets.drift.moving import MovingPart
from .._controller.steady import stepped
from .._cost import Roots
from .search import LEAK, mode_names, stage_root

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


class NoisyPlant(NamedTuple):
    """x⁺ = a x + b u + e w and y = c x + f w, for unit white w. Any of them may be a stack."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    e: np.ndarray
    f: np.ndarray

    def predictor(self, noisier: float) -> Any:
        """Kalman's, if the sensors' variance were so many times as large."""
        a, _, c, e, f = self
        return kalman(a, c, np.c_[e, 0 * e], np.c_[f, np.sqrt(noisier - 1) * f])


class ReducedPlant:
    """``nominal`` has all of the model's inputs. A controller needs its first ``order`` states.

    Its u and y are in units of ``inputs`` and ``outputs``, whereas ``plant``, which is [A B], and
    ``output`` have the model's units. ``cost_to_go`` is LQR's.
    """

    def __init__(
        self, model: KoopmanModel, roots: Roots, chosen: np.ndarray, noise: Any, load: Any
    ) -> None:
        check.operator_size(model.n_states, "a controller of all these outputs")
        self.model, self.part, system = model, MovingPart(model), stepped(model)
        self.size = size = system.order
        whole, root = np.hstack([system.a, system.b]), stage_root(roots, system.c)
        if not system.b[:, chosen].any():
            raise ValueError("the inputs that are to be set have no effect in models; check its B")
        scale, own = balancing(whole, root.T @ root), np.append(np.ones(size, dtype=bool), chosen)
        states, steered, root = scale[:size], whole[:, own], root[:, own]
        self._leak = rescaled(_leak(model, rescaled(steered, scale[own])), 1 / states)
        steered[:, :size] -= self._leak
        best = checked_optimum(steered, root.T @ root, mode_names(model, range(size)))

        fit = model.statistics
        self.inputs = (self.part.sizes if fit and fit.count else scale)[-system.inputs :]
        e, f = _fitted_noise(model, size)
        if load is None:  # what makes the fitted noise as costly to LQR as a load of _LOAD
            known, full = (np.sum(x * (best.cost_to_go @ x)) for x in (e, system.b * self.inputs))
            load = self.inputs * np.sqrt(max(_LOAD**2 - known / (full or 1), _LEAST_LOAD**2))
        e = np.hstack([e, system.b * _deviations(load, "load", model.input_names)])
        if noise is None:
            loop, pushes = rescaled(closed(steered, best.gain), states), e / states[:, None]
            seen = system.c * states
            squares = np.diag(seen @ gramian(loop, pushes @ pushes.T) @ seen.T)
            noise = _QUIETEST * np.sqrt(positive(squares))
        missing = _deviations(noise, "noise", model.state_names) ** 2 - np.square(f).sum(axis=1)
        f = np.hstack([f, system.d, np.diag(np.sqrt(missing.clip(0)))])
        unforeseen = f if model.lifting.observer else np.hstack([f, system.c @ e])
        self.outputs = np.linalg.norm(unforeseen, axis=1)
        self._noise = np.pad(e, ((0, 0), (0, len(f)))), f / self.outputs[:, None]

        into, back = self._balance(system, states)
        self.nominal = self._projected(system, into, back)
        self.plant, self.output = np.hstack([self.nominal.a, into @ system.b]), system.c @ back
        self.cost_to_go = back.T @ best.cost_to_go @ back

    def _balance(self, system: LinearSystem, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The maps into and out of the balanced states that count. ``states`` has their sizes."""
        from scipy.linalg import block_diag

        one = np.eye(self.size)
        a, b, c, e, _ = self._projected(system, one, one)
        regulator = optimum(np.hstack([a, b]), block_diag(c.T @ c, np.eye(system.inputs)))
        predictor = kalman(
            a, c, *np.vsplit(block_diag(np.hstack([b, e]), np.eye(len(c))), [len(a)])
        )
        if regulator is None or predictor is None:
            raise ValueError(
                "models has a mode that does not decay and that no output shows; add a sensor that "
                "sees it, or leave it out of the model"
            )
        # Floors on both Riccati solutions keep rounding from passing for a state.
        reach = predictor.covariance
        floor = np.diag(states**2) * np.max(np.diag(reach) / states**2)
        self._root, root = factor(reach + _FLOOR * floor), factor(reach + _ROUNDING * floor)
        sight = root.T @ regulator.cost_to_go @ root
        values, into, back = balanced(one, factor(sight + _ROUNDING * np.trace(sight) * one))
        weak = _WEAK_OF_A_WINDOW if self.model.lifting.lags else _WEAK
        self.order = int(np.clip(np.count_nonzero(values > weak), 1, _MOST_CONTROLLER_STATES))
        kept = max(np.count_nonzero(values > _NEGLIGIBLE), 1)
        return into[:kept] @ np.linalg.inv(root), root @ back[:, :kept]

    def _projected(self, system: LinearSystem, into: np.ndarray, back: np.ndarray) -> NoisyPlant:
        """With the nominal's noise, and the state ``into @ x``."""
        a, b, (e, f) = into @ (system.a - self._leak) @ back, into @ system.b, self._noise
        return NoisyPlant(a, b * self.inputs, system.c @ back / self.outputs[:, None], into @ e, f)

    def members(self, plants: np.ndarray) -> NoisyPlant:
        """A stack of [K B], in states of like sizes.

        They keep all their states, since one that is weak in the nominal may be strong in them.
        """
        return self._projected(stepped(self.model, plants), np.linalg.inv(self._root), self._root)

    def equilibrium(self) -> np.ndarray:
        """[y; u] of the model's equilibrium that is nearest to its data's mean."""
        part, model, size = self.part, self.model, len(self.part.plant)
        point = np.pad(part.constant * 1.0, (0, model.n_inputs))
        point[part.kept] = part.mean
        miss = plant(model)[part.moving] @ part.fold @ point - part.mean[:size]
        slope = rescaled(part.plant, part.sizes) - np.eye(*part.plant.shape)
        point[part.kept] -= part.sizes * np.linalg.lstsq(slope, miss / part.sizes[:size], 1e-12)[0]
        z, u = np.split(part.fold @ point, [len(part.moving)])
        return np.append(model.output_matrix @ z + model.output_offset, u)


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
