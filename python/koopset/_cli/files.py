"""The options and checks for files that the subcommands share."""

import argparse
import csv
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._base import checks as check
from .._io import Table, read_table, rows_of

PICTURES = (".png", ".pdf", ".svg")


def _columns(text: str) -> list[str]:
    """Comma-separated, with double quotes about a name that holds a comma."""
    return [name for name in next(csv.reader([text], skipinitialspace=True), []) if name]


def add_table_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading data (columns by name, or by number from 0)")
    group.add_argument("--time", metavar="COL", help="the time column")
    group.add_argument(
        "--states", type=_columns, metavar="COLS", help="the measured columns, comma-separated"
    )
    group.add_argument(
        "--inputs", type=_columns, metavar="COLS", help="the input columns, comma-separated"
    )
    group.add_argument(
        "--run", type=_columns, metavar="COL", help="the column that tells runs apart"
    )
    group.add_argument(
        "--uneven",
        choices=["split", "resample"],
        help="for uneven time: start a new run at each gap, or interpolate",
    )
    group.add_argument("--sheet", metavar="NAME", help="of a workbook (the first with a table)")
    group.add_argument("--encoding", help="of a text file that does not show it")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    order = group.add_mutually_exclusive_group()
    order.add_argument("--dayfirst", action="store_const", const=True, help="01/02 is in February")
    order.add_argument(
        "--monthfirst",
        dest="dayfirst",
        action="store_const",
        const=False,
        help="01/02 is in January",
    )


def read(path: Path, options: argparse.Namespace, **defaults: Any) -> Table:
    names = (
        "time",
        "states",
        "inputs",
        "run",
        "uneven",
        "sheet",
        "encoding",
        "decimal",
        "dayfirst",
    )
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


def check_output(path: Path, sources: Sequence[Path | None], endings: Sequence[str] = ()) -> None:
    """Fail before the work, and never write over a file that is being read."""
    if endings and path.suffix.lower() not in endings:
        raise ValueError(f"{path}: the name must end in {', '.join(endings)}")
    if path.is_dir():
        raise ValueError(f"{path}: is a folder; give the name of a file")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"{path}: cannot write in the folder {path.parent}; does it exist?")
    if path.exists() and any(s and s.exists() and path.samefile(s) for s in sources):
        raise ValueError(f"{path}: is also being read, and would be lost; choose another output")
