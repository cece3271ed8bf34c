"""One basis for separate fits of a hidden state.

A set varies only [K B], so its models share C, and all start from one estimate of the state. Each
unit is therefore rewritten, with its response unchanged, in the state x' = T x + W r that is
nearest to what one common filter estimates from that unit's own log. Here r is the rest of z: the
stored inputs and the constant.

1. The frame is the fit of the highest order, with room for every unit's dead time and offset.
2. T turns the unit's whitened state onto the estimate, whitened in one metric for all units. It is
   the polar factor of their correlation (Procrustes), so it has an inverse even where a state has
   no counterpart. Stable units are about contractions in that metric, and so is their mean.
3. T and W then change as little as makes the frame's C give the unit's outputs exactly.

A drift describes a disturbance and not the plant, so every unit takes the frame's.
"""

from dataclasses import replace

import numpy as np

from ..._data.runs import Run
from ..._linear.gramians import factor
from ..._linear.riccati import kalman, optimum, radii
from ..._linear.system import LinearSystem, joined, signals
from ..._models.dynamics import fitted_runs, plant
from ..._models.estimator import along_run
from ..._models.lifting import Lifting, Observer
from ..._models.linearisation import about_the_mean, linearise, operating_point, slopes
from ..._models.model import KoopmanModel
from ..._models.observables import channel_spread
from ..._models.regression.streaming import Regression
from ..._models.stages import StoredInputs
from ..moments import Regressors, with_plant

_STRAY = 0.1  # of the state's spread: the process noise that lets one filter follow any unit
_FLOOR = 1e-5  # of each state's spread, in the directions that a log never takes
_PRIOR = 3.0  # a start may be this much farther out than the units' states were
_DEPENDENT = 0.01  # an output that differs this little from the others needs a state of its own
# The log that stands in for a model without data: its rows, the share of noise in it, and the rows
# of the pulse response by which its feedback weighs the outputs. A firmer one distorts the metric.
_ROWS, _NOISE, _PULSE_ROWS = 1500, 0.01, 200


def own_runs(unit: KoopmanModel) -> list[Run]:
    """What the fit kept of its log, or else a response to noise under a gentle feedback."""
    if runs := fitted_runs(unit):
        return runs
    unit = replace(unit, _reduction=None, state_names=())  # a log holds the components
    system, observer, (y, u) = linearise(unit), _observer(unit), operating_point(unit)
    a, b, c, d, inputs = system.a, system.b, system.c, system.d, unit.n_inputs
    bounded = replace(system, a=a / max(1, system.radius()))
    pulse = bounded.simulate(np.eye(_PULSE_ROWS, 1) * np.ones(inputs))
    seen = _NOISE * np.hstack([c, d]) / channel_spread(pulse)[:, None]
    effort = np.diag(np.arange(len(a) + inputs) >= len(a))
    best = optimum(np.hstack([a, b]), seen.T @ seen + effort) if inputs else None
    gain = best.gain if best else np.zeros(b.T.shape)
    kicks = np.pad(observer.gain @ observer.noise_root, ((0, len(a) - len(observer.gain)), (0, 0)))
    x, excitation, e = signals(len(a), inputs, len(c))
    drive = excitation - gain @ x
    after = a @ x + b @ drive + _NOISE * kicks @ e
    loop = LinearSystem.of(joined(after, c @ x + d @ drive, drive), len(a))
    # What no feedback holds is followed only until its growth would hide the other modes.
    growth = np.log(np.maximum(loop.radius(), 1)) / -np.log(_FLOOR)
    rows = max(int(1 / max(growth, 1 / _ROWS)), 2 * len(a) + 2)
    noise = np.random.default_rng(0).standard_normal((rows, loop.inputs))
    if data := Regressors.of(unit):
        noise[:, :inputs] *= data.spread(np.eye(len(data.mean))[unit.lifting.size :])
    outputs, drives = np.hsplit(loop.simulate(noise), [len(c)])
    return [Run(y + outputs, u + drives)]


def aligned(units: list[KoopmanModel], logs: list[list[Run]]) -> list[KoopmanModel]:
    """Linear state-space models with the same channels, in one basis. ``logs`` are their own."""
    first = max(range(len(units)), key=lambda k: (_order(units[k]), _observer(units[k]).drifts))
    frame = _frame(units, units[first], logs[first])
    return [_in_frame(unit, frame, runs) for unit, runs in zip(units, logs, strict=True)]


def with_common_filter(model: KoopmanModel, units: list[KoopmanModel]) -> KoopmanModel:
    """The mean model, with a filter that takes the units' differences from it as process noise."""
    assert model.statistics is not None
    root, order = model.statistics.initial, model.order
    pushes = np.hstack([(plant(unit) - plant(model))[:order] @ root for unit in units])
    mean, spread = (part[:order] for part in about_the_mean(model))
    return _following(
        model, factor(pushes @ pushes.T / len(units)), mean, factor(spread @ spread.T)
    )


def _following(
    model: KoopmanModel, stray: np.ndarray, mean: np.ndarray, states: np.ndarray
) -> KoopmanModel:
    """The model, with a filter that also follows the process noise ``stray`` times white noise.

    Before any reading, the state has that ``mean``, and a covariance with the factor ``states``.
    """
    from scipy.linalg import block_diag

    lifting, observer, slope = model.lifting, _observer(model), slopes(model)[:, : model.order]
    a, c = model.operator[: model.order] @ slope, lifting.decoder @ slope
    # The innovation e moves the state by gain e, and the sensors get as much noise of their own.
    noise = block_diag(np.hstack([observer.gain @ observer.noise_root, stray]), observer.noise_root)
    observer = replace(observer, mean=mean, prior_root=_PRIOR * states)
    if found := kalman(a, c, *np.vsplit(noise, [len(a)])):
        correction = np.linalg.solve(found.innovation, c @ found.covariance).T
        noise = _root(found.innovation)
        observer = replace(observer, gain=a @ correction, correction=correction, noise_root=noise)
    return replace(model, _lifting=replace(lifting, observer=observer))


def _observer(model: KoopmanModel) -> Observer:
    assert model.lifting.observer is not None
    return model.lifting.observer


def _order(unit: KoopmanModel) -> int:
    """Of the plant, without its drifts."""
    return unit.lifting.fresh - _observer(unit).drifts


def _root(covariance: np.ndarray) -> np.ndarray:
    """A factor that has an inverse."""
    scale = np.sqrt(np.diag(covariance))
    scale[scale == 0] = scale.max() or 1
    return factor(covariance + np.diag((_FLOOR * scale) ** 2))


def _estimates(model: KoopmanModel, runs: list[Run], skipped: int) -> np.ndarray:
    """[z; u] along the runs, a row a step, once the estimate has settled."""
    rows, ahead = [], model.feedthrough
    for run in runs:
        z = model.lifting.of_windows(along_run(model, run)[0])
        steps = np.hstack([z[:-1], run.inputs[ahead : len(z) - 1 + ahead]])
        rows.append(steps[min(skipped, len(steps) // 3) :])
    return np.vstack(rows)


def _embedding(unit: KoopmanModel, frame: Lifting, drives: int) -> np.ndarray:
    """The unit's [z; u], from its plant's own state and the frame's [r; u]."""
    lifting, order, rest = unit.lifting, _order(unit), frame.size - frame.fresh
    pick = np.eye(order + rest + drives)
    one = pick[order + rest - 1] * frame.constant
    newest_first = np.vstack([pick[order + rest :], pick[order : order + rest - frame.constant]])
    inputs = newest_first[(frame.feedthrough - lifting.feedthrough) * drives :]
    drifts = np.outer(_observer(unit).mean[order:], one)
    stored = inputs[drives : drives * (1 + lifting.stored)]
    return np.vstack([pick[:order], drifts, stored, *[one][: lifting.constant], inputs[:drives]])


def _frame(units: list[KoopmanModel], first: KoopmanModel, runs: list[Run]) -> KoopmanModel:
    """``first``, with further states where its outputs are not independent of each other."""
    own, observer, order, drives = first.lifting, _observer(first), _order(first), first.n_inputs
    feedthrough = any(unit.feedthrough for unit in units)
    stored = max(unit.lifting.stored - unit.feedthrough for unit in units) + feedthrough
    constant = any(unit.lifting.constant for unit in units)
    states = _estimates(first, runs, own.delays)[:, : own.fresh]
    states = states - constant * states.mean(axis=0)
    root = _root(states.T @ states / len(states))
    outputs = channel_spread(states @ own.decoder[:, : own.fresh].T)
    directions, sizes, _ = np.linalg.svd(own.decoder[:, :order] @ root[:order] / outputs[:, None])
    spare = outputs[:, None] * directions[:, np.count_nonzero(sizes > _DEPENDENT) :]

    # The frame's state is [the plant's; the spare ones; the drifts].
    fresh = own.fresh + spare.shape[1]
    size, kept = fresh + stored * drives + constant, np.r_[:order, fresh - observer.drifts : fresh]
    place = np.eye(fresh)[:, kept]
    noise = observer.noise_root if first.statistics else np.diag(_NOISE * outputs)
    lifting = Lifting(
        own.states,
        (StoredInputs(stored, drives),) if stored else (),
        constant,
        np.zeros((own.states, size)),
        own.offset,
        inputs=drives,
        feedthrough=feedthrough,
        observer=Observer(
            place @ observer.gain,
            place @ observer.correction,
            noise,
            place[:, :order] @ observer.mean[:order],
            np.eye(fresh),
            max(unit.delays for unit in units),
            observer.drifts,
        ),
    )
    # A drift is counted from its mean, which the embedding has moved to the constant.
    into = np.zeros((own.size + drives, size + drives))
    into[:, np.r_[:order, fresh : size + drives]] = _embedding(first, lifting, drives)
    into[order : own.fresh, kept[order:]] = np.eye(observer.drifts)
    matrix = np.zeros((size, size + drives))
    matrix[kept] = plant(first)[: own.fresh] @ into
    matrix[kept[order:], fresh:] = 0
    for row, source in lifting.copies.items():
        matrix[row, source] = 1
    decoder = own.decoder @ into[: own.size, :size]
    decoder[:, order : fresh - observer.drifts] = spare
    frame = with_plant(first, matrix, _lifting=replace(lifting, decoder=decoder), _fit=None)
    spread = place @ root @ place.T + np.diag(~place.any(axis=1))
    return _following(frame, _STRAY * spread, _observer(frame).mean, spread)


def _rotation(
    frame: KoopmanModel, estimate: np.ndarray, state: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """T, from centred rows of each, and the frame's metric at the size of this unit's outputs."""
    order = estimate.shape[1]
    c, metric = frame.lifting.decoder[:, :order], _observer(frame).prior_root[:order, :order]
    metric = metric * np.sqrt(np.mean((estimate @ c.T / np.linalg.norm(c @ metric, axis=1)) ** 2))
    whitening = np.linalg.inv(_root(state.T @ state / len(state)))
    correlation = np.linalg.solve(metric, estimate.T @ state) @ whitening.T
    left, _, right = np.linalg.svd(correlation, full_matrices=False)
    return metric @ left @ right @ whitening, metric


def _in_frame(unit: KoopmanModel, frame: KoopmanModel, runs: list[Run]) -> KoopmanModel:
    lifting, order, own = frame.lifting, _order(frame), _order(unit)
    size, fresh = lifting.size, lifting.fresh
    common, theirs = (_estimates(model, runs, frame.delays) for model in (frame, unit))
    estimate, state = common[:, :order], theirs[:, :own]
    means = [lifting.constant * values.mean(axis=0) for values in (estimate, state)]
    t, metric = _rotation(frame, estimate - means[0], state - means[1])

    # x' = change [x; r], and x'⁺ = step [x; r; u].
    change = np.pad(t, ((0, 0), (0, size - fresh)))
    if lifting.constant:
        change[:, -1] = means[0] - t @ means[1]
    into, c = _embedding(unit, lifting, frame.n_inputs), lifting.decoder[:, :order]
    outputs = unit.lifting.decoder @ into[: unit.lifting.size, : change.shape[1]]
    outputs[:, own:] -= lifting.decoder[:, fresh:]
    scale = np.linalg.norm(c @ metric, axis=1, keepdims=True)
    change += metric @ np.linalg.pinv(c @ metric / scale) @ ((outputs - c @ change) / scale)
    matrix = plant(frame).copy()
    rest = np.pad(matrix[fresh:, fresh:], ((0, 0), (own, 0)))
    step = change @ np.vstack([plant(unit)[:own] @ into, rest])

    # Where the unit's order is lower, the other states keep the frame's poles, and stay at rest.
    t, w = change[:, :own], np.pad(change[:, own:], ((0, 0), (0, frame.n_inputs)))
    back = np.linalg.pinv(np.linalg.solve(metric, t)) @ np.linalg.inv(metric)
    others = np.eye(order) - t @ back
    idle = others @ matrix[:order, :order] @ others
    a = step[:, :own] @ back + idle / max(1, radii(idle))
    matrix[:order, :order], matrix[:order, fresh:] = a, step[:, own:] - a @ w

    regression = Regression(common.T, size)
    regression.add(common.T, matrix @ common.T, np.ones(len(common)))
    readings = np.abs(np.vstack([run.states for run in runs]))
    fit = regression.statistics(np.arange(size) >= order, np.fmax.reduce(readings, axis=0))
    if unit.statistics is None:
        fit = replace(fit, count=0, moment_root=None)
    return with_plant(frame, matrix, _fit=fit)
