"""From the winning realisation to the model that `fit` returns, with its uncertainty."""

from dataclasses import dataclass, replace

import numpy as np

from ..._base import checks as check
from ..._base.records import storable
from ..._data.runs import Data
from ..._models.dynamics import plant
from ..._models.model import KoopmanModel
from ..._models.reduction import Reduction
from ..._models.regression.log import Log
from ..choice import Choice
from ..innovations import Innovations, Saturation, input_columns, state_space_model
from ..pitfalls import examined, note_still
from .criterion import EXACT, Criterion, Scored
from .forecasts import with_best_gain
from .realisation import Realisation
from .search import SEARCH_ROWS, SEGMENT, usable_segments
from .subspace import triangle

_FINAL_STEPS, _FINAL_WORK = 40, 3e9  # the most steps on the whole log, and their multiplications
_REFIT_EFFORT = 5  # since its start was fitted to another plant
_TRIAL_DRAWS = 5
_TOLERATED = 2.0  # times the rise in the loss that a draw of a Gaussian has


@storable("state_space_choice")
@dataclass(frozen=True, eq=False, kw_only=True)
class StateSpaceChoice(Choice):
    realisation: Realisation
    center: np.ndarray  # the standard units that it is in
    spread: np.ndarray
    free_run: int  # the rows of the free runs that it was fitted on, or 0 for the one-step error
    most_delays: int
    excitation: np.ndarray  # the covariance of the part of the input that nothing logged explains
    # The flat indices of the entries of [K B] that were estimated, and a root of their covariance.
    entries: np.ndarray = None  # type: ignore[assignment]
    root: np.ndarray = None  # type: ignore[assignment]

    def fitted(
        self, log: Log, data: Data, reduction: Reduction | None, threads: int
    ) -> KoopmanModel:
        """The model, once its realisation is refined on the whole log."""
        criterion = self._criterion(log, threads)
        found = _refined(criterion, self.realisation, 1)
        few = replace(criterion, segments=criterion.segments.thinned(SEARCH_ROWS))
        return self._model(few.whitened(found), criterion, data, reduction)

    def refit(self, model: KoopmanModel, data: Data) -> KoopmanModel:
        data, flaws = examined(data, self.screen)
        log = Log.of(data, SEGMENT // 8, model.feedthrough).in_units(self.center, self.spread)
        found = self.realisation  # perhaps from a file, and the core trusts its shape
        rows = found.order + log.states + found.units
        if (
            found.theta.shape != (rows, rows + log.inputs + 1)
            or min(found.order - 1, found.units) < 0
        ):
            raise ValueError("the model's record of its fit is damaged; fit it anew")
        needed = 2 * (found.parameters + found.order * len(log.lengths))
        if (readings := np.isfinite(log.values[:, : log.states]).sum()) < needed:
            raise ValueError(
                f"trajectories is too short: this model needs {needed} readings, and there are "
                f"{readings}; add data"
            )
        note_still(log, data)
        criterion = replace(self._criterion(log, check.thread_count()), keep_readout=True)
        scored = _refined(criterion, found, _REFIT_EFFORT)
        refitted = self._model(scored, criterion, data, model.reduction)
        assert refitted.statistics is not None
        return refitted.statistics.selection.attached(refitted, refitted=True, flaws=flaws)

    def covariance(self, model: KoopmanModel) -> np.ndarray:
        """Of the entries of [K B], row after row."""
        size = plant(model).size
        check.fits_in_memory(size**2, "this covariance", "draw from it with sample_drift(spread=0)")
        covariance = np.zeros((size, size))
        covariance[np.ix_(self.entries, self.entries)] = self.root @ self.root.T
        return covariance

    def _criterion(self, log: Log, threads: int) -> Criterion:
        segments = usable_segments(log, max(self.realisation.dead_times, default=0))
        segments = segments.cut(self.free_run or SEGMENT)
        stable = self.stable or (bool(self.free_run) and self.realisation.settles)
        criterion = Criterion(segments, threads, stable, free_run=bool(self.free_run))
        return criterion.for_units() if self.realisation.units else criterion

    def _model(
        self, scored: Scored, criterion: Criterion, data: Data, reduction: Reduction | None
    ) -> KoopmanModel:
        log, rows = criterion.segments.log, criterion.segments.size
        few = replace(criterion.segments, warm_up=0).thinned(SEARCH_ROWS)
        one_step = Criterion(few, criterion.threads, keep_readout=True)
        if self.free_run:
            scored = with_best_gain(scored, one_step, self.steps)
        found = scored.realisation
        model = state_space_model(
            in_data_units(scored, log), data, most_delays=self.most_delays, reduction=reduction
        )
        entries, root = _on_plant(_uncertainty(one_step, scored), found, log, model)
        root *= np.sqrt(few.size / rows)
        return replace(self, realisation=found, entries=entries, root=root).attached(model)


def _refined(criterion: Criterion, start: Realisation, effort: int) -> Scored:
    steps = int(np.clip(effort * _FINAL_WORK / criterion.work(start), 1, effort * _FINAL_STEPS))
    found = criterion.refined(criterion.started(start), steps, 1e-6)
    if found.loss == np.inf:
        raise ValueError(
            "the model's estimate of its state diverges on this log; try another order"
        )
    return found


def in_data_units(scored: Scored, log: Log) -> Innovations:
    model = scored.realisation
    order, outputs, constant = model.order, model.outputs, model.constant
    y_spread, u_spread = np.split(log.spread, [outputs])
    theta = model.theta.copy()
    theta[:, order:constant] /= u_spread
    theta[:, constant] -= theta[:, order:constant] @ log.center[outputs:]
    top, readout, units = np.split(theta[:, :-outputs], [order, order + outputs])
    readout *= y_spread[:, None]
    noise = scored.covariance.copy()
    still = np.flatnonzero(~log.moves[:outputs])
    noise[still, still] = EXACT
    saturation = Saturation(
        units[:, : constant + 1], *(p[:, constant + 1 :] for p in (top, readout))
    )
    return Innovations(
        a=top[:, :order],
        b=top[:, order:constant],
        c=readout[:, :order],
        d=readout[:, order:constant],
        gain=model.gain / y_spread,
        noise=noise * np.outer(y_spread, y_spread),
        state_offset=top[:, constant],
        output_offset=readout[:, constant] + log.center[:outputs],
        units=saturation if model.units else None,
        dead_times=model.dead_times,
        drifts=model.drifts,
    )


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
    values, vectors = np.linalg.eigh(criterion.information(scored, free))
    normals = np.random.default_rng(0).standard_normal((_TRIAL_DRAWS, len(values)))
    allowed = scored.loss + _TOLERATED * (len(values) + 4) / criterion.segments.counts.max()
    changes = np.zeros((len(values), *model.theta.shape))
    for damping in 10.0 ** np.arange(1, 24):  # the entries are of size 1
        changes[:, free] = (vectors / np.sqrt(np.abs(values) + damping)).T
        draws = (replace(model, theta=model.theta + np.tensordot(xi, changes, 1)) for xi in normals)
        if np.median([criterion.scored(d, scored.covariance).loss for d in draws]) <= allowed:
            break
    return changes


def _on_plant(
    changes: np.ndarray, found: Realisation, log: Log, model: KoopmanModel
) -> tuple[np.ndarray, np.ndarray]:
    """The same changes as entries of [K B] in the data's units, and a root of their covariance."""
    order, constant, lifting = found.order, found.constant, model.lifting
    changes = changes[:, :order, : -found.outputs]
    changes[..., order:constant] /= log.spread[log.states :]
    changes[..., constant] -= changes[..., order:constant] @ log.center[log.states :]
    columns = np.r_[
        :order,
        input_columns(order, found.dead_times, lifting.feedthrough, lifting.size),
        lifting.size - 1,
        lifting.window + np.arange(found.units),
    ].astype(np.int64)
    entries = (np.arange(order)[:, None] * (lifting.size + log.inputs) + columns).ravel()
    changes = changes.reshape(len(changes), -1)
    moved = changes.any(axis=0)
    return entries[moved], triangle(changes[:, moved]).T


def describe(model: Realisation, free_run: bool) -> str:
    parts = [f"state space of order {model.order}"]
    if any(model.dead_times):
        parts.append(f"dead time {' / '.join(map(str, model.dead_times))}")
    for count, name in (model.integrators, "integrator"), (model.drifts, "drift"):
        if count:
            parts.append(f"1 {name}" if count == 1 else f"{count} {name}s")
    if any(model.direct):
        parts.append("feedthrough")
    parts.append(f"{model.units} saturating units" if model.units else "linear")
    parts.append("free-run fit" if free_run else "one-step fit")
    return ", ".join(parts)
