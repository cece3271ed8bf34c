"""Scores a model's forecasts, or a set's bands, on a log."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._adapters import as_model
from .._base import checks as check
from .._base import style
from .._data.runs import Data
from .._forecast.bands import are_far, bands, note_extrapolation, note_objection
from .._forecast.calibration import Calibration
from .._forecast.fields import FieldView
from .._io import listing
from .._models.rollout import rollout
from .._models.trials import Trials, as_log, moving_channels, start_counts
from .._sets.uncertainty_set import UncertaintySet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PANELS = ("error", "coverage", "amplitude")
_SHOWN_STEPS, _SHOWN_STATES = 5, 6
_MOST_TRIALS, _FEWEST_TRIALS = 2000, 100
_WORK = 5e7  # values of runs and of fields, beyond which fewer forecasts are scored
_BLOCK_FLOATS = 2**20  # of a log, which may be a large field
_FIELD_CHANNELS = 1024  # about as many stand for a field in the scores of its bands


class BandScore(NamedTuple):
    """How one kind of band did. The fields are as in `Evaluation`."""

    coverage: float
    width: float
    score: float
    coverage_by_step: np.ndarray
    coverage_by_amplitude: np.ndarray


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evaluation:
    """The scores from `evaluate`. Those of bands are None for a plain model.

    Attributes
    ----------
    error
        (steps, states): the root mean square error of the nominal's forecast, from step 1 on. It is
        infinite where a forecast diverged.
    relative_error
        That over all steps and states, in standard deviations of each state in the log.
    forecasts, diverged
        How many were scored, and on how many the nominal diverged.
    coverage
        The share of the measurements inside the band. For a field, this and the other scores of
        bands are over about a thousand of its channels.
    width, score
        The mean width and interval score, in the same standard deviations.
    coverage_by_step
        (steps,).
    coverage_by_amplitude
        (4,): in each quarter of the forecasts, by how far the measured states were from their mean.
        The smallest come first.
    constant
        For a set from `calibrate`, the same five scores of a split conformal band about the
        nominal, which has one width for each step and state whatever the start.
    model_share
        For such a set, the mean share of a band's variance that comes from the models.
    calibrated
        As in `Band`.
    extrapolated
        How many forecasts went far outside the range of the data that the set was made from.
    unmoving
        The states that never move in the log. They count only in ``error``, unless none moves.
    level, dt, state_names
        What was scored.

    Examples
    --------
    >>> print(ks.evaluate(ks.KoopmanModel([[0.5]]), np.ones(10), steps=2))
    8 forecasts of 2 steps: the error is 0.637 standard deviations
    <BLANKLINE>
    root mean square error at step      1      2
    x0                                0.5   0.75
    """

    error: np.ndarray
    relative_error: float
    forecasts: int
    diverged: int
    coverage: float | None = None
    width: float | None = None
    score: float | None = None
    coverage_by_step: np.ndarray | None = None
    coverage_by_amplitude: np.ndarray | None = None
    constant: BandScore | None = None
    model_share: float | None = None
    calibrated: bool = False
    extrapolated: int = 0
    unmoving: tuple[str, ...] = ()
    level: float
    dt: float | None
    state_names: tuple[str, ...]

    def __repr__(self) -> str:
        steps, states = self.error.shape
        outcome = f"the error is {self.relative_error:.3g} standard deviations"
        if self.diverged:
            outcome = f"the model diverged on {self.diverged}"
        shown = np.unique(np.linspace(0, steps, _SHOWN_STEPS).round().clip(1).astype(int)) - 1
        rows = [["root mean square error at step", *map(str, shown + 1)]]
        rows += [[name, *(f"{x:.3g}" for x in error[shown])] for name, error in _errors(self)]
        notes = []
        if 0 < len(self.unmoving) < states:
            notes.append(f"Not scored, since it never moves: {listing(list(self.unmoving))}.")
        if self.coverage_by_step is not None:
            rows.append(["coverage", *(f"{x:.1%}" for x in self.coverage_by_step[shown])])
            titles = "coverage", "by amplitude, low to high", "width", "interval score"
            scores = [[f"{100 * self.level:g}% band", *titles]]
            for name, band in _bands(self):
                quarters = " ".join(f"{x:5.0%}" for x in band.coverage_by_amplitude)
                sizes = quarters.replace("nan%", "   -"), f"{band.width:.3g}", f"{band.score:.3g}"
                scores.append([name, f"{band.coverage:.1%}", *sizes])
            notes.insert(0, style.table(scores))
            if len(self.unmoving) == states:
                notes.append("The log never moves, so its coverage says nothing.")
            if not self.calibrated:
                notes.append("These bands are not calibrated for this level and use.")
        if self.extrapolated:
            notes.append(f"{self.extrapolated} forecasts go far outside the range of the data.")
        if (share := self.model_share) is not None:
            notes.append(f"The models give {share:.0%} of a band's variance, and noise the rest.")
        title = f"{self.forecasts} forecasts of {steps} steps: {outcome}"
        return "\n\n".join([title, style.table(rows), *notes])

    def plot(self) -> Any:
        """Draw the error by step, and for a set the coverage by step and by amplitude.

        Returns
        -------
        matplotlib.figure.Figure
            `plot.evaluation` draws one of its panels on axes of your own.

        Examples
        --------
        >>> figure = ks.evaluate(ks.KoopmanModel([[0.5]]), np.ones(10), steps=2).plot()
        """
        panels = PANELS[: 1 if self.coverage is None else None]
        figure = style.new_figure((4 * len(panels), 3.2))
        for k, panel in enumerate(panels, 1):
            draw_panel(self, figure.add_subplot(1, len(panels), k), panel)
        return figure


def _errors(result: Evaluation) -> list[tuple[str, np.ndarray]]:
    """The error by step of each state, or of all together if they are many."""
    if (count := len(result.state_names)) > _SHOWN_STATES:
        return [(f"all {count} states", np.sqrt((result.error**2).mean(axis=1)))]
    return list(zip(result.state_names, result.error.T, strict=True))


def _bands(result: Evaluation) -> list[tuple[str, Any]]:
    kinds = ("this set", result), ("constant width", result.constant)
    return [(name, band) for name, band in kinds if band]


def draw_panel(result: Evaluation, ax: "Axes", panel: str) -> "Axes":
    if panel == "amplitude":
        x: Any = ["lowest", "second", "third", "highest"]
        ax.set_xlabel("quarter of amplitudes")
    else:
        x = np.arange(1.0, len(result.error) + 1) * (result.dt or 1)
        ax.set_xlabel("time ahead" if result.dt else "steps ahead")
        ax.locator_params("x", nbins=6, integer=not result.dt)
    marker = "o" if len(x) <= 10 else None
    if panel == "error":
        for (name, error), colour in zip(_errors(result), style.COLOURS, strict=False):
            ax.plot(x, error, color=colour, marker=marker, label=style.literal(name))
        largest = [error.max() for _, error in _errors(result)]
        if 0 < 30 * min(largest) < max(largest) < np.inf:  # states in unlike units
            ax.set_yscale("log")
        else:
            ax.set_ylim(bottom=0)
        return style.finish(ax, ylabel="root mean square error")
    ax.axhline(result.level, color=style.INK, linestyle=":", linewidth=1)
    for (name, band), colour in zip(_bands(result), (style.BLUE, style.GREY), strict=False):
        shares = band.coverage_by_step if panel == "coverage" else band.coverage_by_amplitude
        ax.plot(x, shares, color=colour, marker=marker, label=name)
    ax.yaxis.set_major_formatter("{x:.0%}")
    ax.set_ylim(min(ax.get_ylim()[0], result.level - 0.15), 1.01)
    return style.finish(ax, ylabel=f"coverage of the {100 * result.level:g}% band")


def evaluate(
    model_or_set: Any,
    trajectories: Any,
    inputs: Any = None,
    *,
    steps: int,
    level: float = 0.9,
    relift: bool = True,
) -> Evaluation:
    """Score forecasts from starts spread evenly over a log, and for a set its bands too.

    The interval score of a band [l, u] on a measurement y, for which lower is better, is

        u − l + 2 / (1 − level) · max(l − y, y − u, 0).

    Parameters
    ----------
    model_or_set
        An `UncertaintySet`, a `KoopmanModel`, or anything that `as_model` takes.
    trajectories, inputs
        Runs in any form that `edmd` takes, and best those that nothing was fitted or calibrated on.
        Missing readings are not scored, nor are states that never move.
    steps
        How far ahead.
    level
        Of the bands.
    relift
        As in `KoopmanModel.simulate`.

    Returns
    -------
    Evaluation
        It prints as a table, and has a ``plot`` method.

    References
    ----------
    Gneiting and Raftery (2007), "Strictly Proper Scoring Rules, Prediction, and Estimation", JASA
    102.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=6000)
    >>> x = np.convolve(noise, 0.8 ** np.arange(50), "valid")
    >>> models = ks.calibrate(ks.edmd(x[:1000]), x[1000:4000], steps=5, n=100, seed=0)
    >>> 0.87 < ks.evaluate(models, x[4000:], steps=5).coverage < 0.93
    True
    """
    models = model_or_set if isinstance(model_or_set, UncertaintySet) else None
    model = as_model(model_or_set) if models is None else models.model
    steps, level = check.integer(steps, "steps"), check.number(level, "level", "(0, 1)")
    data = as_log(model, trajectories, inputs, "trajectories")
    if not start_counts(model, data, steps).any():
        rows, longest = model.lifting.history + steps + 1, max(len(r.states) for r in data.runs)
        if longest >= rows and data.has_gaps:
            raise ValueError(
                f"trajectories never has {model.delays + 1} rows on end without a missing reading, "
                "which this model starts from; fit a state-space model, with order='auto'"
            )
        raise ValueError(
            f"trajectories is too short: a forecast of {steps} steps needs a run of {rows} rows, "
            f"and the longest has {longest}; lower steps"
        )
    work = steps * (len(models or ()) * model.lifting.states + model.n_states)
    trials = Trials.of(model, data, steps, int(np.clip(_WORK / work, _FEWEST_TRIALS, _MOST_TRIALS)))
    moving = moving_channels(data)
    counted = moving | (not moving.any())
    center, unit = _units(data, counted, shared=model.reduction is not None)

    nominal = rollout(model, trials.starts, relift=relift)[0, :, 1:]
    squares, readings = np.zeros((2, steps, model.n_states))
    amplitudes = np.empty(len(trials))
    for part, measured in trials.batches():
        read = ~np.isnan(truth := measured[:, 1:])
        misses = ((truth - FieldView.whole(model).values(nominal[part])) / unit) ** 2
        squares += misses.sum(axis=0, where=read)  # NaN where a forecast diverged
        readings += read.sum(axis=0)
        read &= counted
        sizes = (((truth - center) / unit) ** 2).sum(axis=(1, 2), where=read)
        amplitudes[part] = _ratio(sizes, read.sum(axis=(1, 2)))
    squares[np.isnan(squares)] = np.inf
    if not readings[:, counted].any():
        raise ValueError(
            f"trajectories has no reading within {steps} steps of a start; raise steps"
        )
    scored = {}
    if models is not None:
        note_objection(models, level, steps, relift)
        most = _FIELD_CHANNELS if model.reduction else len(unit) + 1
        field = FieldView.thinned(model, counted, most)
        scored = _score_bands(models, trials, field, level, relift, unit, amplitudes)
    return Evaluation(
        error=np.sqrt(_ratio(squares, readings)) * unit,
        relative_error=float(np.sqrt(squares[:, counted].sum() / readings[:, counted].sum())),
        unmoving=FieldView(None, np.flatnonzero(~moving)).names(model),
        forecasts=len(trials),
        diverged=int(np.isnan(nominal[:, -1, 0]).sum()),
        level=level,
        dt=model.dt or data.dt,
        state_names=model.state_names,
        **scored,
    )


def _ratio(total: np.ndarray, readings: np.ndarray) -> np.ndarray:
    return total / np.where(readings, readings, np.nan)


def _units(data: Data, counted: np.ndarray, shared: bool) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of each state. A field's channels share one deviation."""
    runs = (np.array_split(run.states, 1 + run.states.size // _BLOCK_FLOATS) for run in data.runs)
    blocks = [block for run in runs for block in run]
    count = sum((~np.isnan(x)).sum(axis=0) for x in blocks)
    center: Any = sum(np.nansum(x, axis=0) for x in blocks) / count
    variance: Any = sum(np.nansum((x - center) ** 2, axis=0) for x in blocks) / count
    unit = np.sqrt(np.full_like(center, np.mean(variance[counted])) if shared else variance)
    return center, np.where(unit > 1e-12 * np.abs(center), unit, 1)


def _score_bands(
    models: UncertaintySet,
    trials: Trials,
    field: FieldView,
    level: float,
    relift: bool,
    unit: np.ndarray,
    amplitudes: np.ndarray,
) -> dict[str, Any]:
    margin = None
    if isinstance(models.calibration, Calibration):
        margin = models.calibration.constant_margin(field, level, trials.starts.steps)

    def totals(lower: np.ndarray, upper: np.ndarray, truth: np.ndarray) -> list[np.ndarray]:
        """At each forecast and step: the readings, those inside, and their widths and scores."""
        miss = np.maximum(np.maximum(lower - truth, truth - upper), 0) / unit[field.channels]
        width, read = (upper - lower) / unit[field.channels], ~np.isnan(truth)
        lost = np.isnan(width)  # a diverged nominal has no constant-width band either
        miss[lost], width[lost] = 0, np.inf
        terms = read, miss == 0, width, width + 2 / (1 - level) * miss
        return [term.sum(axis=2, where=read) for term in terms]

    ours, constant, far, share, vouched = [], [], [], 0.0, False
    for part, measured in trials.batches():
        (band,) = bands(models, trials.starts[part], measured[:, 0], [level], field, relift=relift)
        truth, median = measured[:, 1:, field.channels], band.median[:, 1:]
        ours.append(totals(band.lower[:, 1:], band.upper[:, 1:], truth))
        far.append(np.broadcast_to(band.extrapolated, len(truth)))
        vouched |= band.calibrated
        if margin is not None and band.model_share is not None:
            constant.append(totals(median - margin, median + margin, truth))
            share += band.model_share[:, 1:].mean(axis=(1, 2)).sum() / len(trials)
    extrapolated = np.concatenate(far)
    note_extrapolation(extrapolated)

    def summary(parts: list[list[np.ndarray]]) -> BandScore:
        read, inside, width, score = np.concatenate(parts, axis=1)
        order = np.argsort(amplitudes)[: np.isfinite(amplitudes).sum()]
        quarters = [[x[some].sum() for some in np.array_split(order, 4)] for x in (inside, read)]
        means = (float(x.sum() / read.sum()) for x in (inside, width, score))
        by_step = _ratio(inside.sum(axis=0), read.sum(axis=0))
        return BandScore._make([*means, by_step, _ratio(*np.array(quarters))])

    return {
        **summary(ours)._asdict(),
        "constant": summary(constant) if constant else None,
        "model_share": float(share) if constant else None,
        "calibrated": vouched and not are_far(extrapolated),
        "extrapolated": int(extrapolated.sum()),
    }
