"""Forecast from a saved set, to CSV and PNG."""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._base import checks as check
from .._data import Table, read_matrix
from .._data.labels import numbered
from .._data.spacing import steps_differ
from .._forecast.bands import EDGES, Band
from .._io import atomic_write, listing, write_table
from .._sets.origins import CalibratedOrigin, FamilyOrigin
from .._sets.uncertainty_set import UncertaintySet, load
from . import files, jobs

_MOST_PANELS = 12
_STEPS, _LEVEL = 50, 0.9  # for a set that is not calibrated


class Start(NamedTuple):
    x0: np.ndarray
    inputs: np.ndarray | None
    past_inputs: np.ndarray | None
    measured: np.ndarray | None = None  # what followed


def add_options(parser: argparse.ArgumentParser) -> None:
    jobs.add_set(parser)
    add = parser.add_argument
    add(
        "data", type=Path, nargs="?", metavar="DATA", help="a run to take the start and inputs from"
    )
    add("--steps", type=int, metavar="N", help="how far ahead (as calibrated, or else 50)")
    add("--level", type=float, metavar="P", help="of the band (as calibrated, or else 0.9)")
    about = ".csv or .png; may be repeated"
    add("--out", "--plot", type=Path, action="append", metavar="FILE", help=about)
    about = "the row of DATA to start from, counting from 0 (the last that has inputs enough)"
    add("--start", type=int, metavar="ROW", help=about)
    about = "the start, in place of DATA: comma-separated, oldest state first"
    add("--x0", metavar="NUMBERS", help=about)
    about = "inputs to hold constant, or a file with a row for each step"
    add("--input", metavar="NUMBERS|FILE", help=about)
    add("--past-input", metavar="NUMBERS|FILE", help="the same for the steps before the start")
    files.add_table_options(parser)


def _typed_inputs(text: str | None, rows: int, option: str) -> np.ndarray | None:
    if text is None:
        return None
    if Path(text).exists():
        return read_matrix(text)
    values = files.numbers(text, f"{option}, which is no file,")
    return np.broadcast_to(values, (rows, len(values)))


def _typed_start(options: argparse.Namespace, models: UncertaintySet, steps: int) -> Start:
    model = models.model
    x0, rows = files.numbers(options.x0, "--x0"), model.lifting.fewest_rows
    # Whoever has such a model never set its delays.
    selection = model.statistics and model.statistics.selection
    chosen = selection or model.order or isinstance(models.origin, FamilyOrigin)
    if chosen and len(x0) == model.n_states and rows > 1:
        check.notify(f"took the {rows - 1} states before --x0 to be the same")
        x0 = np.tile(x0, rows)
    if model.order and len(x0):  # which takes a history of any length
        rows = -(-len(x0) // model.n_states)
    if len(x0) != rows * model.n_states:
        order = ", for each step from the oldest" if rows > 1 else ""
        raise ValueError(
            f"--x0 has {len(x0)} numbers, but the model starts from {rows} x {model.n_states}: "
            f"{listing(list(model.state_names))}{order}"
        )
    if model.n_inputs and options.input is None:
        raise ValueError(f"the model has the inputs {', '.join(model.input_names)}; give --input")
    inputs = _typed_inputs(options.input, steps + model.feedthrough, "--input")
    before = model.lifting.past(rows - 1) if model.n_inputs else 0
    past = _typed_inputs(options.past_input, before, "--past-input")
    if past is None and inputs is not None and before:
        check.notify("took the past inputs to equal the first; if they did not, give --past-input")
        past = inputs[:1].repeat(before, axis=0)
    return Start(x0.reshape(rows, -1), inputs, past)


def _start_row(
    options: argparse.Namespace, table: Table, before: int, after: int
) -> tuple[Table, int]:
    """The run and its row: the one asked for, or the last that has enough rows on either side."""
    end = len(table.states)
    for run in reversed(table.split()):
        end -= (rows := len(run.states))
        row = rows - after - 1 if options.start is None else options.start - end
        if before <= row < rows - after:
            return run, row
    at = "any row" if options.start is None else f"row {options.start}"
    raise ValueError(
        f"{options.data}: cannot start at {at} of {len(table.states)}; it needs {before} rows "
        f"before it and {after} after, in one run: change --start or --steps"
    )


def _logged_start(options: argparse.Namespace, models: UncertaintySet, steps: int) -> Start:
    model = models.model
    inputs = _typed_inputs(options.input, steps + model.feedthrough, "--input")
    past = _typed_inputs(options.past_input, model.input_delays, "--past-input")
    logged = bool(model.n_inputs) and inputs is None
    needed = logged or (model.input_delays and past is None)
    names = {"states": model.state_names, "inputs": model.input_names if needed else None}
    if model.state_names == numbered("x", model.n_states):  # no names of its own
        names = {}
    table = files.read(options.data, options, **names)
    if steps_differ(table.dt, model.dt):
        raise ValueError(
            f"{options.data}: its time step is {table.dt:.6g}, but the model's is {model.dt:.6g}"
        )
    if needed and table.inputs is None:
        raise ValueError(f"{options.data}: the model has inputs; name their columns with --inputs")
    # A hidden state can do with a shorter history.
    history = model.lifting.history
    spare = model.delays + 1 - model.lifting.fewest_rows if past is None else 0
    run, row = _start_row(options, table, history - spare, steps * logged)
    lacking = max(history - row, 0)
    if needed and run.inputs is not None:
        inputs = run.inputs[row : row + steps + model.feedthrough] if logged else inputs
        past = run.inputs[row - model.input_delays + lacking : row] if past is None else past
    x0, ahead = run.states[row - model.delays + lacking : row + 1], run.states[row:][: steps + 1]
    return Start(
        x0, inputs, past if model.input_delays else None, ahead if len(ahead) > 1 else None
    )


def _write_csv(path: Path, band: Band) -> None:
    names = [f"{state}_{part}" for state in band.state_names for part in EDGES]
    time = np.arange(len(band.median)) * (band.dt or 1)
    values = np.dstack([getattr(band, part) for part in EDGES]).reshape(len(time), -1)
    write_table(path, ["time" if band.dt else "step", *names], np.column_stack([time, values]))


def _write_plot(path: Path, bands: list[Band], measured: np.ndarray | None) -> None:
    from matplotlib.figure import Figure

    from ..plot import fan
    from .report import one_legend

    panels = min(len(bands[0].state_names), _MOST_PANELS)
    figure = Figure(figsize=(7, 1 + 2.2 * panels), layout="constrained")
    axes = figure.subplots(panels, sharex=True, squeeze=False)[:, 0]
    one_legend([fan(bands, ax, state=j, measured=measured) for j, ax in enumerate(axes)])
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)


def run(options: argparse.Namespace) -> None:
    if (options.data is None) == (options.x0 is None):
        raise ValueError("give the start either as a DATA file or as --x0")
    if not options.out:
        raise ValueError("give --out with a .csv or a .png file, or once with each")
    typed = [Path(text) for text in (options.input, options.past_input) if text]
    for path in options.out:
        files.guard(path, files.FORECAST, [options.set, options.data, *typed])
    models = load(options.set)
    steps, level = _STEPS, _LEVEL
    if isinstance(models.origin, CalibratedOrigin):
        steps, level = models.origin.steps, models.origin.level
    steps = check.integer(steps if options.steps is None else options.steps, "--steps")
    level = level if options.level is None else options.level
    begin = _typed_start if options.data is None else _logged_start
    x0, inputs, past, measured = begin(options, models, steps)

    band, inner = models.predict(x0, steps, inputs, [level, 0.5], past_inputs=past)
    print(
        f"{100 * level:g}% band over {steps} steps; {band.diverged} of {len(models)} runs diverged"
    )
    for path in options.out:
        if path.suffix.lower() == ".csv":
            _write_csv(path, band)
        else:
            _write_plot(path, [band, inner] if level > 0.6 else [band], measured)
        print(f"wrote {path}")
