"""One gain on a model's observables, u = −gain z, for a whole set of models."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._base import checks as check
from ..._data import by_name
from ..._linear.gramians import factor, gramian, responses
from ..._linear.riccati import checked_optimum, closed, optimum, radii
from ..._linear.system import joined, signals
from ..._models.dynamics import plant
from ..._models.lifting import Role
from ..._models.model import KoopmanModel
from ..._sets.drift.moving import MovingPart
from ..._sets.uncertainty_set import UncertaintySet
from .._bounds import Bounds, as_actuators
from .._controller.feedback import Feedback, StateFeedback
from .._controller.steady import steady_states
from .._cost import Cost, as_root, as_roots
from .._scenarios import Models
from .search import LEAK, Loops, SearchSettings, integrands, mode_names, stage_root
from .sets import DesignSets, nominal_of, reviewed

_SHAKEN = 2000  # steps
_RANK = 3e-8  # a smaller singular value among outputs of like sizes is rounding
_FLOOR = 1e-6  # of the cost, spread over all starts, so that no mode goes unexcited
_ROUGH_STEPS = 64  # of the responses that give coordinates in which doubling is safe
# These were tuned on TUNING of bench/plants.py.
_SLOWNESS = 3  # of the integrals
_DETUNINGS = (0, 10, 1000)  # added to the input weight, in units of R + Bᵀ P B
_SETTINGS = SearchSettings(  # the margin is a share of the nominal loop's
    cap=20,
    margin=0.03,
    sample=100,
    trial_steps=10,
    steps=20,
    rounds=6,
    tolerance=1e-5,
    damping=1e-7,
)


def robust_lqr(
    models: Models,
    cost: Cost,
    *,
    initial: ArrayLike | None = None,
    integral: bool | float = False,
    input_bounds: Bounds = None,
    rate_bounds: Bounds = None,
    disturbances: Any = None,
    spread: float | None = None,
    scenarios: int | None = None,
    validation: UncertaintySet | Sequence[KoopmanModel] | None = None,
    seed: int | None = None,
    threads: int | None = None,
) -> Feedback:
    """Find one gain, u = −gain z, that keeps a set of models stable at a low cost.

    It minimises the mean over the models of J / (J + c), where J = E Σ_t |x_t|²_state +
    |u_t|²_input over an infinite horizon, and c is twenty times a typical J. An unstable model
    counts as 1. Where the models are all alike, the gain solves the Riccati equation. With a
    few noisy sensors, use `robust_lqg`.

    Parameters
    ----------
    models
        A set, or a list of models with the same observables. Given one `KoopmanModel`, it draws
        `sample_drift` about it.
    cost
        A `Cost`. Its ``terminal`` plays no part, and a ``rate`` weight adds a gain on the previous
        input.
    initial
        The covariance of the start: a number, a diagonal or a matrix, on the states or on the
        observables. By default the fitted data's, and without data the variances that noise at the
        inputs gives the nominal loop.
    integral, input_bounds, rate_bounds, disturbances
        As in `robust_lqg`.
    spread
        For one model, as in `sample_drift`. At 0 the gain is nominal LQR's.
    scenarios
        How many models to design on. By default 300 are drawn, or 100 from 32 observables up.
        All of a given set are used, unless it holds 400 or more. Then three quarters are, or fewer
        above 50 observables, and the rest judge the gain.
    validation
        Other models to judge the gain on. The printed bound takes them as independent draws.
    seed, threads
        As in `sample`. The result does not depend on ``threads``.

    Returns
    -------
    Feedback
        With ``gain``, of shape (inputs, d), and ``models``, the set that it was designed on.

    Raises
    ------
    ValueError
        If no gain can stabilise the nominal model. The message names the mode.

    Warns
    -----
    ReviewWarning
        If the gain fails its `review`.

    Examples
    --------
    >>> model = ks.KoopmanModel([[1.0, 0.1], [0.1, 1.0]], [0.0, 0.1])
    >>> feedback = ks.control.robust_lqr(model, ks.control.Cost(state=1, input=1), seed=0)
    >>> feedback.gain.shape, feedback.robust.share > 0.95
    ((1, 2), True)
    """
    model, seed, threads = nominal_of(models), check.seed(seed), check.thread_count(threads)
    actuators = as_actuators(model, input_bounds, rate_bounds, disturbances)
    regulator = Regulator(model, cost, actuators.chosen, integral)
    costs, law = GainCosts(regulator, initial, threads), regulator.law
    sets = DesignSets(
        models, model, len(regulator.plant), seed, threads, spread, scenarios, validation
    )
    gain, nominal = costs.robust_gain(sets.plants), plant(model)[None]
    if models is model and np.isinf(costs.costs(nominal, gain)).any():
        # Draws that lie far from the model can agree on a gain that loses the model itself.
        gain = costs.robust_gain(
            np.vstack([nominal.repeat(1 + len(sets.plants) // 4, 0), sets.plants])
        )
    scores = sets.scored(*costs.costs(sets.judges, gain, law.nominal_gain))
    return reviewed(Feedback(law, gain, cost, actuators=actuators, **scores))


def partial_gain(model: KoopmanModel, cost: Cost, chosen: np.ndarray) -> np.ndarray:
    """The robust gain, (inputs, d), that moves only the ``chosen`` inputs. No rate is weighted."""
    regulator, threads = Regulator(model, cost, chosen, False), check.thread_count()
    sets = DesignSets(model, model, len(regulator.plant), 0, threads, validation=[model])
    gain = GainCosts(regulator, None, threads).robust_gain(sets.plants)
    return gain @ np.eye(len(model.operator))[regulator.law.moving]


class Regulator:
    """Nominal LQR, as a ``law`` on the observables that move, any integrals and any last input.

    An input that is not ``chosen`` has no effect here and a unit weight, so it gets no gain.
    """

    def __init__(self, model: KoopmanModel, cost: Cost, chosen: np.ndarray, integral: Any) -> None:
        self.model, self.chosen = model, chosen
        self.part = part = MovingPart(model)
        roots, size, inputs = as_roots(cost, model, chosen), len(part.plant), len(chosen)
        fold = part.fold * (1 - LEAK * np.pad(model.lifting.roles == Role.DRIFT, (0, inputs)))
        # The columns are the moving z, the inputs, and the constant as one more disturbance.
        columns = np.column_stack([fold[:, part.kept], fold @ np.pad(part.constant, (0, inputs))])
        rows, reading = plant(model)[part.moving] @ columns, model.output_matrix @ columns[:-inputs]
        self.output, self.plant = reading[:, :size], self._steered(rows[:, :-1])
        roots = replace(roots, input=joined(roots.input, np.eye(inputs)[~chosen]))
        plain = stage_root(roots, self.output)
        names = mode_names(model, model.lifting.sources[part.moving])
        sizes = None if part.deviations is None else part.sizes
        self.plain = self.best = checked_optimum(self.plant, plain.T @ plain, names, sizes)
        slope, errors = steady_states(rows, self.output, roots, chosen)
        summed = integrands(integral, slope, errors, self.plain.cost_to_go, _SLOWNESS)
        self.root = stage_root(roots, self.output, [1] * len(summed), [len(roots.rate)] * inputs)
        gain = np.zeros((inputs, len(self.root.T) - inputs))
        offset = model.output_offset + reading[:, -1]  # which shifts the reference
        self.law = StateFeedback(
            gain=gain,
            nominal_gain=gain,
            moving=part.moving,
            constant=part.constant,
            fold=fold,
            integrands=summed,
            base=slope[:-1, -1] - slope[:-1, : len(offset)] @ offset,
            slope=slope[:-1, :-1],
        )
        self.whole = self.extended(plant(model))
        if added := len(self.whole) - size:
            names += ["its memory"] * added
            self.best = checked_optimum(self.whole, self.root.T @ self.root, names)
        self.law = replace(self.law, nominal_gain=self.best.gain)

    def _steered(self, plants: np.ndarray) -> np.ndarray:
        return plants * np.append(np.ones(plants.shape[-2]), self.chosen)

    def extended(self, plants: np.ndarray) -> np.ndarray:
        """[K B], or a stack of them, as [A B] on the whole state."""
        return self._steered(self.law.extended(self.model, plants))

    def covariance(self, initial: Any) -> np.ndarray:
        """Of the whole state at the start."""
        size, to_go, sizes = len(self.plant), self.best.cost_to_go, self._sizes()
        root = np.diag(sizes) if self.part.deviations is None else self.part.deviations[:size]
        root = root if initial is None else self._given(initial, root)
        level = np.sum(root * (to_go[:size, :size] @ root))
        if not level > 0:
            raise ValueError("initial excites nothing that cost sees; give a larger covariance")
        # An integral that starts off its resting value is a load that has just come on.
        own, memory = np.split(np.diag(to_go), [size])
        added = level / len(to_go) / np.where(memory > 0, memory, level / len(to_go))
        start = np.diag(np.append(_FLOOR * level * sizes**2 / (sizes**2 @ own), added))
        start[:size, :size] += root @ root.T
        return start

    def _sizes(self) -> np.ndarray:
        """The typical size of each of z, when noise at the inputs shakes the closed loop."""
        gain, to_go, curvature = self.plain
        b, noise = self.plant[:, len(to_go) :], np.linalg.inv(curvature)
        moves = responses(closed(self.plant, gain), b @ factor(noise), _SHAKEN)
        # What the inputs cannot shake gets the size at which it costs as much as their noise.
        price = np.where(np.diag(to_go) > 0, np.diag(to_go), np.inf)
        squares = np.square(joined(moves, gain @ moves)).sum(axis=1)
        return self.part.shared(np.sqrt(squares + np.append(1 / price, np.diag(noise))))[: len(b)]

    def _given(self, initial: Any, typical: np.ndarray) -> np.ndarray:
        """A factor of the covariance of z, from the argument and a factor of the usual one."""
        model, moving = self.model, self.part.moving
        given = check.real_array(by_name(initial, model.state_names, "initial"), "initial")
        count = len(given) if given.ndim else model.n_states
        counts = len(moving), len(typical), model.n_states
        if count not in counts or given.shape[1:] not in ((), (count,)):
            raise ValueError(
                f"initial has shape {given.shape}; give a variance, one for each of the "
                f"{model.n_states} states or {len(moving)} observables, or their covariance"
            )
        try:
            root = as_root(given, count, "initial").T
        except ValueError:
            raise ValueError(
                "initial is no covariance; give a symmetric, semidefinite matrix"
            ) from None
        if count == len(moving):
            return root[moving]
        if count != model.n_states:
            return root
        # The other observables start where they typically are, given the state.
        seen = self.output @ typical
        spread = np.linalg.norm(seen, axis=1).clip(1e-150)
        return typical @ np.linalg.pinv(seen / spread[:, None], _RANK) / spread @ root


class GainCosts:
    """J = E Σ [z; u]ᵀ weight [z; u] from a random start, over the nominal's optimum.

    It works in coordinates in which the nominal's J has a unit Hessian at its optimum, so that
    nothing depends on units.

    A gain on a hidden state meets the nominal's estimate of it, z − missed ε. The error ε of that
    estimator's forecast obeys ε⁺ = A₀ missed ε + ([A B] − [A₀ B₀]) [z; u], and joins the loop.
    """

    def __init__(self, regulator: Regulator, initial: Any, threads: int) -> None:
        from scipy.linalg import block_diag

        self._regulator, self._threads = regulator, threads
        model, best, start = regulator.model, regulator.best, regulator.covariance(initial)
        loop, level = closed(regulator.whole, best.gain), np.sum(best.cost_to_go * start)
        rough = np.linalg.qr(responses(loop, factor(start), _ROUGH_STEPS).T)[1].T
        back = np.linalg.inv(rough)
        self._states = states = rough @ factor(
            gramian(back @ loop @ rough, back @ start @ back.T, 20)
        )
        self._whiten = np.linalg.inv(states)
        self._inputs = np.linalg.inv(factor(best.curvature / level)).T
        self._basis = block_diag(states, self._inputs)
        self._root = np.linalg.qr(regulator.root @ self._basis / np.sqrt(level))[1]
        self._start, self._nominal = self._whiten @ factor(start), self._inside(plant(model))
        self._settings = _SETTINGS._replace(margin=_SETTINGS.margin * (1 - radii(loop)))
        self._missed = None
        if observer := model.lifting.observer:
            hidden = np.eye(len(observer.mean), len(loop))
            seen = model.lifting.decoder @ regulator.law.fold[: model.lifting.size, : len(hidden)]
            missed = hidden.T @ (hidden - observer.correction @ seen @ hidden)
            self._missed = self._whiten @ missed @ states

    def costs(self, plants: np.ndarray, *gains: np.ndarray) -> list[np.ndarray]:
        """Of each gain, on a stack of [K B]."""
        loops = self._loops(self._inside(plants))
        return [loops.costs(-np.linalg.solve(self._inputs, gain @ self._states)) for gain in gains]

    def robust_gain(self, plants: np.ndarray) -> np.ndarray:
        """For a stack of [K B]."""
        nominal, weight, inside = self._nominal, self._root.T @ self._root, self._inside(plants)
        alike = (
            plants == (plants[0] if self._missed is None else plant(self._regulator.model))
        ).all()
        if alike and (best := optimum(inside[0], weight)):
            found = -best.gain
        else:  # gentler gains than LQR's start with more of the set stable, if its plants are
            effort = np.diag(np.arange(len(weight)) >= len(nominal))
            optima = (optimum(nominal, weight + extra * effort) for extra in _DETUNINGS)
            starts = [-best.gain for best in optima if best]
            found = self._loops(inside).robust_gain(starts, self._settings)
        return -self._inputs @ found @ self._whiten * self._regulator.chosen[:, None]

    def _inside(self, plants: np.ndarray) -> np.ndarray:
        return self._whiten @ self._regulator.extended(plants) @ self._basis

    def _loops(self, plants: np.ndarray) -> Loops:
        (size, width), missed = self._nominal.shape, self._missed
        z, error, w, u = signals(size, 0 if missed is None else size, size, width - size)
        point = joined(z, u)
        states = plants @ point + self._start @ w
        if missed is not None:
            carried = self._nominal[:, :size] @ missed @ error
            states = joined(states, (plants - self._nominal) @ point + carried)
            z = z - missed @ error
        return Loops(states, self._root @ point, z, len(u), self._threads)
