"""What the commands share: their options, their logs and their progress."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import koopset as ks

from .._base import checks as check
from .._base.arrays import positive
from .._io import listing
from .._models.linearisation import about_the_mean
from . import files

Stage = Callable[[str, int], Callable[[int, int], None]]


def picked(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """As keyword arguments."""
    return {name: getattr(options, name) for name in names}


def add_set(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("set", type=Path, metavar="SET", help="a file from koopset fit or sample")


def add_seed_and_threads(add: Callable[..., Any]) -> None:
    add("--seed", type=int, default=0, metavar="N", help="(0)")
    add("--threads", type=int, metavar="N", help="(all cores)")


def _order(text: str) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"give auto or a number of states, not {text!r}")
    return text if text == "auto" else int(text)


def add_log_options(parser: argparse.ArgumentParser, order: str | None) -> Any:
    """Returns what adds to the model's options. ``order`` is that option's default."""
    parser.add_argument(
        "logs", nargs="+", type=Path, metavar="LOG", help="files of one or more runs"
    )
    files.add_table_options(parser)
    add = parser.add_argument_group("the model").add_argument
    add("--skip", type=int, default=0, metavar="ROWS", help="leave out each run's first rows")
    add("--dt", type=float, metavar="STEP", help="the time step, where there is no time column")
    about = (
        f"of a state-space model: auto, or its number of states ({order or 'any form of model'})"
    )
    add("--order", type=_order, default=order, metavar="N", help=about)
    about = "for a log taken under feedback"
    add("--no-feedthrough", dest="feedthrough", action="store_false", default=None, help=about)
    return add


def add_weight_options(add: Callable[..., Any], inputs_default: str) -> None:
    for kind, default in (("state", "1 over its variance in the data"), ("input", inputs_default)):
        about = f"one for each {kind}, or for all ({default})"
        add(f"--{kind}-weight", metavar="NUMBERS", help=about)


def read_logs(options: argparse.Namespace) -> list[list[ks.Table]]:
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


def weights(model: ks.KoopmanModel, options: argparse.Namespace) -> tuple[np.ndarray, np.ndarray]:
    """On the states and on the inputs. Inverse variances make the cost free of their units."""
    variances, size = np.ones(model.n_states + model.n_inputs), len(model.operator)
    if model.statistics is not None:
        root = about_the_mean(model)[1]
        variances = np.square([*model.output_matrix @ root[:size], *root[size:]]).sum(axis=1)
    on_states, on_inputs = np.split(1 / positive(variances), [model.n_states])
    if options.state_weight is not None:
        on_states = each(options.state_weight, model.state_names, "--state-weight")
    if options.input_weight is not None:
        on_inputs = each(options.input_weight, model.input_names, "--input-weight")
    return on_states, on_inputs


def columns_of(model: ks.KoopmanModel) -> str:
    states = listing(list(model.state_names))
    return f"{states} from {listing(list(model.input_names))}" if model.n_inputs else states


def form_of(model: ks.KoopmanModel) -> str:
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
