"""Finds readings that no plant gave: error codes, spikes, a frozen sensor and a held one.

Each test is made to spare what a plant can do, such as a step, a pulse, saturation, rest, coarse
quantisation or heavy-tailed shocks. The thresholds were set on those, in tests/fitting.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._base.records import storable
from .._core import native
from .._data.runs import Data, Run

_LEAST_ROWS = 50
_FENCE = 6  # interquartile ranges beyond the quartiles, outside which a reading is suspect
_LONGEST_BURST = 5  # of wild readings that differ. One repeated code may last any time.
_CODE_IN_INPUT = 20  # times the input's usual reach
_CAUSE_ROWS = 250  # before a wild reading, in which a wild input would explain it
_NEIGHBOURS, _INPUT_LAGS = 4, 16  # from which a reading is interpolated
_SPIKE = 6  # times the 95th percentile of the interpolation's errors: 12 σ of Gaussian ones
_HARMLESS = 0.02  # a spike of so many standard deviations of the signal
_LEFT_OF_SPIKE = 0.1  # the share of the errors about a spike that mending it may leave
_MOST_SPIKES = 1000
_SHORTEST_FREEZE, _SURROUNDINGS = 8, 24  # rows
_CHANCE_OF_FREEZE = 1e-10  # that a live sensor repeats itself so often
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


def screened(data: Data) -> tuple[Data, tuple[Flaw, ...]]:
    """The data with NaN for each flawed reading, and what was found.

    An error code in an input is replaced by interpolation, since no model can run without one.
    """
    lengths = np.array([len(run.states) for run in data.runs])
    if np.median(lengths) < _LEAST_ROWS:
        return data, ()
    outputs = [
        _joined(parts, lengths) for parts in zip(*(r.states.T for r in data.runs), strict=True)
    ]
    inputs = [
        _joined(parts, lengths) for parts in zip(*(r.inputs.T for r in data.runs), strict=True)
    ]
    names = [
        *(data.state_names or (f"x{k}" for k in range(len(outputs)))),
        *(data.input_names or (f"u{k}" for k in range(len(inputs)))),
    ]
    firsts, flaws = np.cumsum(lengths + 1) - lengths - 1, []
    for kind, channel, rows in _flawed_rows(outputs, inputs):
        if len(rows):
            parts = np.split(rows, np.flatnonzero(np.diff(rows) > 1)[:_NAMED] + 1)[:_NAMED]
            runs = np.searchsorted(firsts, [part[0] for part in parts], side="right") - 1
            stretches = tuple(
                (int(run), int(part[0] - firsts[run]), int(part[-1] - firsts[run]))
                for run, part in zip(runs, parts, strict=True)
            )
            flaws.append(Flaw(kind, names[channel], len(rows), stretches, len(lengths)))
    if not flaws:
        return data, ()
    table = np.column_stack([*outputs, *inputs])
    kept = [
        Run(
            table[k : k + len(r.states), : len(outputs)],
            table[k : k + len(r.inputs), len(outputs) :],
        )
        for r, k in zip(data.runs, firsts, strict=True)
    ]
    return replace(data, runs=kept), tuple(flaws)


def _joined(parts: tuple[np.ndarray, ...], lengths: np.ndarray) -> np.ndarray:
    """One channel of all runs, with a NaN after each."""
    joined, first = np.full(lengths.sum() + len(lengths), np.nan), 0
    for part, length in zip(parts, lengths, strict=True):
        joined[first : first + len(part)] = part
        first += length + 1
    return joined


def _flawed_rows(
    outputs: list[np.ndarray], inputs: list[np.ndarray]
) -> Iterator[tuple[str, int, np.ndarray]]:
    """Kind, channel and rows. It mends them as it goes, or they would blind the next test."""
    wild = {
        k: _wild(y, inputs) for k, y in enumerate(outputs) if np.isfinite(y).sum() >= _LEAST_ROWS
    }
    for channel, rows in wild.items():
        outputs[channel][rows] = np.nan
    for channel, values in enumerate(inputs, len(outputs)):
        # A true pulse would show in some output. So time runs backwards here, from effect to cause.
        rows = _wild(values[::-1], [outputs[k][::-1] for k in wild], _CODE_IN_INPUT)
        values[rows := len(values) - 1 - rows[::-1]] = np.nan
        known = np.flatnonzero(np.isfinite(values))
        values[rows] = np.interp(rows, known, values[known])
        yield "spike", channel, rows
    for channel, rows in wild.items():
        values = outputs[channel]
        values[held := _held(values, inputs)] = np.nan
        values[frozen := _frozen(values)] = np.nan
        values[spikes := _spikes(values, inputs)] = np.nan
        yield "spike", channel, np.union1d(rows, spikes)
        yield from (("frozen", channel, frozen), ("held", channel, held))


def _stretches(marks: np.ndarray) -> np.ndarray:
    """A row [first, end] for each stretch of True."""
    return np.flatnonzero(np.diff(marks, prepend=False, append=False)).reshape(-1, 2)


def _rows(stretches: list[range]) -> np.ndarray:
    return np.concatenate([np.arange(0), *(np.arange(s.start, s.stop) for s in stretches)])


def _far(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Which values are beyond the fence, each one's distance from the median, and the fence's."""
    read = values[np.isfinite(values)]
    low, middle, high = np.quantile(read[:: len(read) // _SAMPLE + 1], [0.25, 0.5, 0.75])
    distances, fence = np.abs(values - middle), (_FENCE + 0.5) * (high - low)
    return distances > fence, distances, fence


def _wild(values: np.ndarray, inputs: list[np.ndarray], margin: float = 2) -> np.ndarray:
    """Readings ``margin`` times as far out as all others, which no wild input could cause."""
    read = np.flatnonzero(np.isfinite(values))
    far, distances, fence = _far(values[read])
    if not (fence and far.any()):
        return read[:0]
    causes = np.zeros(len(values), dtype=bool)
    for drive in inputs:
        causes |= _far(drive)[0]
    bulk, found = distances[~far].max(), []
    for first, end in _stretches(far):
        repeated = np.ptp(values[read[first:end]]) == 0
        # With nothing before it, a transient that dies at once looks just like a spike.
        brief = end - first <= _LONGEST_BURST and first > 0
        apart = distances[first:end].min() > (margin if first else 10 * margin) * bulk
        caused = causes[max(read[first] - _CAUSE_ROWS, 0) : read[first] + 1].any()
        # A logger that fails writes its code into every channel, all in the same rows.
        rows = read[first:end]
        if any((drive[rows] == values[rows]).all() for drive in inputs):
            caused &= distances[first] < _CODE_IN_INPUT * bulk or not bulk
        if (repeated or brief) and apart and not caused:
            found.append(range(first, end))
    return read[_rows(found)]


def _held(values: np.ndarray, inputs: list[np.ndarray]) -> np.ndarray:
    """The repeats of a sensor that is read at a steady lower rate."""
    changes = np.flatnonzero(np.abs(np.diff(values)) > 0) + 1
    if not _LEAST_ROWS // 2 < len(changes) < 0.7 * len(values):
        return changes[:0]
    waits = np.diff(changes)
    period = np.median(waits)
    # Its clock need not be a multiple of the log's. A quantised signal keeps no such time.
    steady = (
        period > 1 and max(np.mean(np.isin(waits, (period, period + k))) for k in (-1, 1)) > 0.95
    )
    steady |= period > 1 and np.gcd.reduce(waits) == period
    for drive in inputs if steady else ():  # a plant that just follows an input is no slow sensor
        moves = np.flatnonzero(np.abs(np.diff(drive)) > 0)
        steady &= len(moves) < 2 or abs(np.median(np.diff(moves)) - period) > 0.5
    return np.flatnonzero(np.diff(values) == 0) + 1 if steady else changes[:0]


def _frozen(values: np.ndarray) -> np.ndarray:
    """Repeats of one value, by a sensor that is restless before or after them."""
    read = np.flatnonzero(np.isfinite(values))
    steps, found = np.diff(values[read]), []
    stretches = _stretches(steps == 0)
    extremes = values[read].min(), values[read].max()
    for first, end in stretches[np.diff(stretches)[:, 0] >= _SHORTEST_FREEZE]:
        before, after = (
            steps[max(first - _SURROUNDINGS, 0) : first],
            steps[end : end + _SURROUNDINGS],
        )
        around = np.r_[before, after]
        repeats = (np.sum(around == 0) + 1) / (len(around) + 2)
        if len(before) < _SURROUNDINGS // 2 or repeats > 0.7:
            continue
        if (end - first) * np.log(repeats) > np.log(_CHANCE_OF_FREEZE):
            continue
        moving = around[around != 0]
        usual = np.quantile(np.abs(moving), 0.9)
        if values[read[first]] in extremes and abs(before[-1]) < 4 * usual:
            continue  # it has run into a limit
        # Friction stops a plant too, but that stops no noise, and the plant does not jump back.
        noisy = np.mean(moving[1:] * moving[:-1] < 0) > 0.3
        if noisy or (len(after) > 1 and abs(after[0]) > 4 * np.abs(after[1:4]).max() > 0):
            found.append(range(first + (abs(before[-1]) < 4 * usual), end + 1))
    return read[_rows(found)]


def _spikes(values: np.ndarray, inputs: list[np.ndarray]) -> np.ndarray:
    """Single readings that their neighbours and the inputs contradict.

    A regression interpolates each reading from both sides. A spike of size s at t adds s times the
    regression's own filter to its errors about t. A shock to the plant leaves another pattern.
    """
    taps = np.r_[-_NEIGHBOURS : _NEIGHBOURS + 1]
    lags = np.arange(-_NEIGHBOURS, _INPUT_LAGS + 1)
    with np.errstate(invalid="ignore"):
        signals = [(s - np.nanmean(s)) / (np.nanstd(s) or 1) for s in (values, *inputs)]
    reaches = [taps, *[lags] * len(inputs)]
    rows = np.arange(_INPUT_LAGS, len(values) - _NEIGHBOURS)
    rows = rows[:: len(rows) // _SAMPLE + 1, None]
    table = np.hstack([*(s[rows - k] for s, k in zip(signals, reaches, strict=True)), 1 + 0 * rows])
    table = table[np.isfinite(table).all(axis=1)]
    if len(table) < 5 * table.shape[1]:
        return np.arange(0)
    kept, others = np.ones(len(table), dtype=bool), np.arange(table.shape[1]) != _NEIGHBOURS
    weights = np.ones(table.shape[1])
    for _ in range(3):  # each time without the rows about the worst errors
        gram = table[kept].T @ table[kept]
        gram += 1e-12 * len(table) * np.eye(len(gram))
        weights[others] = -native.solve_normal(gram[others][:, others], gram[~others][:, others])[0]
        sizes = np.abs(table @ weights)
        limit = max(_SPIKE * np.quantile(sizes, 0.95), _HARMLESS)
        kept = np.convolve(sizes > limit / 2, np.ones(len(taps)), "same") == 0
        if kept.all():
            break
    errors, filters = (
        np.full(len(values), weights[-1]),
        np.split(weights, np.cumsum(list(map(len, reaches)))),
    )
    for signal, coefficients in zip(signals, filters, strict=False):
        errors += np.convolve(signal, coefficients)[_NEIGHBOURS : _NEIGHBOURS + len(values)]
    errors[:_INPUT_LAGS] = errors[-_NEIGHBOURS:] = np.nan
    suspects, pattern, found = np.flatnonzero(np.abs(errors) > limit), filters[0], []
    for row in suspects[np.argsort(-np.abs(errors[suspects]))][:_MOST_SPIKES]:
        about = errors[row + taps]
        left = about - pattern * (about @ pattern) / (pattern @ pattern)
        noise = len(taps) * (limit / _SPIKE) ** 2
        if abs(errors[row]) > limit and left @ left < min(
            _LEFT_OF_SPIKE * about @ about, 9 * noise
        ):
            errors[row + taps] = left
            found.append(row)
    codes, counts = np.unique(values[found], return_counts=True)
    for code in codes[counts > 2]:  # an error code also comes in bursts, which hide each other
        if (same := np.flatnonzero(values == code)).size < 4 * counts[codes == code]:
            found.extend(same)
    return np.unique(np.array(found, dtype=np.int64))
