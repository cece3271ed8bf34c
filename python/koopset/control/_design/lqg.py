"""One dynamic controller for a whole set of models."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._adapters import as_model, is_foreign
from ..._base import checks as check
from ..._base.arrays import positive
from ..._data.labels import numbered
from ..._identify.fit import fit
from ..._linear.gramians import responses
from ..._linear.riccati import checked_optimum, closed, optimum, radii
from ..._linear.system import joined
from ..._models.dynamics import fitted_runs
from ..._models.model import KoopmanModel
from ..._sets.uncertainty_set import UncertaintySet
from .._bounds import Actuators, Bounds, as_actuators
from .._controller.servo import OutputFeedback, Servo, rate_share, settling_time
from .._controller.steady import steady_states, with_memory
from .._cost import Cost, Roots, as_roots
from .reduction import ReducedPlant
from .search import stage_root
from .sets import DesignSets, nominal_of, reviewed
from .synthesis import Synthesis

_DETUNINGS = 20  # of a move, each of which makes the weight on a rate four times as large


def robust_lqg(
    models: Any,
    cost: Cost,
    *,
    integral: bool | float = False,
    input_bounds: Bounds = None,
    rate_bounds: Bounds = None,
    disturbances: Any = None,
    noise: ArrayLike | None = None,
    load: ArrayLike | None = None,
    spread: float | None = None,
    scenarios: int | None = None,
    validation: UncertaintySet | Sequence[KoopmanModel] | None = None,
    seed: int | None = None,
    threads: int | None = None,
) -> OutputFeedback:
    """Design one dynamic controller, from noisy outputs, that holds a whole set of plants.

    The controller has about the model's order. From LQG, all its matrices are moved to minimise
    the mean over the plants of J / (J + c), where J is the stationary cost under the noise that
    the fit found and a small load at the inputs, and c is a large multiple of a typical J. An
    unstable plant counts as 1. Where the plants are all alike, the result is LQG.

    Parameters
    ----------
    models
        A model, a set or a list. A discrete python-control system keeps its C and D.
        About one model it draws `sample_drift`. A model with delays or nonlinear observables is
        first refitted as a linear state-space model, from the log that it keeps, or else reduced.
    cost
        A `Cost`, whose ``state`` weighs the measured outputs. Its ``terminal`` plays no part.
    integral
        True adds integral action, which removes the steady error that a load or a mismatch leaves.
        A number is its time in steps: the error summed over that long counts as much as the error.
    input_bounds, rate_bounds
        (lower, upper) on the input and on its change in a step, each a number or one for each
        input. The controller keeps to them without winding up. They shape only its moves.
    disturbances
        The inputs that are measured and not set, as in `MPC`. They are fed forward.
    noise, load
        The least standard deviation of each sensor's noise, and that of a white load at each
        input. They add to what the fit found. By default both are small beside the model's own
        signals, so give them for a model that has no log, if you know them.
    spread
        For one model, as in `sample_drift`. At 0 the controller is nominal LQG.
    scenarios, validation
        As in `robust_lqr`.
    seed, threads
        As in `sample`. The result does not depend on ``threads``.

    Returns
    -------
    OutputFeedback
        Call its ``step`` once a sample. Its ``model`` is the one that it was designed about.

    Raises
    ------
    ValueError
        If no controller can stabilise the nominal model. The message names the mode.

    Warns
    -----
    ReviewWarning
        If the controller fails its `review`.

    Examples
    --------
    >>> model, cost = ks.KoopmanModel([[0.9]], [0.5]), ks.control.Cost(input=1)
    >>> controller = ks.control.robust_lqg(model, cost, integral=True, seed=0)
    >>> run = ks.control.simulate(controller, model, [0.0], 200, reference=[2.0])
    >>> print(run.states[-1].round(3))
    [2.]
    """
    seed, threads = check.seed(seed), check.thread_count(threads)
    models = _with_outputs(models)
    model = nominal_of(models)
    actuators = as_actuators(model, input_bounds, rate_bounds, disturbances)
    chosen, roots = actuators.chosen, as_roots(cost, model, actuators.chosen)
    if models is model and validation is None:
        models = model = _with_hidden_state(model, threads)
    plant = ReducedPlant(model, roots, chosen, noise, load)
    synthesis = Synthesis(plant, roots, chosen, integral, threads)
    size = plant.size + plant.order
    sets = DesignSets(models, model, size, seed, threads, spread, scenarios, validation)
    gain = synthesis.robust_gain(sets.plants)
    scores = sets.scored(*synthesis.costs(sets.judges, gain, synthesis.starts[0]))
    servo = _servo(plant, synthesis.regulator(gain), roots, actuators, bool(integral))
    return reviewed(OutputFeedback(servo, cost, actuators=actuators, **scores))


def _servo(
    reduced: ReducedPlant, regulator: np.ndarray, roots: Roots, actuators: Actuators, integral: bool
) -> Servo:
    """The rest of the controller, about a regulator that stabilises the plant.

    Its moves are LQR's, with more weight on an input's rate while they are too sharp for its bound.
    The governor would meet the bound anyway, but could only creep behind a gain that kicks.
    """
    (a, _, c, *_), chosen = reduced.nominal, actuators.chosen
    slowest = np.minimum(-actuators.fall, actuators.rise)[chosen] * rate_share(radii(a))
    remembered = chosen & bool(len(roots.rate) or np.isfinite(actuators.bounds[:, 2:]).any())
    plant = with_memory(reduced.plant, a[:0], remembered)
    x, u = np.vsplit(steady_states(reduced.plant, reduced.output, roots, chosen)[0], [len(a)])
    x, size, count = joined(x, u[remembered]), len(plant), len(slowest)
    own = np.append(np.ones(size, dtype=bool), chosen)
    steered, root = plant[:, own], stage_root(roots, reduced.output, (), remembered)[:, own]
    best = checked_optimum(steered, root.T @ root, numbered("z", size))

    rate = np.eye(count, size + count, size) - np.eye(count, size + count, size - count)
    extra, unit = np.zeros(count), np.diag(best.curvature)
    spread = actuators.spread(reduced.model)[:, None]
    for _ in range(_DETUNINGS if np.isfinite(slowest).any() else 0):
        loop = closed(steered, best.gain)
        moves = best.gain @ responses(loop, x[:, : len(c)], settling_time(loop))
        moves = moves.reshape(count, -1, len(c)) + u[chosen, None, : len(c)]
        # Each set point jumps so that the input which it moves most goes as far as in the log.
        reach = (np.abs(moves).max(axis=1) / spread).max(axis=0)
        rates = np.abs(np.diff(moves, axis=1, prepend=0)) / positive(reach)
        sharp = (rates.max(axis=(1, 2)) > slowest) & (slowest > 0)
        extra = np.where(sharp, np.maximum(4 * extra, unit), extra)
        gentler = sharp.any() and optimum(steered, root.T @ root + rate.T * extra @ rate)
        if not gentler:
            break
        best = gentler
    own_states = np.eye(len(a), size)
    return Servo(
        plant=plant,
        output=reduced.output @ own_states,
        regulator=regulator,
        move=best.gain,
        targets=joined(x, u),
        filter=own_states.T @ reduced.nominal.predictor(1).gain / reduced.outputs,
        point=reduced.equilibrium(),
        integral=integral,
    )


def _with_outputs(models: Any) -> Any:
    """Other libraries' systems as models. Those of a list get the first one's C and D."""
    if not (isinstance(models, list | tuple) and models and all(map(is_foreign, models))):
        return as_model(models, outputs=True) if is_foreign(models) else models
    first, *others = (as_model(system, outputs=True) for system in models)
    return [first, *(_in_basis_of(first, other) for other in others)]


def _in_basis_of(first: KoopmanModel, other: KoopmanModel) -> KoopmanModel:
    """The same plant, with the state from which ``first`` would forecast the most alike."""
    form = first.order, first.output_matrix.shape, first.n_inputs
    if not first.order or form != (other.order, other.output_matrix.shape, other.n_inputs):
        return other  # which the check of their coordinates will speak of
    order, wanted, own = first.order, first.output_matrix, other.output_matrix
    into = np.eye(len(other.operator))
    if not np.array_equal(wanted, own):
        seen, shown = (
            responses(m.operator.T, m.output_matrix.T, order)[:order].T for m in (first, other)
        )
        into[:order, :order] = np.linalg.lstsq(seen, shown, rcond=None)[0]
        into[:order] += np.linalg.pinv(wanted[:, :order]) @ (own - wanted @ into)
    if np.linalg.matrix_rank(into) < len(into) or not np.allclose(wanted @ into, own):
        return other
    assert other.input_matrix is not None
    operator = into @ other.operator @ np.linalg.inv(into)
    return replace(
        other, operator=operator, input_matrix=into @ other.input_matrix, _lifting=first.lifting
    )


def _with_hidden_state(model: KoopmanModel, threads: int) -> KoopmanModel:
    """A state-space fit of a window model's log, which has few states and a sound noise model."""
    lifting, runs = model.lifting, fitted_runs(model)
    small = lifting.linear and (lifting.observer or not lifting.history)
    if small or model.reduction or not runs:
        return model
    log = [run.states for run in runs], [run.inputs for run in runs]
    options: Any = {"feedthrough": model.feedthrough, "threads": threads, "progress": False}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the review speaks of the log's faults
            refit = fit(*log, order="auto", linear=True, dt=model.dt, **options)
    except ValueError:  # such as runs that are too short to estimate a state from
        return model
    return replace(refit, state_names=model.state_names, input_names=model.input_names)
