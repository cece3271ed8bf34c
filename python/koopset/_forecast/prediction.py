"""Bands for a batch of starts: from a set's calibration, or else from the order of its runs."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from .._base import checks as check
from .._models.rollout import rollout
from .._models.starts import Starts
from .bands import Band, Ranked, are_far
from .calibration import Calibration, deviations
from .fields import FieldView
from .replay import Replay
from .spread import Stack, evolves_linearly, forecast_spread

_BLOCK_FLOATS = 2**21
_FAR = 1.5  # the reach, as in `Channels.reach`, beyond which the data says too little


class Ensemble(Stack, Protocol):
    """What a band needs of a set."""

    @property
    def distances(self) -> np.ndarray: ...
    @property
    def calibration(self) -> Calibration | Replay | None: ...


def note_objection(
    models: Ensemble, level: float, steps: int, relift: bool, path: bool = False
) -> None:
    """Refuse an empty set, and warn where a calibrated one may not cover its level."""
    if not len(models):
        raise ValueError("the set is empty, so it has no band; choose a larger radius or slice")
    if reason := _objection(models, level, steps, relift, path):
        check.notify(f"the band's coverage is not assured: {reason}")


def note_extrapolation(far: Any) -> None:
    if are_far(far):
        who = (
            "the forecast goes" if np.size(far) == 1 else f"{np.mean(far):.0%} of the forecasts go"
        )
        check.notify(
            f"the band's coverage is not assured: {who} over {_FAR:g} times as far as the states "
            "or inputs of the data; fit and calibrate on a log that goes there"
        )


def _objection(models: Ensemble, level: float, steps: int, relift: bool, path: bool) -> str | None:
    calibration = models.calibration
    if calibration is None:
        return None
    if steps > calibration.steps:
        return f"the set is calibrated up to {calibration.steps} steps; calibrate it for {steps}"
    if relift != calibration.relift and not evolves_linearly(models.model):
        return (
            f"the set is calibrated with relift={calibration.relift}; calibrate it with "
            f"relift={relift}"
        )
    if path and isinstance(calibration, Replay):
        return "the set is from a version that calibrated no whole paths; calibrate it again"
    return calibration.objection(models.distances, level, steps)


def bands(
    models: Ensemble,
    starts: Starts,
    present: np.ndarray,
    levels: list[float],
    field: FieldView,
    *,
    relift: bool = True,
    path: bool = False,
) -> list[Band]:
    """A band for each level, with a leading axis of starts. ``present`` is (starts, states)."""
    model = models.model
    floats = present[:, field.channels].size * (starts.steps + 1) * (4 + 4 * len(levels))
    check.fits_in_memory(floats, "these bands", "use fewer starts or steps")
    if np.isnan(present).any():
        estimate = FieldView.whole(model).values(rollout(model, starts, relift=relift)[0, :, 0])
        present = np.where(np.isnan(present), estimate, present)
    make = _scaled if isinstance(models.calibration, Calibration) else _ranked
    found = make(models, starts, present, levels, field, relift, path)
    names, result = field.names(model), []
    for level, parts in zip(levels, found, strict=True):
        parts["minimum"] = np.minimum(parts["minimum"], parts["lower"])
        parts["maximum"] = np.maximum(parts["maximum"], parts["upper"])
        vouched = not _objection(models, level, starts.steps, relift, path)
        vouched &= bool(models.calibration) and not are_far(parts.get("extrapolated", False))
        parts |= {"level": level, "path": path, "calibrated": vouched}
        result.append(Band(**parts, dt=model.dt, state_names=names))
    return result


def _scaled(
    models: Ensemble,
    starts: Starts,
    present: np.ndarray,
    levels: list[float],
    field: FieldView,
    relift: bool,
    path: bool,
) -> Iterator[dict[str, Any]]:
    """The nominal's forecast, and on each side a conformal factor times σ."""
    calibration, first = models.calibration, present[:, None, field.channels]
    assert isinstance(calibration, Calibration)
    forecasts = forecast_spread(models, starts, calibration.units, relift)
    errors, widening = calibration.errors, None
    if calibration.histories:
        widening = calibration.histories.widening(starts.states, errors.scale, starts.steps)
    total, part = deviations(errors, calibration.truncation, field, forecasts, present, widening)
    median, least, most = (
        np.concatenate([first, later], axis=1)
        for later in (
            field.values(forecasts.nominal),
            *field.enclosure(forecasts.least, forecasts.most),
        )
    )
    lost, unread = np.isnan(median), np.isnan(field.values(starts.states[:, -1]))
    share = np.where(lost, 1, np.pad((part / total) ** 2, ((0, 0), (1, 0), (0, 0))))
    drives = calibration.units.reach(starts.inputs, slice(forecasts.nominal.shape[2], None))
    far = (forecasts.reach > _FAR).any(axis=1) | (drives > _FAR).any(axis=1)
    for level in levels:
        factors = calibration.scores.factors(level, starts.steps, path)
        if factors.shape[2] > 1:
            factors = factors[..., field.channels]
        edges = np.zeros((2, *median.shape))
        np.multiply(total, factors[:, None], out=edges[:, :, 1:])
        if starts.steps:  # a present state that was not read is known no better than the next
            np.copyto(edges[:, :, 0], edges[:, :, 1], where=unread)
        lower, upper = edges
        np.subtract(median, lower, out=lower)
        upper += median
        lower[lost], upper[lost] = -np.inf, np.inf
        yield {
            "lower": lower,
            "median": median,
            "upper": upper,
            "minimum": least,
            "maximum": most,
            "diverged": forecasts.diverged,
            "model_share": share,
            "extrapolated": far,
        }


def _ranked(
    models: Ensemble,
    starts: Starts,
    present: np.ndarray,
    levels: list[float],
    field: FieldView,
    relift: bool,
    path: bool,
) -> Iterator[dict[str, Any]]:
    """Quantiles of the runs, a start and a block of channels at a time."""
    model, replay, first = models.model, models.calibration, present[:, field.channels]
    assert not isinstance(replay, Calibration)
    shape = len(starts), starts.steps + 1, first.shape[1]
    median, diverged = np.empty(shape), np.empty(len(starts), dtype=int)
    edges = np.empty((len(levels) + 1, 2, *shape))
    for k in range(len(starts)):
        start = starts[k : k + 1]
        noise = replay.disturbances(model, start, relift) if replay else None
        matrices = models.operators, models.input_matrices
        runs = rollout(model, start, *matrices, relift=relift, noise=noise)[:, 0]
        diverged[k] = np.isnan(runs[:, -1, 0]).sum()
        for part, values in field.blocks(runs, _BLOCK_FLOATS):
            ranked = Ranked(values.copy() if path else values)
            median[k, :, part] = ranked.median()
            edges[:, :, k, :, part] = [ranked.band(level) for level in (*levels, 1)]
        if path:
            for level, pair in zip(levels, edges[:-1, :, k], strict=True):
                pair[:] = _whole_paths(runs, field, median[k], pair, level)
        median[k, 0] = edges[:, :, k, 0] = first[k]
    for level, pair in zip(levels, edges[:-1], strict=True):
        if replay:
            pair = replay.widened(pair, median, level)
        yield {
            "lower": pair[0],
            "median": median,
            "upper": pair[1],
            "minimum": edges[-1, 0],
            "maximum": edges[-1, 1],
            "diverged": diverged,
        }


def _whole_paths(
    runs: np.ndarray, field: FieldView, median: np.ndarray, edges: np.ndarray, level: float
) -> np.ndarray:
    """The pointwise band, stretched about the median until it holds that share of whole runs."""
    reach, needs = edges - median, np.ones(len(runs))
    with np.errstate(divide="ignore", invalid="ignore"):
        for part, values in field.blocks(runs, _BLOCK_FLOATS):
            gaps = values - median[:, part]
            stretch = gaps / np.where(gaps < 0, reach[0, :, part], reach[1, :, part])
            stretch = np.where(np.isfinite(stretch), stretch, 0)  # where the band has no width
            needs = np.maximum(needs, stretch[:, 1:].max(axis=(1, 2), initial=0))
        needs[np.isnan(runs[:, -1, 0])] = np.inf
        factor = np.quantile(needs, level, method="higher") * (1 + 1e-12)
        return np.where(np.isfinite(reach) & (reach != 0), median + factor * reach, edges)
