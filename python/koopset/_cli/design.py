"""Go from logs to a controller in C: fit a small model, design, review and report."""

import argparse
import csv
import io
import textwrap
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._base import checks as check
from .._data import Table
from .._identify.diagnosis import ExcitationError, ExcitationWarning
from .._identify.fit import fit
from .._io import atomic_write, listing
from .._io.archive import kind_of
from .._models.model import KoopmanModel
from . import files, jobs

if TYPE_CHECKING:
    from ..control import OutputFeedback, Review

FAILED_REVIEW = 3  # the exit status
# Input weights in units of the log's variances, tried in turn. Under the first, a step of the set
# point took about the inputs that the log saw, on a ball, a reactor, two pendulums and four others.
_EFFORTS = 0.1, 1, 10
_CALM = 0.4  # of an input's spread in the log, by which sensor noise may move it


class _Design(NamedTuple):
    controller: "OutputFeedback"
    review: "Review"


def _is_matlab_export(path: Path) -> bool:
    from scipy.io import whosmat

    return {name for name, *_ in whosmat(path)} >= {*"ABCD", "input_offset", "rate_bounds"}


_SAVED = files.FileKind("a koopset controller", (), lambda path: kind_of(path) == "controller")
_EXPORT = files.FileKind("a controller's matrices", (), _is_matlab_export)
_KINDS = {".h": files.GENERATED, ".c": files.GENERATED, ".npz": _SAVED, ".mat": _EXPORT}


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, type=Path, metavar="DIR", help="for the files")
    jobs.add_log_options(parser, "auto")

    add = parser.add_argument_group("the controller").add_argument
    add("--speed", type=float, default=1, metavar="S", help="2 is faster, and 0.5 gentler (1)")
    jobs.add_weight_options(add, "a share of that, which leaves the loop calm")
    for kind, what in (("input", "the inputs"), ("rate", "their change in a step")):
        add(f"--{kind}-bounds", nargs=2, metavar=("LOW", "HIGH"), help=f"on {what}")
    add("--disturbances", metavar="COLS", help="the inputs that are measured, and not set")
    add("--seed", type=int, default=0, metavar="N", help="(0)")
    add("--threads", type=int, metavar="N", help="(all cores)")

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


def _fitted(runs: list[Table], options: argparse.Namespace, stage: jobs.Stage) -> KoopmanModel:
    given = {name: getattr(options, name) for name in ("order", "feedthrough", "threads")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ExcitationWarning)  # here it is a refusal
        model = fit(runs, linear=True, progress=stage("fitting", 40), **given)
    assert model.statistics is not None
    if faults := model.statistics.selection.diagnosis.of_excitation:
        raise ExcitationError(f"the log has no excitation to design from: {'. '.join(faults)}")
    return model


def _limits(log: Table, options: argparse.Namespace) -> dict[str, Any]:
    """Arguments of `robust_lqg`."""
    given: dict[str, Any] = {"seed": check.seed(options.seed), "threads": options.threads}
    for kind in ("input", "rate"):
        if sides := getattr(options, f"{kind}_bounds"):
            bounds = (jobs.each(side, log.input_names, f"--{kind}-bounds") for side in sides)
            given[f"{kind}_bounds"] = tuple(bounds)
    if options.disturbances:
        given["disturbances"] = next(csv.reader([options.disturbances], skipinitialspace=True))
    return given


def _designed(
    model: KoopmanModel, options: argparse.Namespace, limits: dict[str, Any], stage: jobs.Stage
) -> _Design:
    from ..control import Cost, ReviewWarning, review, robust_lqg

    on_states, on_inputs = jobs.weights(model, options)

    def design(effort: float) -> _Design:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ReviewWarning)  # the command gives the whole review
            cost = Cost(state=on_states, input=effort * on_inputs)
            controller = robust_lqg(model, cost, integral=True, **limits)
        return _Design(controller, review(controller))

    def calm(tried: _Design) -> bool:
        noise, scale = tried.review.input_noise, np.sqrt(on_inputs[tried.controller.chosen])
        return tried.review.passed and (noise is None or (noise * scale <= _CALM).all())

    report, tried = stage("designing", 80), {}
    if options.input_weight is not None:
        return design(options.speed**-2)
    for effort in _EFFORTS:
        tried[effort] = design(effort)
        report(len(tried), len(_EFFORTS))
        if calm(tried[effort]):
            break
    passed = [effort for effort, found in tried.items() if found.review.passed]
    best = passed[-1] if passed else _EFFORTS[0]
    return tried[best] if options.speed == 1 else design(best / options.speed**2)


def _summary(design: _Design, runs: list[Table]) -> list[str]:
    controller = design.controller
    model, cost = controller.model, controller.cost

    def numbers(values: Any) -> str:
        return ",".join(f"{value:.3g}" for value in np.ravel(values))

    bounded = np.isfinite(controller.actuators.bounds[:, :2]).any()
    lines = {
        "data": f"{jobs.columns_of(model)}; {sum(len(run.states) for run in runs)} rows",
        "model": jobs.form_of(model),
        "design": f"{controller.system.order} states with integral action, for --state-weight "
        f"{numbers(cost.state)} --input-weight {numbers(cost.input)}"
        + ("" if bounded else "; give --input-bounds if the input has limits"),
    }
    return [f"{label:<9}{text}" for label, text in lines.items()]


def _report(design: _Design, title: str, lines: list[str], log: Table) -> bytes:
    from matplotlib.figure import Figure

    from ..control._review.page import CHARACTERS, Page

    wrap = textwrap.TextWrapper(CHARACTERS, subsequent_indent=9 * " ").wrap
    about = [*(part for line in lines for part in wrap(line)), ""]
    page = Page(design.review, f"Review of the design for {title}", about, log.units, log.time_unit)
    with io.BytesIO() as file:
        page.draw(Figure).savefig(file, dpi=110)
        return file.getvalue()


def run(options: argparse.Namespace) -> int:
    check.number(options.speed, "--speed", "[0.01, 100]")
    report, *paths = _guard(options)
    runs = [run for log in jobs.read_logs(options) for run in log]
    if runs[0].inputs is None:
        raise ValueError("a controller needs inputs to set; name their columns with --inputs")
    limits = _limits(runs[0], options)
    with jobs.progress() as stage:
        model = _fitted(runs, options, stage)
        design = _designed(model, options, limits, stage)
        lines, passed = _summary(design, runs), design.review.passed
        stage("drawing", 95)
        picture = _report(design, jobs.title_of(options.logs), lines, runs[0])
        stage("writing", 100)
        options.out.mkdir(parents=True, exist_ok=True)
        if passed or options.force:
            design.controller.to_c(options.out, options.name, options.dtype)
            design.controller.save(paths[2])
            design.controller.to_mat(paths[3])
        with atomic_write(report) as file:
            file.write(picture)
    print(*lines, design.review, sep="\n")
    if passed or options.force:
        print(f"{'wrote':<9}{', '.join(path.name for path in (*paths, report))} in {options.out}")
    else:
        print(f"{'wrote':<9}{report}, and no code; --force writes it even so")
        if earlier := [path.name for path in paths if path.exists()]:
            check.notify(f"{listing(earlier)} in {options.out} are still an earlier design's")
    if not passed:
        check.notify(f"the review failed: {'; and '.join(design.review.reasons)}")
    return 0 if passed else FAILED_REVIEW
