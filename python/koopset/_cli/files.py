"""The options and checks for files that the subcommands share."""

import argparse
import csv
import os
import re
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base import checks as check
from .._data import Table, read_table, rows_of
from .._data.roles import Choices
from .._io.archive import kind_of

PICTURES = (".png", ".pdf", ".svg")
_HEAD = 2**16  # bytes that show what a file is
_GAIN_COLUMN = re.compile(r"z\d+|constant|sum\(.*\)|.*\[t(?:[-+]\d+)?\].*")


def columns(text: str) -> list[str]:
    """Comma-separated, with double quotes about a name that holds a comma."""
    return [name for name in next(csv.reader([text], skipinitialspace=True), []) if name]


def add_table_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading data (columns by name, or by number from 0)")
    add, order = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add("--time", metavar="COL", help="the time column")
    add("--states", type=columns, metavar="COLS", help="the measured columns, comma-separated")
    add("--inputs", type=columns, metavar="COLS", help="the input columns, comma-separated")
    add("--run", type=columns, metavar="COL", help="the column that tells runs apart")
    about = "for uneven time: start a new run at each gap, or interpolate"
    add("--uneven", choices=["split", "resample"], help=about)
    add("--sheet", metavar="NAME", help="of a workbook (the first with a table)")
    add("--encoding", help="of a text file that does not show it")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    order("--dayfirst", action="store_true", default=None, help="01/02 is in February")
    about = "01/02 is in January"
    order("--monthfirst", dest="dayfirst", action="store_false", default=None, help=about)


def read(path: Path, options: argparse.Namespace, **defaults: Any) -> Table:
    names = *Choices._fields, "sheet", "encoding", "decimal"
    given = {name: value for name in names if (value := getattr(options, name)) is not None}
    return read_table(path, **{**defaults, **given})


def read_runs(path: Path, options: argparse.Namespace) -> list[Table]:
    """A file's runs, each without the rows of --skip."""
    skip, runs = check.integer(options.skip, "--skip", 0), read(path, options).split()
    longest = max(len(run.states) for run in runs)
    if longest <= skip:
        raise ValueError(f"{path}: --skip {skip} leaves none of its {longest} rows")
    return [rows_of(run, skip) for run in runs if len(run.states) > skip]


def numbers(text: str, option: str) -> np.ndarray:
    try:
        return np.array(text.replace(",", " ").replace(";", " ").split(), dtype=float)
    except ValueError:
        raise ValueError(f"{option} must be comma-separated numbers, not {text!r}") from None


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD)


def _header(path: Path) -> list[str]:
    return columns(_head(path).decode("utf-8-sig", "replace").splitlines()[0])


def _variables(path: Path) -> set[str]:
    """The names in an .npz file or a MAT-file."""
    if _head(path).startswith(b"MATLAB 5.0"):
        from scipy.io import whosmat

        return {name for name, *_ in whosmat(os.fspath(path), appendmat=False)}
    if not zipfile.is_zipfile(path):
        return set()
    with zipfile.ZipFile(path) as archive:
        return {name.removesuffix(".npy") for name in archive.namelist()}


def _is_set(path: Path) -> bool:
    names = _variables(path)
    archived = "koopset_format" in names and kind_of(path) == "set"
    return archived or names >= {"operators", "nominal", "distances"}


def _is_picture(path: Path) -> bool:
    head = _head(path)
    return head.startswith((b"\x89PNG", b"%PDF")) or (head[:1] == b"<" and b"<svg" in head)


def _is_forecast(path: Path) -> bool:
    if path.suffix.lower() != ".csv":
        return _is_picture(path)
    clock, *bands = _header(path)
    parts = [name.rpartition("_")[2] for name in bands[:3]]
    return clock in ("time", "step") and parts == ["lower", "median", "upper"]


def _is_gain(path: Path) -> bool:
    if path.suffix.lower() != ".csv":
        return _variables(path) >= {"gain", "z_names"}
    # A log may have such names too. But koopset quotes them, and writes a row for each input.
    names, head = _header(path), _head(path).removeprefix(b"\xef\xbb\xbf")
    short = head.count(b"\n") <= max(len(names), 16) + 1
    return head[:1] == b'"' and short and any(map(_GAIN_COLUMN.fullmatch, names))


class FileKind(NamedTuple):
    """What a command writes."""

    name: str
    endings: tuple[str, ...]  # none, if any will do
    recognises: Callable[[Path], bool]


SET = FileKind("a koopset set", (), _is_set)
PICTURE = FileKind("a picture", PICTURES, _is_picture)
FORECAST = FileKind("a forecast", (".csv", *PICTURES), _is_forecast)
GAIN = FileKind("a gain", (".csv", ".mat"), _is_gain)
CONTROLLER = FileKind("a koopset controller", (), lambda path: kind_of(path) == "controller")
MATRICES = FileKind(
    "a controller's matrices", (), lambda path: _variables(path) >= {*"ABCD", "input_offset"}
)
GENERATED = FileKind(  # source code and reports, which name their maker at the top
    "a file that koopset wrote", (), lambda path: b"koopset" in _head(path)[:1024].lower()
)


def guard(path: Path, kind: FileKind, sources: Sequence[Path | None] = ()) -> None:
    """Fail before the work if ``path`` cannot be written, is being read or is of another kind."""
    if kind.endings and path.suffix.lower() not in kind.endings:
        raise ValueError(f"{path}: the name must end in {', '.join(kind.endings)}")
    if path.is_dir():
        raise ValueError(f"{path}: is a folder; give the name of a file")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"{path}: cannot write in the folder {path.parent}; does it exist?")
    if path.exists() and any(s and s.exists() and path.samefile(s) for s in sources):
        raise ValueError(f"{path}: is also being read, and would be lost; choose another output")
    if not path.is_file() or not path.stat().st_size:
        return
    try:
        ours = kind.recognises(path)
    except Exception:  # whatever cannot be told is kept
        ours = False
    if not ours:
        raise ValueError(
            f"{path}: exists and is not {kind.name}, so it would be lost; choose another output, "
            "or delete it first"
        )
