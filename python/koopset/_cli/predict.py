"""Forecast from a saved set, to CSV and PNG."""

import argparse
from pathlib import Path

import numpy as np

from .. import _checks as check
from .._models.model import KoopmanModel
from .._sets.bands import Band
from .._sets.uncertainty_set import load
from .._tables import atomic_write, read_matrix, write_table
from . import files

_PARTS = ("lower", "median", "upper", "minimum", "maximum")
_PICTURES = (".png", ".pdf", ".svg")
_MOST_PANELS = 12
Start = tuple[np.ndarray, np.ndarray | None, np.ndarray | None]  # x0, inputs, what followed


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("set", type=Path, metavar="SET", help="a file from koopset sample")
    add(
        "data", type=Path, nargs="?", metavar="DATA", help="a run to take the start and inputs from"
    )
    add("--steps", type=int, metavar="N", help="how far ahead (as calibrated, or else 50)")
    add("--level", type=float, metavar="P", help="of the band (as calibrated, or else 0.9)")
    add(
        "--out",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help=".csv or .png; may be repeated",
    )
    add("--plot", type=Path, action="append", dest="out", metavar="FILE", help="the same as --out")
    add(
        "--start",
        type=int,
        metavar="ROW",
        help="the row of DATA to start from, counting from 0 (the last that has inputs enough)",
    )
    add(
        "--x0",
        metavar="NUMBERS",
        help="the start, in place of DATA: comma-separated, oldest state first",
    )
    add(
        "--input",
        metavar="NUMBERS|FILE",
        help="inputs to hold constant, or a file with a row for each step",
    )
    files.add_table_options(parser)


def _numbers(text: str, option: str) -> np.ndarray:
    try:
        return np.array(text.replace(",", " ").replace(";", " ").split(), dtype=float)
    except ValueError:
        raise ValueError(f"{option} must be comma-separated numbers, not {text!r}") from None


def _planned_inputs(text: str | None, steps: int) -> np.ndarray | None:
    if text is None:
        return None
    if Path(text).exists():
        return read_matrix(text)
    values = _numbers(text, "--input, which is no file,")
    return np.broadcast_to(values, (steps, len(values)))


def _typed_start(options: argparse.Namespace, model: KoopmanModel, steps: int) -> Start:
    x0, rows = _numbers(options.x0, "--x0"), model.delays + 1
    if len(x0) != rows * model.n_states:
        raise ValueError(
            f"--x0 has {len(x0)} numbers, but the model starts from {rows} x {model.n_states}: "
            f"{', '.join(model.state_names)}" + (", for each step from the oldest" * (rows > 1))
        )
    if model.n_inputs and options.input is None:
        raise ValueError(f"the model has the inputs {', '.join(model.input_names)}; give --input")
    return x0.reshape(rows, -1), _planned_inputs(options.input, steps), None


def _logged_start(options: argparse.Namespace, model: KoopmanModel, steps: int) -> Start:
    inputs = _planned_inputs(options.input, steps)
    logged = bool(model.n_inputs) and inputs is None
    names = {"states": model.state_names, "inputs": model.input_names if logged else None}
    if model.state_names == tuple(f"x{k}" for k in range(model.n_states)):  # no names of its own
        names = {}
    table = files.read(options.data, options, **names)
    if table.dt and model.dt and abs(table.dt / model.dt - 1) > 0.01:
        raise ValueError(
            f"{options.data}: its time step is {table.dt:.6g}, but the model's is {model.dt:.6g}"
        )
    last = len(table.states) - 1 - steps * logged
    start = last if options.start is None else options.start
    if not model.delays <= start <= last:
        raise ValueError(
            f"{options.data}: cannot start at row {start} of {len(table.states)}; it needs"
            f" {model.delays} rows before it and {steps * logged} after: change --start or --steps"
        )
    if logged and table.inputs is not None:
        inputs = table.inputs[start : start + steps]
    measured = table.states[start : start + steps + 1]
    return (
        table.states[start - model.delays : start + 1],
        inputs,
        measured if len(measured) > 1 else None,
    )


def _write_csv(path: Path, band: Band) -> None:
    steps = np.arange(len(band.median))
    names, columns = ["time" if band.dt else "step"], [steps * (band.dt or 1)]
    for j, state in enumerate(band.state_names):
        names += [f"{state}_{part}" for part in _PARTS]
        columns += [getattr(band, part)[:, j] for part in _PARTS]
    write_table(path, names, np.column_stack(columns))


def _write_plot(path: Path, bands: list[Band], measured: np.ndarray | None) -> None:
    from matplotlib.figure import Figure

    from ..plot import fan

    panels = min(len(bands[0].state_names), _MOST_PANELS)
    figure = Figure(figsize=(7, 1 + 2.2 * panels), layout="constrained")
    for j, ax in enumerate(figure.subplots(panels, sharex=True, squeeze=False)[:, 0]):
        fan(bands, ax, state=j, measured=measured).label_outer()
        ax.legend(frameon=False, fontsize="small").set_visible(j == 0)
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)


def run(options: argparse.Namespace) -> None:
    if (options.data is None) == (options.x0 is None):
        raise ValueError("give the start either as a DATA file or as --x0")
    if not options.out:
        raise ValueError("give --out with a .csv or a .png file, or once with each")
    for path in options.out:
        if path.suffix.lower() not in (".csv", *_PICTURES):
            raise ValueError(f"{path}: --out must end in .csv, {', '.join(_PICTURES)}")
        files.check_output(path, [options.set, options.data, options.input and Path(options.input)])
    models = load(options.set)
    calibrated = models.settings.get("calibration", {})
    steps = calibrated.get("steps", 50) if options.steps is None else options.steps
    level = calibrated.get("level", 0.9) if options.level is None else options.level
    steps = check.integer(steps, "--steps")
    begin = _typed_start if options.data is None else _logged_start
    x0, inputs, measured = begin(options, models.model, steps)

    band = models.predict(x0, steps, inputs, level)
    print(
        f"{100 * level:g}% band over {steps} steps; {band.diverged} of {len(models)} runs diverged"
    )
    for path in options.out:
        if path.suffix.lower() == ".csv":
            _write_csv(path, band)
        else:
            inner = [models.predict(x0, steps, inputs, 0.5)] if level > 0.6 else []
            _write_plot(path, [band, *inner], measured)
        print(f"wrote {path}")
