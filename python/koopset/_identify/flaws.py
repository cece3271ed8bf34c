"""Finds readings that no plant gave: error codes, spikes, a frozen sensor and a held one.

Each test is made to spare what a plant can do, such as a step, a pulse, saturation, rest, coarse
quantisation or heavy-tailed shocks. The thresholds were set on those, in tests/fitting.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._base import checks as check
from .._base.records import storable
from .._data.runs import Data, Run

_LEAST_ROWS = 50
_FENCE = 6  # interquartile ranges beyond the quartiles, outside which a reading is suspect
_LONGEST_BURST = 5  # of wild readings that differ. One repeated code may last any time.
_CODE_IN_OUTPUT, _CODE_IN_INPUT = 2, 20  # times the channel's usual reach
_CAUSE_ROWS = 250  # before a wild reading, in which a wild input would explain it
_NEIGHBOURS, _INPUT_LAGS = 4, 16  # from which a reading is interpolated
_SPIKE = 6  # times the 95th percentile of the interpolation's errors: 12 σ of Gaussian ones
_HARMLESS = 0.02  # a spike of so many standard deviations of the signal
_LEFT_OF_SPIKE = 0.1  # the share of the errors about a spike that mending it may leave
_MOST_SPIKES = 1000
_SHORTEST_FREEZE, _SURROUNDINGS = 8, 24  # rows
_CHANCE_OF_FREEZE = 1e-10  # that a live sensor repeats itself so often
_JUMP = 4  # times the steps about it
_SAMPLE = 2**14  # rows, for a quantile or a regression
_NAMED = 6  # stretches in a message

_WORDS = {
    "spike": "has spikes or error codes",
    "frozen": "is frozen at one value",
    "held": "is read more slowly than it is logged, and repeats its last value",
}


@storable("flaw")
@dataclass(frozen=True)
class Flaw:
    kind: str  # a key of _WORDS
    channel: str
    count: int  # of readings
    stretches: tuple[tuple[int, int, int], ...]  # the first few, as run, first row and last row
    runs: int  # in the log

    def __str__(self) -> str:
        places = []
        for run, first, last in self.stretches:
            rows = str(first) if first == last else f"{first} to {last}"
            places.append(rows if self.runs == 1 else f"{rows} of run {run}")
        if self.count > sum(last - first + 1 for _, first, last in self.stretches):
            places.append("...")
        return (
            f"{self.channel} {_WORDS[self.kind]} in rows {', '.join(places)}, so {self.count} "
            "readings were left out"
        )


def screened(data: Data, wanted: bool = True) -> tuple[Data, tuple[Flaw, ...]]:
    """The data with NaN for each flawed reading, and what was found, of which it warns.

    An error code in an input is replaced by interpolation, since no model can run without one.
    """
    lengths = np.array([len(run.states) for run in data.runs])
    if not wanted or np.median(lengths) < _LEAST_ROWS:
        return data, ()
    # A row for each channel, with the runs end to end and a NaN after each.
    firsts, runs = np.cumsum(lengths + 1) - lengths - 1, []
    outputs, inputs = (
        np.full((part.shape[1], sum(lengths + 1)), np.nan)
        for part in (data.runs[0].states, data.runs[0].inputs)
    )
    for run, first in zip(data.runs, firsts, strict=True):
        x, u = outputs.T[first:][: len(run.states)], inputs.T[first:][: len(run.inputs)]
        x[:], u[:] = run.states, run.inputs
        runs.append(Run(x, u))
    names = [
        *(data.state_names or (f"x{k}" for k in range(len(outputs)))),
        *(data.input_names or (f"u{k}" for k in range(len(inputs)))),
    ]
    flaws = []
    for kind, channel, marks in _mended(outputs, inputs):
        stretches = []
        for first, end in _stretches(marks)[:_NAMED].tolist():
            k = int(np.searchsorted(firsts, first, side="right")) - 1
            stretches.append((k, first - int(firsts[k]), end - 1 - int(firsts[k])))
        if stretches:
            flaws.append(Flaw(kind, names[channel], int(marks.sum()), tuple(stretches), len(runs)))
            check.notify(f"{flaws[-1]}; if they are real, fit with screen=False")
    return replace(data, runs=runs) if flaws else data, tuple(flaws)


def _mended(outputs: np.ndarray, inputs: np.ndarray) -> Iterator[tuple[str, int, np.ndarray]]:
    """Kind, channel and marks. It mends each flaw at once, which would blind the next test."""
    read = np.flatnonzero(np.isfinite(outputs).sum(axis=1) >= _LEAST_ROWS).tolist()
    wild = np.zeros(outputs.shape, dtype=bool)
    for channel in read:
        wild[channel] = _wild(outputs[channel], inputs, _CODE_IN_OUTPUT)
    outputs[wild] = np.nan
    for channel, values in enumerate(inputs, len(outputs)):
        # A true pulse would show in some output. So time runs backwards here, from effect to cause.
        values[codes := _wild(values[::-1], outputs[read, ::-1], _CODE_IN_INPUT)[::-1]] = np.nan
        known = np.flatnonzero(np.isfinite(values))
        values[codes] = np.interp(np.flatnonzero(codes), known, values[known])
        yield "spike", channel, codes
    for channel in read:
        values = outputs[channel]
        values[held := _held(values, inputs)] = np.nan
        values[frozen := _frozen(values)] = np.nan
        values[spikes := _spikes(values, inputs)] = np.nan
        yield "spike", channel, wild[channel] | spikes
        yield "frozen", channel, frozen
        yield "held", channel, held


def _stretches(marks: np.ndarray) -> np.ndarray:
    """A row [first, end] for each stretch of True."""
    return np.flatnonzero(np.diff(marks, prepend=False, append=False)).reshape(-1, 2)


def _far(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Which values are beyond the fence, each one's distance from the median, and the fence's."""
    read = values[np.isfinite(values)]
    low, middle, high = np.quantile(read[:: len(read) // _SAMPLE + 1], [0.25, 0.5, 0.75])
    distances, fence = np.abs(values - middle), (_FENCE + 0.5) * (high - low)
    return distances > fence, distances, fence


def _wild(values: np.ndarray, causes: np.ndarray, margin: float) -> np.ndarray:
    """Readings ``margin`` times as far out as all others, which no wild cause could explain."""
    read, found = np.flatnonzero(np.isfinite(values)), np.zeros(len(values), dtype=bool)
    far, distances, fence = _far(values[read])
    if not (fence and far.any()):
        return found
    bulk, explained = distances[~far].max(), found.copy()
    for cause in causes:
        explained |= _far(cause)[0]
    for first, end in _stretches(far):
        rows = read[first:end]
        # With nothing before it, a transient that dies at once looks just like a spike.
        brief = end - first <= _LONGEST_BURST and first > 0
        apart = distances[first:end].min() > (margin if first else 10 * margin) * bulk
        caused = explained[max(rows[0] - _CAUSE_ROWS, 0) : rows[0] + 1].any()
        # A logger that fails writes its code into every channel, all in the same rows.
        if (causes[:, rows] == values[rows]).all(axis=1).any():
            caused &= distances[first] < _CODE_IN_INPUT * bulk
        found[rows] = (brief or np.ptp(values[rows]) == 0) and apart and not caused
    return found


def _held(values: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """The repeats of a sensor that is read at a steady lower rate."""
    repeats, waits = np.diff(values, prepend=np.nan) == 0, _waits(values)
    if not _LEAST_ROWS // 2 <= len(waits) < 0.7 * len(values):
        return np.zeros_like(repeats)
    # Its clock need not be a multiple of the log's. A quantised signal keeps no such time.
    period = np.median(waits)
    steady = max(np.isin(waits, (period, period + k)).mean() for k in (-1, 1)) > 0.95
    steady = period > 1 and (steady or np.gcd.reduce(waits) == period)
    # A plant that just follows an input is no slow sensor.
    follows = (len(each) and abs(np.median(each) - period) <= 0.5 for each in map(_waits, inputs))
    return repeats & (steady and not any(follows))


def _waits(values: np.ndarray) -> np.ndarray:
    """The rows from each change to the next."""
    return np.diff(np.flatnonzero(np.abs(np.diff(values)) > 0))


def _frozen(values: np.ndarray) -> np.ndarray:
    """Repeats of one value, by a sensor that is restless before or after them."""
    read, found = np.flatnonzero(np.isfinite(values)), np.zeros(len(values), dtype=bool)
    steps, limits = np.diff(values[read]), (np.nanmin(values), np.nanmax(values))
    stretches = _stretches(steps == 0)
    for first, end in stretches[np.diff(stretches)[:, 0] >= _SHORTEST_FREEZE]:
        before, after = steps[:first][-_SURROUNDINGS:], steps[end:][:_SURROUNDINGS]
        around = np.r_[before, after]
        repeats = (np.sum(around == 0) + 1) / (len(around) + 2)  # the chance of one, nearby
        unlikely = repeats <= 0.7 and repeats ** (end - first) < _CHANCE_OF_FREEZE
        if len(before) < _SURROUNDINGS // 2 or not unlikely:
            continue
        moving = around[around != 0]
        arrives = abs(before[-1]) < _JUMP * np.quantile(np.abs(moving), 0.9)  # and does not jump
        if arrives and values[read[first]] in limits:
            continue
        # Friction stops a plant too, but that stops no noise, and the plant does not jump back.
        noisy = np.mean(moving[1:] * moving[:-1] < 0) > 0.3
        if noisy or (len(after) > 1 and abs(after[0]) > _JUMP * np.abs(after[1:4]).max() > 0):
            found[read[first + arrives : end + 1]] = True
    return found


def _spikes(values: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Single readings that their neighbours and the inputs contradict.

    A regression interpolates each reading from both sides. A spike of size s at t adds s times the
    regression's own filter to its errors about t. A shock to the plant leaves another pattern.
    """
    found = np.zeros(len(values), dtype=bool)
    y, *drives = ((s - np.nanmean(s)) / (np.nanstd(s) or 1) for s in (values, *inputs))
    # Row t of each holds the signal's lags from −_NEIGHBOURS on, about the reading _INPUT_LAGS + t.
    own, *lags = (
        sliding_window_view(s, _INPUT_LAGS + _NEIGHBOURS + 1)[:, ::-1] for s in (y, *drives)
    )
    taps = np.r_[-_NEIGHBOURS : _NEIGHBOURS + 1]
    parts = [own[:, : len(taps)], *lags, np.ones((len(own), 1))]
    table = np.hstack([part[:: len(own) // _SAMPLE + 1] for part in parts])
    table = table[np.isfinite(table).all(axis=1)]
    if len(table) < 5 * table.shape[1]:
        return found
    kept = table
    for _ in range(3):  # each time without the rows about the worst errors
        gram = kept.T @ kept + 1e-12 * len(table) * np.eye(table.shape[1])
        weights = np.linalg.inv(gram)[_NEIGHBOURS]  # a row of it regresses one column on the rest
        weights /= weights[_NEIGHBOURS]
        sizes = np.abs(table @ weights)
        limit = max(_SPIKE * np.quantile(sizes, 0.95), _HARMLESS)
        kept = table[np.convolve(sizes > limit / 2, np.ones(len(taps)), "same") == 0]
        if len(kept) == len(table):
            break
    filters = np.split(weights, np.cumsum([part.shape[1] for part in parts[:-1]]))
    errors = np.full(len(values), np.nan)
    errors[_INPUT_LAGS:-_NEIGHBOURS] = sum(map(np.matmul, parts, filters))
    suspects, pattern = np.flatnonzero(np.abs(errors) > limit), filters[0]
    noise = len(taps) * (3 * limit / _SPIKE) ** 2  # what the errors about a mended one may sum to
    for row in suspects[np.argsort(-np.abs(errors[suspects]))][:_MOST_SPIKES]:
        about = errors[row + taps]
        left = about - pattern * (about @ pattern) / (pattern @ pattern)
        if abs(errors[row]) > limit and left @ left < min(_LEFT_OF_SPIKE * about @ about, noise):
            errors[row + taps], found[row] = left, True
    # An error code also comes in bursts, which hide each other.
    for code, count in zip(*np.unique(values[found], return_counts=True), strict=True):
        if count > 2 and (values == code).sum() < 4 * count:
            found |= values == code
    return found
