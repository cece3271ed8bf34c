"""A model as a small noisy plant in well-scaled coordinates, for a dynamic controller.

The coordinates are LQG-balanced (Jonckheere and Silverman), for inputs in units of their size in
the log and outputs in units of their noise. Then a state's characteristic value is about its
signal-to-noise ratio, also for an unstable plant, and the states that the noise hides come last.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._base import checks as check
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
_LOAD = 0.1  # white noise at each input, in units of its size in the log
_QUIETEST = 0.05  # the least noise of a sensor, in units of its output's size under LQR
# Signal-to-noise ratios below which a state is dropped: from the plants, and from the controller.
# A window's spare states only filter noise, whereas those of a state-space fit have earned a place.
_NEGLIGIBLE, _WEAK, _WEAK_OF_A_WINDOW = 1e-3, 1e-2, 0.3
_MOST_PLANT_STATES, _MOST_CONTROLLER_STATES = 64, 32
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
    """``nominal`` has all of the model's inputs. Its first ``order`` states serve a controller."""

    def __init__(self, model: KoopmanModel, roots: Roots, chosen: np.ndarray) -> None:
        from scipy.linalg import block_diag

        check.operator_size(model.n_states, "a controller of all these outputs")
        self.model, self._part = model, MovingPart(model)
        system = stepped(linearise(model), model.feedthrough)
        (size, inputs), c, seen = system.b.shape, system.c, roots.state @ system.c
        if not seen.any():
            raise ValueError("cost has no weight on any state; give one, as in Cost(state=1)")
        whole, own = np.hstack([system.a, system.b]), np.append(np.ones(size, dtype=bool), chosen)
        weight = block_diag(seen.T @ seen, roots.input.T @ roots.input)
        scale = balancing(whole, weight)
        self._leak = (
            _leak(model, rescaled(whole, scale)[:, own]) * scale[:size, None] / scale[:size]
        )
        whole[:, :size] -= self._leak
        names = [f"z{k}" for k in range(size)]
        if not (model.lifting.observer or model.reduction):
            names[: model.n_states] = model.state_names
        best = checked_optimum(whole[:, own], weight[own][:, own], names[:size])

        fit = model.statistics
        self.inputs = (self._part.sizes if fit and fit.count else scale)[-inputs:]
        e, f = _fitted_noise(model, size)
        e = np.hstack([e, _LOAD * system.b * self.inputs])
        loop, shaken = (
            rescaled(closed(whole[:, own], best.gain), scale[:size]),
            e / scale[:size, None],
        )
        sizes = np.linalg.norm(c * scale[:size] @ factor(gramian(loop, shaken @ shaken.T)), axis=1)
        missing = np.square(_QUIETEST * np.where(sizes > 0, sizes, 1)) - np.square(f).sum(axis=1)
        f = np.hstack([f, np.zeros((len(c), inputs)), np.diag(np.sqrt(missing.clip(0)))])
        full = NoisyPlant(whole[:, :size], system.b, c, np.pad(e, ((0, 0), (0, len(c)))), f)
        self.outputs = np.linalg.norm(
            f if model.lifting.observer else np.hstack([f, c @ e]), axis=1
        )

        values, into, back = _balanced(full, self.inputs, self.outputs)
        weak = _WEAK if model.lifting.observer or not model.delays else _WEAK_OF_A_WINDOW
        self.order = int(np.clip(np.count_nonzero(values > weak), 1, _MOST_CONTROLLER_STATES))
        kept = np.clip(np.count_nonzero(values > _NEGLIGIBLE), 1, _MOST_PLANT_STATES)
        self._into, self._back = into[:kept], back[:, :kept]
        self.nominal = full.projected(self._into, self._back)
        self.cost_to_go = self._back.T @ best.cost_to_go @ self._back  # of LQR

    @property
    def system(self) -> LinearSystem:
        a, b, c = self.nominal.a, self.nominal.b, self.nominal.c
        return LinearSystem(a, b, c, np.zeros((len(c), b.shape[1])), self.model.dt)

    def members(self, plants: np.ndarray) -> NoisyPlant:
        """A stack of [K B] in the nominal's coordinates, and with its noise."""
        systems = stepped(linearise(self.model, plants), self.model.feedthrough)
        a = self._into @ (systems.a - self._leak) @ self._back
        return replace(self.nominal, a=a, b=self._into @ systems.b, c=systems.c @ self._back)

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


def _balanced(
    noisy: NoisyPlant, inputs: np.ndarray, outputs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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
    return balanced(factor(predictor.covariance), factor(regulator.cost_to_go))
