"""Bands for a batch of starts: from a set's calibration, or else from the order of its runs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base import checks as check
from .._data import as_frame
from .._models.dynamics import decode
from .._models.rollout import rollout
from .._models.starts import Starts
from .calibration import Calibration
from .fields import FieldView
from .replay import Replay
from .spread import Ensemble, evolves_linearly, forecast_spread

EDGES = ("lower", "median", "upper", "minimum", "maximum")
_FEW = 0.05  # of a stack of forecasts, which may leave the data without moving its coverage much
_FAR = 1.5  # the reach, as in `Channels.reach`, beyond which the data says too little

# The lower and upper edges at each level and then of the envelope, and a band's other arrays.
_Found = tuple[Any, dict[str, Any]]


def are_far(extrapolated: Any) -> bool:
    """Whether too many forecasts leave the data for it to vouch for their bands."""
    return bool(np.sum(extrapolated) > _FEW * np.size(extrapolated))


@dataclass(frozen=True, eq=False, repr=False)
class Band:
    """A forecast with its error band, from `UncertaintySet.predict`.

    Every array is (steps + 1, states). For a stack of starts it is (starts, steps + 1, states), and
    ``band[k]`` is the band of one.

    Attributes
    ----------
    lower, upper
        The band. A calibrated one is finite wherever the nominal's forecast is. Otherwise a
        diverged run counts as lying beyond both edges, so the band is infinite once more than
        (1 − level) / 2 of the runs have diverged.
    median
        For a calibrated set, the nominal's forecast. Otherwise the median of the runs that have not
        diverged. It is NaN if there is none.
    minimum, maximum
        The worst-case envelope of the runs and the band, which is infinite once any run has
        diverged. For a calibrated field it is an outer bound.
    diverged
        How many runs had diverged by the last step.
    level, dt, state_names
        What the band was made for.
    path
        Whether ``level`` is the share of whole paths inside, in place of single values.
    calibrated
        Whether held-out data vouches that the band holds that share of the measurements.
    model_share
        For a set from `calibrate`, the share of the band's variance that comes from the models. The
        rest is noise.
    extrapolated
        For such a set, whether the forecast or its inputs go far outside the range of the data.

    Examples
    --------
    >>> band = ks.sample(0.9 * np.eye(2), 50, seed=0).predict([1, 2], 10)
    >>> band
    Band(90%, 10 steps, 2 states, 0 runs diverged)
    >>> band.upper.shape
    (11, 2)
    """

    lower: np.ndarray
    median: np.ndarray
    upper: np.ndarray
    minimum: np.ndarray
    maximum: np.ndarray
    diverged: Any
    level: float
    dt: float | None
    state_names: tuple[str, ...]
    path: bool = False
    calibrated: bool = False
    model_share: np.ndarray | None = None
    extrapolated: Any = False

    def __repr__(self) -> str:
        *starts, steps, states = self.median.shape
        parts = [f"{100 * self.level:g}% of whole paths" if self.path else f"{100 * self.level:g}%"]
        parts += [f"{count} starts" for count in starts]
        parts += [f"{steps - 1} steps", f"{states} states"]
        parts += [f"{np.sum(self.diverged)} runs diverged"]
        if self.model_share is not None and steps > 1:
            parts += ["calibrated" if self.calibrated else "not calibrated"]
            parts += [f"{self.model_share[..., 1:, :].mean():.0%} from the models"]
        return f"Band({', '.join(parts)})"

    def __getitem__(self, start: Any) -> "Band":
        if self.median.ndim < 3 or isinstance(start, tuple):
            raise TypeError(
                "a band takes an index only to pick among many starts; index its arrays"
            )
        arrays = {k: v[start] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        # The counts and flags of one start are Python's own.
        band = replace(self, **{k: v if v.ndim else v.item() for k, v in arrays.items()})
        return replace(band, calibrated=self.calibrated and not are_far(band.extrapolated))

    def to_frame(self) -> Any:
        """The band as a labelled table.

        Returns
        -------
        pandas.DataFrame
            Indexed by the time from the start, or by the step if there is no ``dt``, and first by
            the start if there are many. The columns are (quantity, state).

        Examples
        --------
        >>> frame = ks.sample(0.9 * np.eye(2), 50, seed=0).predict([1, 2], 3).to_frame()
        >>> frame["median"].loc[0].to_dict()
        {'x0': 1.0, 'x1': 2.0}
        """
        if self.median.ndim == 3:
            import pandas as pd

            frames = {k: self[k].to_frame() for k in range(len(self.median))}
            return pd.concat(frames, names=["start"])
        return as_frame({name: (getattr(self, name), self.state_names) for name in EDGES}, self.dt)


def note_objection(
    models: Ensemble, level: float, steps: int, relift: bool, path: bool = False
) -> None:
    """Refuse an empty set, and warn where a calibrated one may not cover its level."""
    if not len(models.operators):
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
        estimate = decode(model, rollout(model, starts, relift=relift)[0, :, 0])
        present = np.where(np.isnan(present), estimate, present)
    make = _scaled if isinstance(models.calibration, Calibration) else _ranked
    (*edges, (least, most)), rest = make(models, starts, present, levels, field, relift, path)
    vouched = bool(models.calibration) and not are_far(rest["extrapolated"])
    rest |= {"path": path, "dt": model.dt, "state_names": field.names(model)}
    return [
        Band(
            lower=lower,
            upper=upper,
            minimum=np.minimum(least, lower),
            maximum=np.maximum(most, upper),
            level=level,
            calibrated=vouched and not _objection(models, level, starts.steps, relift, path),
            **rest,
        )
        for level, (lower, upper) in zip(levels, edges, strict=True)
    ]


def _scaled(
    models: Ensemble,
    starts: Starts,
    present: np.ndarray,
    levels: list[float],
    field: FieldView,
    relift: bool,
    path: bool,
) -> _Found:
    """The nominal's forecast, and on each side a conformal factor times σ."""
    calibration: Calibration = models.calibration
    forecasts = forecast_spread(models, starts, calibration.units, relift)
    total, part = calibration.deviations(field, forecasts, starts.states, present)
    median, *envelope = (
        np.concatenate([present[:, None, field.channels], later], axis=1)
        for later in (
            field.values(forecasts.nominal),
            *field.enclosure(forecasts.least, forecasts.most),
        )
    )
    lost, unread = np.isnan(median), np.isnan(field.values(starts.states[:, -1]))
    edges = np.zeros((len(levels), 2, *median.shape))  # worked out in place, as a field is large
    for level, pair in zip(levels, edges, strict=True):
        factors = field.columns(calibration.scores.factors(level, starts.steps, path))
        np.multiply(total, factors[:, None], out=pair[:, :, 1:])
        if starts.steps:  # a present state that was not read is known no better than the next
            np.copyto(pair[:, :, 0], pair[:, :, 1], where=unread)
        lower, upper = pair
        np.subtract(median, lower, out=lower)
        upper += median
        lower[lost], upper[lost] = -np.inf, np.inf
    drives = calibration.units.reach(starts.inputs, slice(forecasts.nominal.shape[2], None))
    return [*edges, envelope], {
        "median": median,
        "diverged": forecasts.diverged,
        "model_share": np.where(lost, 1, np.pad((part / total) ** 2, ((0, 0), (1, 0), (0, 0)))),
        "extrapolated": (np.hstack([forecasts.reach, drives]) > _FAR).any(axis=1),
    }


def _ranked(
    models: Ensemble,
    starts: Starts,
    present: np.ndarray,
    levels: list[float],
    field: FieldView,
    relift: bool,
    path: bool,
) -> _Found:
    """Quantiles of the runs, a start and a block of channels at a time."""
    model, replay, first = models.model, models.calibration, present[:, field.channels]
    median = np.empty((len(starts), starts.steps + 1, first.shape[1]))
    edges, diverged = np.empty((len(levels) + 1, 2, *median.shape)), np.empty(len(starts), int)
    for k in range(len(starts)):
        start = starts[k : k + 1]
        noise = replay.disturbances(model, start, relift) if replay else None
        matrices = models.operators, models.input_matrices
        runs = rollout(model, start, *matrices, relift=relift, noise=noise)[:, 0]
        diverged[k] = np.isnan(runs[:, -1, 0]).sum()
        for part, values in field.blocks(runs):
            median[k, :, part], edges[:, :, k, :, part] = _quantiles(values, [*levels, 1])
        for level, pair in zip(levels, edges[:-1, :, k], strict=True):
            if path:
                pair[:] = _whole_paths(runs, field, median[k], pair, level)
            if replay:
                pair[:] = replay.widened(pair, median[k], level)
        median[k, 0] = edges[:, :, k, 0] = first[k]
    return edges, {"median": median, "diverged": diverged, "extrapolated": False}


def _quantiles(runs: np.ndarray, levels: list[float]) -> tuple[np.ndarray, list[Any]]:
    """The median of the surviving runs (models, ...), and the pair of edges at each level.

    NaN marks a run that has diverged, which counts as lying beyond both edges.
    """
    ranked, lost = np.sort(runs, axis=0), np.isnan(runs).sum(axis=0)  # NaN goes last
    last = len(runs) - 1 - lost

    def at(position: Any) -> np.ndarray:
        position = np.round(position, 9)
        inside = np.clip(position, 0, np.maximum(last, 0))
        places = np.array([np.floor(inside), np.ceil(inside)], int)
        below, above = np.take_along_axis(ranked, places, 0)
        value = below + (inside % 1) * (above - below)
        return np.where(position < 0, -np.inf, np.where(position > last, np.inf, value))

    tails = (len(runs) - 1) * (1 - np.array(levels)) / 2
    edges = [(at(tail - lost), at(len(runs) - 1 - tail)) for tail in tails]
    return np.where(last < 0, np.nan, at(last / 2)), edges


def _whole_paths(
    runs: np.ndarray, field: FieldView, median: np.ndarray, edges: np.ndarray, level: float
) -> np.ndarray:
    """The pointwise band, stretched about the median until it holds that share of whole runs."""
    reach, needs = edges - median, np.ones(len(runs))
    with np.errstate(divide="ignore", invalid="ignore"):
        for part, values in field.blocks(runs):
            gaps = values - median[:, part]
            stretch = gaps / np.where(gaps < 0, reach[0, :, part], reach[1, :, part])
            stretch = np.where(np.isfinite(stretch), stretch, 0)  # where the band has no width
            needs = np.maximum(needs, stretch[:, 1:].max(axis=(1, 2), initial=0))
        needs[np.isnan(runs[:, -1, 0])] = np.inf
        factor = np.quantile(needs, level, method="higher") * (1 + 1e-12)
        return np.where(np.isfinite(reach) & (reach != 0), median + factor * reach, edges)
