"""LabVIEW's .lvm and .tdms files, in which each channel and segment has its own time."""

import io
import re
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from .._base import checks as check
from .arrays import Budget, parsing
from .cells import is_time_name
from .columns import Column

_SPECIAL = re.compile(r"^\*\*\*Start_Special.*?^\*\*\*End_Special", re.M | re.S)
_TAG = re.compile(r"\*|(?!nan|inf)[a-z]", re.I)
_WAVEFORM = re.compile(rb"(?<=[\0\x0c\x0d\x0f])wf_(increment|start_time|start_offset)")
_SECOND = np.timedelta64(1, "s")
_UNSET = np.datetime64("1905-01-01")  # LabVIEW counts from 1904


def _number(cell: str, where: str = "its header") -> float:
    try:
        return float(cell.strip().replace(",", ".") or "nan")
    except ValueError:
        raise ValueError(f"{where}: {cell[:40]!r} is not a number; mend it") from None


class Burst(NamedTuple):
    """A part of a waveform that was written with a start and a step of its own."""

    start: float
    step: float
    size: int


def _times(bursts: list[Burst]) -> Column:
    """A burst goes on with the run if it begins when it is due, or only repeats the last start."""
    times, runs = list[np.ndarray](), list[int]()
    for k, (start, step, size) in enumerate(bursts):
        last = bursts[k - 1]
        slack = step / 2 + last.size * min(5e-7, step / 200)  # a step may have only six decimals
        due = start == last.start or abs(start - last.start - step * last.size) <= slack
        goes_on = k > 0 and due and step == last.step
        times.append((times[-1][-1] + step if goes_on else start) + step * np.arange(size))
        runs.append(size + (runs.pop() if goes_on or (k and size == 1) else 0))
    lengths = tuple(runs) if len(runs) > 1 else ()
    return Column(np.concatenate(times), "", "s", "time", runs=lengths)


class Segment(NamedTuple):
    """A part of an .lvm file. Its header has a row for each setting, with a cell a channel."""

    header: dict[str, list[str]]
    rows: dict[int, list[str]]  # by line

    def setting(self, tag: str, i: int) -> str:
        row = self.header.get(tag, [])
        return "".join(row[i : i + 1]).strip() or "".join(row[1:2]).strip()

    def grid(self, i: int) -> tuple[float, float]:
        return _number(self.setting("X0", i) or "0"), _number(self.setting("Delta_X", i) or "1")

    def stamp(self, i: int) -> np.datetime64:
        text = f"{self.setting('Date', i)}T{self.setting('Time', i)}".replace(",", ".")
        found = re.match(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{1,6})?", text.replace("/", "-"))
        return np.datetime64(found[0] if found else "2000", "us")

    def filled(self, i: int) -> np.ndarray:
        return np.array([i < len(row) and bool(row[i].strip()) for row in self.rows.values()])

    def numbers(self, i: int) -> np.ndarray:
        cells = ((line, row[i] if i < len(row) else "") for line, row in self.rows.items())
        return np.array([_number(cell, f"line {line}") for line, cell in cells])


def _segments(text: str) -> list[Segment]:
    separator = "," if text.startswith("LabVIEW Measurement,") else "\t"
    text = _SPECIAL.sub(lambda block: "\n" * block[0].count("\n") + "*", text)
    segments, header, fresh = list[Segment](), {}, True
    for number, line in enumerate(text.split("\n"), 1):
        row = line.split(separator)
        if _TAG.match(line):
            header[row[0]], fresh = row, fresh or line[0] != "*"
        elif "".join(row).strip() and "X_Value" in header:
            segments += [Segment(dict(header), {})] if fresh else []
            segments[-1].rows[number], fresh = row, False
    if not segments:
        raise ValueError("is a LabVIEW file with no data under a row of names (X_Value)")
    return segments


def parse_lvm(utf8: bytes) -> dict[str, Any]:
    """LabVIEW's text. Each channel of each segment has its own X0, Delta_X, date and time."""
    segments = _segments(re.sub(r"\r+\n?", "\n", utf8.decode()))
    top, channels = segments[0], dict[str, list[Any]]()
    for segment in segments:
        names = [name.strip() for name in segment.header["X_Value"]]
        one_rate = len({segment.grid(i)[1] for i in range(1, len(names))}) == 1
        for i, name in enumerate(names):
            if name == "X_Value":  # the time of the next channel, and of those on its grid
                first, column = i + 1, segment.numbers(i)
            if name in ("X_Value", "Comment", "") or np.isnan(values := segment.numbers(i)).all():
                continue
            (start, step), alike = segment.grid(i), segment.grid(i) == segment.grid(first)
            listed = alike and not np.isnan(column).all()
            # A channel with fewer samples than the others ends each block in empty cells.
            filled = segment.filled(i) | (segment.filled(first - 1) if listed else one_rate)
            values, x = values[filled], column[filled]
            if (start := x[0] if listed else start) == top.grid(1)[0]:  # only the date tells
                start += (segment.stamp(first if listed else i) - top.stamp(1)) / _SECOND
            burst, unit = Burst(start, step, len(values)), segment.setting("Y_Unit_Label", i)
            part = burst, x + (start - x[0]) if listed else None, values, unit
            channels.setdefault(f"{name} ({i})" if name in names[:i] else name, []).append(part)
    fields: dict[str, Any] = {}
    for name, parts in channels.items():
        bursts, columns, pieces, units = zip(*parts, strict=True)
        times = _times(list(bursts))
        times.unit = top.setting("X_Unit_Label", 1) or "s"
        if all(x is not None for x in columns):
            times.cells = np.concatenate(columns)
        if not fields or top.setting("X_Columns", 1) == "Multi":
            fields[f"X_Value {len(fields)}" if fields else "X_Value"] = times
        fields[name] = Column(np.concatenate(pieces), unit=units[0], times=times)
    return fields


def _bursts(channel: Any, file: io.BytesIO, origin: np.datetime64) -> list[Burst]:
    renamed = [(key, value) for key, value in channel.properties.items() if key[:1] == "\1"]
    written = sorted(((int(key[2:], 16), key[1], value) for key, value in renamed), reverse=True)
    changes = len({letter for _, letter, _ in written}) < len(written)
    now, bursts = dict[str, Any](t=origin, o=0.0, i=np.nan), list[Burst]()
    for chunk in channel.data_chunks() if changes else [channel]:
        size = len(chunk)
        while written and (not changes or written[-1][0] < file.tell()):
            _, letter, now[letter] = written.pop()
        bursts.append(Burst(max((now["t"] - origin) / _SECOND, 0) + now["o"], now["i"], size))
    merged = [(key, sum(b.size for b in same)) for key, same in groupby(bursts, lambda b: b[:2])]
    return [Burst(start, step, size) for (start, step), size in merged if size and step > 0]


def parse_tdms(raw: bytes) -> dict[str, Any]:
    """LabVIEW's binary logs. A waveform's time is in its properties.

    npTDMS keeps only the last value of a property. So each is first renamed, in as many bytes,
    after its place in the file, and then holds for the data that follow that place.
    """

    def renamed(found: re.Match[bytes]) -> bytes:
        letter = found[1].removeprefix(b"start_")[:1]
        return b"\1" + letter + b"%0*x" % (len(found[0]) - 2, found.start())

    nptdms, groups = check.optional("nptdms", "files"), dict[str, Any]()
    file = io.BytesIO(_WAVEFORM.sub(renamed, raw))
    with parsing("a TDMS file"), nptdms.TdmsFile.open(file) as log:
        channels = [channel for group in log.groups() for channel in group.channels()]
        Budget(raw).spend(sum(16 * len(channel) for channel in channels))
        starts = [v for c in channels for key, v in c.properties.items() if key[:2] == "\1t"]
        origin = min([t for t in starts if t > _UNSET] or [_UNSET])
        for group in log.groups():
            fields = groups[group.name] = {}
            clocked = {len(channel) for channel in group.channels() if is_time_name(channel.name)}
            for channel in group.channels():
                values, unit = channel[:], str(channel.properties.get("unit_string", ""))
                bursts = [] if len(values) in clocked else _bursts(channel, file, origin)
                signal = Column(values, unit=unit, times=_times(bursts) if bursts else None)
                fields[channel.name] = list(values) if values.dtype == object else signal
    return groups
