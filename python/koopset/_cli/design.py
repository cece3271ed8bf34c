"""Go from logs to a controller in C: fit a small model, design, review and report."""

from __future__ import annotations

import argparse
import warnings
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

import koopset as ks

from .._base import checks as check
from .._base.style import labelled
from .._identify.diagnosis import ExcitationError
from .._io import atomic_write, listing
from . import files, jobs

FAILED_REVIEW = 3  # the exit status
# Input weights in units of the log's variances, tried in turn. Under the first, a step of the set
# point took about the inputs that the log saw, on a ball, a reactor, two pendulums and four others.
_EFFORTS = 0.1, 1, 10
_CALM = 0.4  # of an input's spread in the log, by which sensor noise may move it

_KINDS = {
    ".h": files.GENERATED,
    ".c": files.GENERATED,
    ".npz": files.CONTROLLER,
    ".mat": files.MATRICES,
}


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, type=Path, metavar="DIR", help="for the files")
    jobs.add_log_options(parser, "auto")

    add = parser.add_argument_group("the controller").add_argument
    add("--speed", type=float, default=1, metavar="S", help="2 is faster, and 0.5 gentler (1)")
    jobs.add_weight_options(add, "a share of that, which leaves the loop calm")
    for kind, what in (("input", "the inputs"), ("rate", "their change in a step")):
        add(f"--{kind}-bounds", nargs=2, metavar=("LOW", "HIGH"), help=f"on {what}")
    about = "the inputs that are measured, and not set"
    add("--disturbances", type=files.columns, metavar="COLS", help=about)
    jobs.add_seed_and_threads(add)

    add = parser.add_argument_group("the code").add_argument
    add("--name", default="controller", help="of the files and the C functions (controller)")
    add("--dtype", choices=["float64", "float32"], default="float64", help="(float64)")
    add("--force", action="store_true", help="write it even if the review fails")


def _guard(options: argparse.Namespace) -> list[Path]:
    """The report's path, and then those of the controller's files."""
    if not (options.name.isascii() and options.name.isidentifier()):
        raise ValueError(f"--name is {options.name!r}; give a C identifier, such as controller")
    folder = options.out
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder}: is a file; give --out a folder")
    kinds = {folder / "report.png": files.PICTURE}
    kinds |= {folder / (options.name + ending): kind for ending, kind in _KINDS.items()}
    for path, kind in kinds.items() if folder.exists() else ():
        files.guard(path, kind, options.logs)
    return list(kinds)


def _fitted(
    runs: list[ks.Table], options: argparse.Namespace, stage: jobs.Stage
) -> ks.KoopmanModel:
    given = jobs.picked(options, "order", "feedthrough", "threads")
    model = ks.fit(runs, linear=True, progress=stage("fitting", 40), **given)
    assert model.statistics is not None
    if faults := model.statistics.selection.diagnosis.of_excitation:
        raise ExcitationError(f"the log has no excitation to design from: {'. '.join(faults)}")
    return model


def _disturbances(options: argparse.Namespace, log: ks.Table) -> Any:
    """Their names. Like any columns, they may be given by their numbers in the file."""
    if set(options.disturbances or ()) <= set(log.input_names):
        return options.disturbances
    alone = argparse.Namespace(**vars(options) | {"inputs": options.disturbances})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the file has been remarked on already
        return files.read(options.logs[0], alone).input_names


def _designed(
    model: ks.KoopmanModel, options: argparse.Namespace, signals: dict[str, Any], stage: jobs.Stage
) -> tuple[ks.control.OutputFeedback, ks.control.Review]:
    """Under the first effort that passes and is calm, or else the last that passes."""
    (on_states, on_inputs), report = jobs.weights(model, options), stage("designing", 80)
    given = jobs.picked(options, "seed", "threads") | signals

    @cache
    def design(effort: float) -> tuple[ks.control.OutputFeedback, ks.control.Review]:
        cost = ks.control.Cost(state=on_states, input=effort * on_inputs)
        controller = ks.control.robust_lqg(model, cost, integral=True, **given)
        return controller, ks.control.review(controller)

    if options.input_weight is not None:
        return design(options.speed**-2)
    best = _EFFORTS[0]
    for done, effort in enumerate(_EFFORTS, 1):
        controller, review = design(effort)
        report(done, len(_EFFORTS))
        if review.passed:
            best, noise = effort, review.input_noise
            if noise is None or (noise * np.sqrt(on_inputs[controller.chosen]) <= _CALM).all():
                break
    return design(best / options.speed**2)


def _summary(controller: ks.control.OutputFeedback, runs: list[ks.Table]) -> dict[str, str]:
    model, cost = controller.model, controller.cost
    weights: Any = cost.state, cost.input
    state, effort = (",".join(f"{w:.3g}" for w in np.ravel(part)) for part in weights)
    bounded = np.isfinite(controller.actuators.bounds[:, :2]).any()
    return {
        "data": f"{jobs.columns_of(model)}; {sum(len(run.states) for run in runs)} rows",
        "model": jobs.form_of(model),
        "design": f"{controller.system.order} states with integral action, for --state-weight "
        f"{state} --input-weight {effort}"
        + ("" if bounded else "; give --input-bounds if the input has limits"),
    }


def _report(
    file: BinaryIO, review: ks.control.Review, title: str, lines: dict[str, str], log: ks.Table
) -> None:
    from matplotlib.figure import Figure

    from ..control._review.page import CHARACTERS, draw_page

    about = [*labelled(lines, width=CHARACTERS).splitlines(), ""]
    title = f"Review of the design for {title}"
    draw_page(review, title, about, log.units, log.time_unit, Figure).savefig(
        file, format="png", dpi=110
    )


def run(options: argparse.Namespace) -> int:
    check.number(options.speed, "--speed", "[0.01, 100]")
    check.seed(options.seed)
    report, *paths = _guard(options)
    runs = [run for log in jobs.read_logs(options) for run in log]
    if runs[0].inputs is None:
        raise ValueError("a controller needs inputs to set; name their columns with --inputs")
    signals: dict[str, Any] = {
        f"{kind}_bounds": tuple(
            jobs.each(x, runs[0].input_names, f"--{kind}-bounds") for x in sides
        )
        for kind, sides in (("input", options.input_bounds), ("rate", options.rate_bounds))
        if sides
    }
    signals["disturbances"] = _disturbances(options, runs[0])
    with jobs.progress() as stage, warnings.catch_warnings():
        warnings.simplefilter("ignore", ks.ExcitationWarning)  # here it is a refusal
        warnings.simplefilter("ignore", ks.control.ReviewWarning)  # the whole review is printed
        controller, review = _designed(_fitted(runs, options, stage), options, signals, stage)
        lines, wanted = _summary(controller, runs), review.passed or options.force
        stage("writing", 100)
        options.out.mkdir(parents=True, exist_ok=True)
        with atomic_write(report) as file:
            _report(file, review, jobs.title_of(options.logs), lines, runs[0])
            if wanted:
                controller.to_c(options.out, options.name, options.dtype)
                controller.save(paths[2])
                controller.to_mat(paths[3])
    wrote = f"{', '.join(path.name for path in (*paths, report))} in {options.out}"
    if not wanted:
        wrote = f"{report}, and no code; --force writes it even so"
        if earlier := [path.name for path in paths if path.exists()]:
            check.notify(f"{listing(earlier)} in {options.out} are still an earlier design's")
    print(labelled(lines), review, labelled({"wrote": wrote}), sep="\n")
    if not review.passed:
        check.notify(f"the review failed: {'; and '.join(review.reasons)}")
    return 0 if review.passed else FAILED_REVIEW
