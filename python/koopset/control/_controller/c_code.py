"""A linear controller as C99: its tables, its signals' names and a self-test, in two templates."""

import json
import os
import re
import textwrap
from collections.abc import Iterable
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from ..._base import checks as check
from ..._core import native
from ..._io import atomic_write
from .realisation import Rows, SparseForm, weights
from .steady import stepped

_IDENTIFIER = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,39}")
_INCLUDED = ("float", "stddef", "stdint")  # a header of such a name could hide the compiler's
_ACTIVE = re.compile(r"\*(?=/)|(?<=/)\*|\?(?=\?)")  # ends or opens a comment, or begins a trigraph
_LONGEST = 120  # characters of a name
_WIDTH = 100
_MAPS = ("output", "advance", "forecast", "rest", "start", "push", "guard")
_TYPES = {
    "float64": {"real": "double", "bits": "uint64_t", "exponent": "(uint64_t)0x7ff << 52"},
    "float32": {"real": "float", "bits": "uint32_t", "exponent": "(uint32_t)0xff << 23"},
}

_LOST_AT = 9  # the sample of a recording whose readings are lost
_RECORDED, _COMPARED = 24, 400  # samples
_NOTICEABLE = 0.01  # of a response
_FREQUENCIES = np.geomspace(1e-7, np.pi, 60)  # radians a step
_LOAD = 0.2  # of an input's usual spread
_MARGIN = 16  # a target may round so many times worse than the core did in the same precision


def write_c(
    form: SparseForm, verdict: str, folder: str | os.PathLike[str], name: Any, dtype: Any
) -> tuple[Path, Path]:
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"folder must be a path, not {folder!r}")
    if not isinstance(name, str) or not _IDENTIFIER.fullmatch(name) or name.lower() in _INCLUDED:
        raise ValueError(
            f"name is {name!r}; give a C identifier of up to 40 characters that begins with a "
            "letter and is not that of a standard header, such as 'controller'"
        )
    given = np.dtype(dtype).name if dtype in (np.float32, np.float64, float) else dtype
    kind = np.dtype(check.choice(given, "dtype", tuple(_TYPES))).type
    paths = Path(folder, f"{name}.h"), Path(folder, f"{name}.c")
    if Path(folder).is_file():
        raise ValueError(f"folder is {folder}, which is a file; give a folder")
    for path in filter(Path.is_file, paths):  # someone may have written a controller.c by hand
        if (text := path.read_bytes()[:1024]).strip() and b"koopset" not in text:
            raise ValueError(
                f"{path} exists, and koopset did not write it; move it, or give another folder or "
                "name"
            )

    fields = _TYPES[given] | _tables(form, kind) | _self_test(form, kind)
    remarks = [f"Review: {_quoted(verdict)}"] if verdict else []
    if kind is np.float32 and (complaint := _complaint(form)):
        remarks.append(f"Warning: {complaint}.")
        check.notify(
            f"{complaint}; use dtype='float64', or signals and a time step of a better scale"
        )
    fields |= _header(form, kind, name, remarks)
    Path(folder).mkdir(parents=True, exist_ok=True)
    for path in paths:
        template = files(__package__).joinpath(f"controller{path.suffix}.in").read_text("ascii")
        with atomic_write(path) as file:
            file.write(Template(template).substitute(fields).encode("ascii"))
    return paths


def _quoted(text: str) -> str:
    """``text`` as one line of ASCII that means nothing to a compiler inside a comment."""
    return _ACTIVE.sub(lambda found: f"\\u{ord(found[0]):04x}", json.dumps(text))


def _header(form: SparseForm, kind: Any, name: str, remarks: list[str]) -> dict[str, Any]:
    outputs, others, inputs = (
        [_quoted(text[:_LONGEST]) for text in names]
        for names in (form.model.state_names, form.disturbance_names, form.input_names)
    )
    followed: Any = weights(form.output, form.r).any(axis=0)
    groups = {
        "measured": outputs + [f"{text}, a disturbance" for text in others],
        "reference": [
            text if used else f"{text}, which is not followed"
            for text, used in zip(outputs, followed, strict=True)
        ],
        "input": [
            f"{text}, {_range(lower, upper)}; change a sample {_range(fall, rise)}"
            for text, (lower, upper, fall, rise) in zip(inputs, form.actuators.bounds, strict=True)
        ],
    }
    lines = [
        f" *   {f'{group}[{k}]':13} {text}\n"
        for group, texts in groups.items()
        for k, text in enumerate(texts)
    ]
    for remark in remarks:
        wrapped = textwrap.fill(remark, _WIDTH - 3, break_long_words=False)
        lines.append(f" *\n{textwrap.indent(wrapped, ' * ')}\n")
    period, sample_time = "The model has no sample time. Step once for each row of its log.", ""
    if dt := form.model.dt:
        period = f"Sample time: {dt:.12g}, in the log's unit of time."
        sample_time = f"#define {name.upper()}_SAMPLE_TIME {_literal(dt, kind)}\n"
    return {
        "name": name,
        "NAME": name.upper(),
        "indent": " " * (len(name) + 24),
        "period": period,
        "sample_time": sample_time,
        "signals": "".join(lines),
        "measured": len(form.centre),
        "references": form.outputs,
        "inputs": len(inputs),
        "states": form.advance.shape[0],
        "signal_count": form.advance.shape[1],
    }


def _range(lower: float, upper: float) -> str:
    return "unbounded" if np.isinf([lower, upper]).all() else f"from {lower:.9g} to {upper:.9g}"


def _tables(form: SparseForm, kind: Any) -> dict[str, Any]:
    maps = {name: getattr(form, name).tocoo() for name in _MAPS}
    largest = float(np.finfo(kind).max)
    numbers = np.concatenate([form.centre, form.channels[:, 0], *(m.data for m in maps.values())])
    if (most := np.abs(numbers).max()) > largest:
        raise ValueError(
            f"the controller holds the number {most:.3g}, which dtype {kind.__name__!r} cannot; "
            "use 'float64', or other units"
        )
    # The bounds are rounded inwards, so they are never passed.
    exact = form.channels.clip(-largest, largest)
    channels = exact.astype(kind)
    outside = (channels - exact) * [0, 1, -1, 1, -1] < 0
    channels[outside] = np.nextafter(channels, channels[:, [0, 2, 1, 4, 3]])[outside]

    parts = {"MEASURED": len(form.centre), "REFERENCE": form.outputs, "PREVIOUS": len(channels)}
    parts |= {"EXCESS": len(channels), "STATE": form.advance.shape[0]}
    columns = ["ONE", *(f"{part}~+~{k}" for part, count in parts.items() for k in range(count))]

    def terms(rows: Rows) -> str:
        rows.eliminate_zeros()
        found = zip(rows.row, rows.col, rows.data, strict=True)
        texts = (f"{{{i},~{columns[j]},~{_literal(value, kind)}}}" for i, j, value in found)
        return _lines([", ".join(texts) or "{0, ONE, 0}"])  # C has no empty array

    return {name: terms(rows) for name, rows in maps.items()} | {
        "centre": _table(form.centre, kind),
        "channels": _table(channels, kind),
        "guards": len(form.guard_bounds),
        "guard_bounds": _table(form.guard_bounds, kind),
        "creep": _literal(form.creep, kind),
        "integrals": form.integrals,
        "clipped": _literal(form.clipped, kind),
        "index": "uint16_t" if len(columns) < 2**16 else "uint32_t",
    }


def _literal(value: Any, kind: Any) -> str:
    """The shortest text that gives a rounded number back, or an initialiser of several."""
    if isinstance(value, tuple | np.ndarray):
        return "{" + ", ".join(_literal(entry, kind) for entry in value) + "}"
    info = np.finfo(kind)
    suffix, largest = ("f", "FLT_MAX") if kind is np.float32 else ("", "DBL_MAX")
    if abs(value) >= float(info.max):
        return largest if value > 0 else f"-{largest}"
    return str(kind(value if abs(value) >= float(info.tiny) else 0)) + suffix


def _table(rows: Iterable[Any], kind: Any) -> str:
    return _lines(_literal(row, kind) for row in rows)


def _lines(items: Iterable[str]) -> str:
    """An initialiser, in which each item begins a line. A ~ is a space that does not break."""
    filled = (textwrap.fill(f"  {item},", _WIDTH, subsequent_indent="  ") + "\n" for item in items)
    return "".join(filled).replace("~", " ")


def _self_test(form: SparseForm, kind: Any) -> dict[str, Any]:
    """A run that is large enough to meet any limits, with the error that ``kind`` is allowed."""
    lower, upper, fall, rise = form.actuators.bounds.T
    room = np.minimum(upper - lower, _RECORDED * (rise - fall))
    size = np.where(np.isfinite(room) & (room > 0), room, form.actuators.spread(form.model))
    samples, inputs = _closed_run(form, native.DoubleController, size, _RECORDED)
    error = np.finfo(np.float32).eps * (np.abs(inputs).max(axis=0) + np.finfo(kind).tiny)
    with np.errstate(over="ignore"):
        single = native.SingleController(form)
        memory = single.memory(None, None)
        for t, (measured, *others, expected) in enumerate(samples):
            reading = measured * np.nan if t == _LOST_AT else measured
            if result := single.step(memory, reading, *others):
                error = np.maximum(error, np.abs(result[1] - expected))
    if kind is np.float64:  # its error is that in single precision, scaled by the ratio of the ulps
        error *= _MARGIN * np.finfo(kind).eps / np.finfo(np.float32).eps
    tolerances = _table(_MARGIN * error, kind)
    return {"samples": _table(samples, kind), "tolerances": tolerances, "lost_at": _LOST_AT}


def _complaint(form: SparseForm) -> str:
    """How single precision changes the loop on the model, or nothing if it hardly does.

    Rounded weights move the frequency response, also where no short run would show it. Rounded
    signals and sums show in a run without limits, of the size of the log's.
    """
    rounded = {name: getattr(form, name).astype(np.float32).astype(float) for name in _MAPS}
    before, after = (x.closed(stepped(form.model), x.r) for x in (form, form.replaced(**rounded)))
    if before.radius() >= 1:
        return ""  # there is no working loop to change
    if after.radius() >= 1:
        return "in single precision the loop is unstable"
    centre, size = form.channels[:, 0], form.actuators.spread(form.model)
    unlimited = np.array([[level, -np.inf, np.inf, -np.inf, np.inf] for level in centre])
    free = form.replaced(channels=unlimited, guard_bounds=form.guard_bounds[:0])
    cores = native.DoubleController, native.SingleController
    runs = [_closed_run(free, core, size, _COMPARED)[1] - centre for core in cores]
    pairs = runs, (before.response(_FREQUENCIES), after.response(_FREQUENCIES))
    change = max(np.abs(other - exact).max() / (np.abs(exact).max() or 1) for exact, other in pairs)
    if change < _NOTICEABLE:
        return ""
    return f"single precision changes the loop's response by {change:.0%}"


def _closed_run(
    form: SparseForm, precision: Any, size: np.ndarray, steps: int
) -> tuple[list[Any], np.ndarray]:
    """On the model, where each set point and disturbance jumps so as to move the input by ``size``.

    The actuator applies a little more or less than it is asked to. Returns each step's arguments
    and result, and the results alone.
    """
    core, plant = precision(form), stepped(form.model)
    chosen, centre = form.chosen, form.channels[:, 0]
    kicks = np.abs(weights(form.output, form.r, form.d) / size[:, None]).max(axis=0)
    moves, pushes = np.split(1 / np.where(kicks > 0, kicks, np.inf), [form.outputs])
    x, u, memory, rows = np.zeros(plant.order), np.zeros(len(chosen)), core.memory(None, None), []
    for t in range(steps):
        level = (0, 1, -0.5, 0.1)[4 * t // steps]
        u[~chosen] = level * _LOAD * pushes
        measured = np.append(plant.c @ x, u[~chosen]) + form.centre
        others = level * moves + form.centre[: form.outputs], u[chosen] + centre
        asked = core.step(memory, measured * np.nan if t == _LOST_AT else measured, *others)[1]
        rows.append((measured, *others, asked))
        u[chosen] = asked - centre + _LOAD**2 * size * np.sin(t)
        x = plant.a @ x + plant.b @ u
    return rows, np.array([row[-1] for row in rows], dtype=float)
