"""The model with a hidden state that `fit` returns, with the covariance of its coefficients."""

from dataclasses import dataclass, replace

import numpy as np

from ..._base import checks as check
from ..._base.records import storable
from ..._data.runs import Data
from ..._models.dynamics import plant
from ..._models.model import KoopmanModel
from ..._models.reduction import Reduction
from ..._models.regression.log import Log
from ..choice import Choice, Chosen
from ..diagnosis import Diagnosis
from ..flaws import screened
from ..pitfalls import note_still
from .criterion import ROUNDING, Criterion, Scored
from .entrants import Entrant, with_gain
from .model import state_space_model, terms_of
from .orders import OrderSearch
from .realisation import Realisation
from .segments import LONGEST, Segments
from .subspace import triangle

_FINAL_STEPS, _FINAL_WORK = 40, 3e9  # the most steps on the whole log, and their multiplications
_REFIT_EFFORT = 5  # since its start was fitted to another plant
_TRIAL_DRAWS = 5
_TOLERATED = 2.0  # times the rise in the loss that a draw of a Gaussian has


@storable("state_space_choice")
@dataclass(frozen=True, eq=False, kw_only=True)
class StateSpaceChoice(Choice):
    realisation: Realisation
    free_run: int  # the rows of the free runs that it was fitted on, or 0 for the one-step error
    most_delays: int
    # The flat indices of the entries of [K B] that were estimated, and a root of their covariance.
    entries: np.ndarray = None  # type: ignore[assignment]
    root: np.ndarray = None  # type: ignore[assignment]
    excitation: np.ndarray | None = None  # which a file may hold, and nothing reads

    def covariance(self, model: KoopmanModel) -> np.ndarray:
        """Of the entries of [K B], row after row."""
        size = plant(model).size
        check.fits_in_memory(size**2, "this covariance", "draw from it with sample_drift(spread=0)")
        covariance = np.zeros((size, size))
        covariance[np.ix_(self.entries, self.entries)] = self.root @ self.root.T
        return covariance

    def refit(self, model: KoopmanModel, data: Data) -> KoopmanModel:
        data, flaws = screened(data, self.screen)
        log = Log.of(data, LONGEST // 8, model.feedthrough).in_units(self.center, self.spread)
        found = self.realisation  # perhaps from a file, and the core trusts its shape
        rows = found.order + log.states + found.units
        if found.theta.shape != (rows, rows + log.inputs + 1) or found.order < 1 or found.units < 0:
            raise ValueError("the model's record of its fit is damaged; fit it anew")
        needed = 2 * (found.parameters + found.order * len(log.lengths))
        if (readings := np.isfinite(log.values[:, : log.states]).sum()) < needed:
            raise ValueError(
                f"trajectories is too short: this model needs {needed} readings, and there are "
                f"{readings}; add data"
            )
        note_still(log, data)
        again = replace(self, diagnosis=replace(self.diagnosis, refitted=True, flaws=flaws))
        model, choice = again.fitted(log, data, model.reduction, check.thread_count())
        return choice.attached(model)

    def fitted(self, log: Log, data: Data, reduction: Reduction | None, threads: int) -> Chosen:
        """Refines the realisation on the whole log. A refit keeps its coordinates."""
        start, free_run, again = self.realisation, bool(self.free_run), self.diagnosis.refitted
        segments = Segments.usable(log, start.dead_times).sample(self.free_run or LONGEST, np.inf)
        stable, effort = self.stable or (free_run and start.settles), _REFIT_EFFORT if again else 1
        criterion = Criterion(segments, threads, stable, free_run, keep_readout=again)
        criterion = criterion.for_units() if start.units else criterion
        steps = criterion.affordable(start, effort * _FINAL_WORK, effort * _FINAL_STEPS)
        scored = criterion.refined(criterion.started(start), steps, 1e-6)
        if scored.loss == np.inf:
            raise ValueError(
                "the model's estimate of its state diverges on this log; try another order"
            )
        if not again:
            scored = replace(criterion, segments=criterion.segments.sample()).whitened(scored)
        one_step = Criterion(segments.sample(), threads, keep_readout=True)
        if free_run:
            scored = with_gain(scored, one_step)

        found, spread = scored.realisation, log.spread[: log.states]
        theta = _in_data_units(found.theta, found, log)
        theta[found.order :][: log.states, found.constant] += log.center[: log.states]
        noise, still = scored.covariance.copy(), np.flatnonzero(~log.moves[: log.states])
        noise[still, still] = ROUNDING
        noise *= np.outer(spread, spread)
        model = state_space_model(
            replace(found, theta=theta), noise, data, self.most_delays, reduction
        )

        changes = _in_data_units(_uncertainty(one_step, scored), found, log)
        changes = changes[:, : found.order, : -log.states] @ terms_of(found)
        changes = changes.reshape(len(changes), -1) * np.sqrt(
            one_step.segments.size / segments.size
        )
        entries = np.flatnonzero(changes.any(axis=0))
        root = triangle(changes[:, entries]).T
        return model, replace(self, realisation=found, entries=entries, root=root)


def hidden_model(
    entrants: list[Entrant],
    search: OrderSearch,
    steps: int | None,
    data: Data,
    reduction: Reduction | None,
) -> Chosen:
    """The first entrant wins. Their errors are held out over ``steps``, or else fitted."""
    log, request, winner = search.log, search.request, entrants[0]
    return StateSpaceChoice(
        steps=steps or 1,
        stable=request.stable,
        screen=request.screen,
        center=log.center,
        spread=log.spread,
        descriptions=tuple(map(_describe, entrants)),
        errors=tuple(each.error for each in entrants),
        tried=len(search.tried) + sum(bool(each.free_run) for each in entrants),
        diagnosis=Diagnosis(drift=winner.drift),
        held_out=steps is not None,
        realisation=winner.realisation,
        free_run=winner.free_run,
        most_delays=max(request.most_delays - max(winner.realisation.dead_times, default=0), 0),
    ).fitted(log, data, reduction, request.threads)


def _in_data_units(theta: np.ndarray, model: Realisation, log: Log) -> np.ndarray:
    """Θ, or a stack of its changes, with outputs that are still measured from their centre."""
    theta, inputs = theta.copy(), slice(model.order, model.constant)
    theta[..., inputs] /= log.spread[log.states :]
    theta[..., model.constant] -= theta[..., inputs] @ log.center[log.states :]
    theta[..., -log.states :] /= log.spread[: log.states]
    theta[..., model.order : model.order + log.states, :] *= log.spread[: log.states, None]
    return theta


def _uncertainty(criterion: Criterion, scored: Scored) -> np.ndarray:
    """Changes of Θ, (count, rows, columns), whose sum with standard normal weights is a draw.

    The covariance is the inverse of the information JᵀJ, in the chart that holds the readout
    still, since a set varies only [K B]. The likelihood is far from quadratic where a pole nearly
    cancels a zero, and draws that far out would not fit the log. So the weakest directions are
    damped, just until typical draws fit it as well as a Gaussian's would.
    """
    model = scored.realisation
    free = criterion.chart(model)
    free[model.order :] = False
    values, vectors = np.linalg.eigh(criterion.core(model, scored.covariance, free).linearise()[2])
    normals = np.random.default_rng(0).standard_normal((_TRIAL_DRAWS, len(values)))
    allowed = scored.loss + _TOLERATED * (len(values) + 4) / criterion.segments.counts.max()
    changes = np.zeros((len(values), *model.theta.shape))
    for damping in 10.0 ** np.arange(1, 24):  # the entries are of size 1
        changes[:, free] = (vectors / np.sqrt(np.abs(values) + damping)).T
        draws = (replace(model, theta=model.theta + np.tensordot(xi, changes, 1)) for xi in normals)
        if np.median([criterion.scored(d, scored.covariance).loss for d in draws]) <= allowed:
            break
    return changes


def _describe(entrant: Entrant) -> str:
    model = entrant.realisation
    parts = [f"state space of order {model.order}"]
    if any(model.dead_times):
        parts.append(f"dead time {' / '.join(map(str, model.dead_times))}")
    for count, name in (model.integrators, "integrator"), (model.drifts, "drift"):
        if count:
            parts.append(f"1 {name}" if count == 1 else f"{count} {name}s")
    if any(model.direct):
        parts.append("feedthrough")
    parts.append(f"{model.units} saturating units" if model.units else "linear")
    parts.append("free-run fit" if entrant.free_run else "one-step fit")
    return ", ".join(parts)
