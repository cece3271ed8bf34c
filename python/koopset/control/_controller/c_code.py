"""A linear controller as C99: its tables, and its names as comments, in two fixed templates."""

import json
import os
import re
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from ..._base import checks as check
from ..._io import atomic_write
from . import rounding
from .exports import Description
from .realisation import Rows, SparseForm

_IDENTIFIER = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,39}")
_INCLUDED = ("float", "stddef", "stdint")  # a header of such a name could hide the compiler's
_ACTIVE = re.compile(r"\*(?=/)|(?<=/)\*|\?(?=\?)")  # ends or opens a comment, or begins a trigraph
_LONGEST = 120  # characters of a name
_WIDTH = 100
_MAPS = ("output", "advance", "forecast", "rest", "start", "push", "guard")


@dataclass(frozen=True)
class _Precision:
    kind: Any
    real: str
    suffix: str
    largest: str
    bits: str
    exponent: str

    def literal(self, value: float) -> str:
        """The shortest text that gives the rounded value back."""
        info = np.finfo(self.kind)
        if abs(value) >= float(info.max):
            return self.largest if value > 0 else f"-{self.largest}"
        return str(self.kind(value if abs(value) >= float(info.tiny) else 0)) + self.suffix

    def row(self, values: Iterable[float]) -> str:
        return "{" + ", ".join(map(self.literal, values)) + "}"


_PRECISIONS = {
    "float64": _Precision(np.float64, "double", "", "DBL_MAX", "uint64_t", "(uint64_t)0x7ff << 52"),
    "float32": _Precision(np.float32, "float", "f", "FLT_MAX", "uint32_t", "(uint32_t)0xff << 23"),
}


def write(
    controller: Description, folder: str | os.PathLike[str], name: Any, dtype: Any
) -> tuple[Path, Path]:
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"folder must be a path, not {folder!r}")
    if not isinstance(name, str) or not _IDENTIFIER.fullmatch(name) or name.lower() in _INCLUDED:
        raise ValueError(
            f"name is {name!r}; give a C identifier of up to 40 characters that begins with a "
            "letter and is not that of a standard header, such as 'controller'"
        )
    given = np.dtype(dtype).name if dtype in (np.float32, np.float64, float) else dtype
    precision = _PRECISIONS[check.choice(given, "dtype", tuple(_PRECISIONS))]
    paths = Path(folder, f"{name}.h"), Path(folder, f"{name}.c")
    for path in paths:
        _guard(path)

    rounded = rounding.rounded(controller.realisation, precision.kind)
    complaint = rounding.complaint(controller, rounded) if precision.kind is np.float32 else ""
    if complaint:
        check.notify(
            f"{complaint}; use dtype='float64', or signals and a time step of a better scale"
        )
    fields = {"name": name, "NAME": name.upper(), "indent": " " * (len(name) + 24)}
    fields |= _header(controller, precision, name.upper(), complaint) | _tables(rounded, precision)
    fields |= _self_test(rounding.recorded_run(controller, rounded, precision.kind), precision)
    Path(folder).mkdir(parents=True, exist_ok=True)
    for path in paths:
        template = files(__package__).joinpath(f"controller{path.suffix}.in").read_text("ascii")
        with atomic_write(path) as file:
            file.write(Template(template).substitute(fields).encode("ascii"))
    return paths


def _guard(path: Path) -> None:
    """``controller.c`` is a likely name for code that someone wrote by hand."""
    if path.parent.exists() and not path.parent.is_dir():
        raise ValueError(f"folder is {path.parent}, which is a file; give a folder")
    if path.is_file() and (text := path.read_bytes()[:1024]).strip() and b"koopset" not in text:
        raise ValueError(
            f"{path} exists, and koopset did not write it; move it, or give another folder or name"
        )


def _quoted(text: str) -> str:
    """``text`` as one line of ASCII that means nothing to a compiler inside a comment."""
    return _ACTIVE.sub(lambda found: f"\\u{ord(found[0]):04x}", json.dumps(text))


def _header(
    controller: Description, precision: _Precision, prefix: str, complaint: str
) -> dict[str, Any]:
    model, form = controller.model, controller.realisation
    outputs = [_quoted(name[:_LONGEST]) for name in model.state_names]
    others = [f"{_quoted(name[:_LONGEST])}, a disturbance" for name in controller.disturbance_names]
    inputs = [
        f"{_quoted(name[:_LONGEST])}, {_range(*bounds[1:3])}; change a sample {_range(*bounds[3:])}"
        for name, bounds in zip(controller.input_names, form.channels, strict=True)
    ]
    followed = form.output[:, form.parts["reference"]].toarray().any(axis=0)
    references = [
        name if used else f"{name}, which is not followed"
        for name, used in zip(outputs, followed, strict=True)
    ]
    groups = {"measured": outputs + others, "reference": references, "input": inputs}
    lines = [
        f" *   {f'{group}[{k}]':13} {text}"
        for group, texts in groups.items()
        for k, text in enumerate(texts)
    ]
    remarks = [f"Review: {_quoted(controller.verdict)}"] if controller.verdict else []
    if complaint:
        remarks.append(f"Warning: {complaint}.")
    period = "The model has no sample time. Step once for each row of its log."
    sample_time = ""
    if model.dt:
        period = f"Sample time: {model.dt:.12g}, in the log's unit of time."
        sample_time = f"#define {prefix}_SAMPLE_TIME {precision.literal(model.dt)}\n"
    wrapped = [textwrap.wrap(remark, _WIDTH - 3, break_long_words=False) for remark in remarks]
    return {
        "period": period,
        "sample_time": sample_time,
        "signals": "\n".join(lines),
        "remarks": "".join(" *\n" + "".join(f" * {line}\n" for line in part) for part in wrapped),
        "real": precision.real,
        "measured": len(form.centre),
        "references": form.outputs,
        "inputs": len(form.channels),
        "states": form.advance.shape[0],
        "signal_count": form.advance.shape[1],
    }


def _range(lower: float, upper: float) -> str:
    return "unbounded" if np.isinf([lower, upper]).all() else f"from {lower:.9g} to {upper:.9g}"


def _tables(form: SparseForm, precision: _Precision) -> dict[str, Any]:
    columns = [
        f"{part.upper()} + {k}" if part != "one" else "ONE"
        for part, span in form.parts.items()
        for k in range(span.stop - span.start)
    ]

    def terms(rows: Rows) -> str:
        entries = rows.tocoo()
        found = zip(entries.row, entries.col, entries.data, strict=True)
        texts = [f"{{{i}, {columns[j]}, {precision.literal(value)}}}" for i, j, value in found]
        return _listed(texts or ["{0, ONE, 0}"])  # C has no empty array

    return {name: terms(getattr(form, name)) for name in _MAPS} | {
        "centre": _listed(map(precision.literal, form.centre)),
        "channels": _listed(map(precision.row, form.channels)),
        "guards": len(form.guard_bounds),
        "guard_bounds": _listed(map(precision.row, form.guard_bounds)),
        "creep": precision.literal(form.creep),
        "integrals": form.integrals,
        "clipped": precision.literal(form.clipped),
        "index": "uint16_t" if len(columns) < 2**16 else "uint32_t",
        "bits": precision.bits,
        "exponent": precision.exponent,
    }


def _self_test(run: rounding.Recording, precision: _Precision) -> dict[str, Any]:
    rows = zip(run.measured, run.reference, run.previous, run.inputs, strict=True)
    return {
        "samples": _listed("{" + ", ".join(map(precision.row, row)) + "}" for row in rows),
        "tolerances": _listed(map(precision.literal, run.tolerances)),
        "lost_at": rounding.LOST_AT,
    }


def _listed(items: Iterable[str]) -> str:
    """An initialiser's lines. An item is broken only if it is longer than a line."""
    lines = [""]
    for item in items:
        if lines[-1] and len(lines[-1]) + len(item) + 3 > _WIDTH:
            lines.append("")
        lines[-1] += f" {item},"
    wrapped = (textwrap.fill(f" {line}", _WIDTH, subsequent_indent="    ") for line in lines)
    return "\n".join(wrapped) + "\n"
