"""What the commands that fit and design share: their options, their logs and their progress."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._base import checks as check
from .._data import Table
from .._io import listing
from .._models.model import KoopmanModel
from . import files

Stage = Callable[[str, int], Callable[[int, int], None]]


def _order(text: str) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"give auto or a number of states, not {text!r}")
    return text if text == "auto" else int(text)


def add_log_options(parser: argparse.ArgumentParser, order: str | None) -> Any:
    """Returns the group of the model's options. ``order`` is that option's default."""
    parser.add_argument(
        "logs", nargs="+", type=Path, metavar="LOG", help="files of one or more runs"
    )
    files.add_table_options(parser)
    group = parser.add_argument_group("the model")
    add = group.add_argument
    add("--skip", type=int, default=0, metavar="ROWS", help="leave out each run's first rows")
    add("--dt", type=float, metavar="STEP", help="the time step, where there is no time column")
    about = (
        f"of a state-space model: auto, or its number of states ({order or 'any form of model'})"
    )
    add("--order", type=_order, default=order, metavar="N", help=about)
    add(
        "--no-feedthrough",
        dest="feedthrough",
        action="store_const",
        const=False,
        help="for a log taken under feedback",
    )
    return group


def add_weight_options(add: Callable[..., Any], inputs_default: str) -> None:
    for kind, default in (("state", "1 over its variance in the data"), ("input", inputs_default)):
        add(
            f"--{kind}-weight",
            metavar="NUMBERS",
            help=f"one for each {kind}, or for all ({default})",
        )


def read_logs(options: argparse.Namespace) -> list[list[Table]]:
    """The runs of each file."""
    logs = [files.read_runs(path, options) for path in options.logs]
    if options.dt is None:
        return logs
    dt = check.number(options.dt, "--dt", "(0, inf)")
    return [[replace(run, dt=dt, time=None, time_unit="") for run in log] for log in logs]


def title_of(logs: list[Path]) -> str:
    return logs[0].name if len(logs) == 1 else f"{logs[0].name} and {len(logs) - 1} more"


def each(text: str, names: tuple[str, ...], option: str) -> np.ndarray:
    values = files.numbers(text, option)
    if len(values) not in (1, len(names)):
        one_each = f"one for each of {listing(list(names))}"
        raise ValueError(f"{option} has {len(values)} numbers; give one, or {one_each}")
    return np.broadcast_to(values, len(names))


def _inverse_variances(model: KoopmanModel) -> list[np.ndarray]:
    """Of the states and of the inputs. They make the cost free of the columns' units."""
    if model.statistics is None:
        return [np.ones(model.n_states), np.ones(model.n_inputs)]
    root, size = model.statistics.initial, len(model.operator)
    if model.lifting.constant:
        one = root[size - 1]
        root = root - np.outer(root @ one, one) / (one @ one)
    variances = [
        np.square(rows).sum(axis=1) for rows in (model.output_matrix @ root[:size], root[size:])
    ]
    return [1 / np.where(variance > 0, variance, 1) for variance in variances]


def weights(model: KoopmanModel, options: argparse.Namespace) -> list[np.ndarray]:
    """On the states and on the inputs."""
    found = _inverse_variances(model)
    for k, (kind, names) in enumerate((("state", model.state_names), ("input", model.input_names))):
        if (text := getattr(options, f"{kind}_weight")) is not None:
            found[k] = each(text, names, f"--{kind}-weight")
    return found


def columns_of(model: KoopmanModel) -> str:
    states = listing(list(model.state_names))
    return f"{states} from {listing(list(model.input_names))}" if model.n_inputs else states


def form_of(model: KoopmanModel) -> str:
    """What `fit` chose, and what it noticed."""
    assert model.statistics is not None
    selection = model.statistics.selection
    form = "; ".join([selection.descriptions[0], *selection.notes])
    return f"{form} (here, --no-feedthrough)" if selection.suspects_feedback else form


@contextmanager
def progress() -> Iterator[Stage]:
    """One bar for the whole job. A stage names itself and the percentage at which it ends."""
    from tqdm import tqdm

    form = "{desc:<12}{percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(total=100, bar_format=form, leave=False, disable=None) as bar:
        reached = 0

        def stage(name: str, end: int) -> Callable[[int, int], None]:
            nonlocal reached
            start, reached = reached, end

            def report(done: int, total: int) -> None:
                bar.update(max(start + (end - start) * done // total - bar.n, 0))

            report(0, 1)
            bar.set_description_str(name)
            return report

        yield stage
