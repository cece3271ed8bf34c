"""Go from logs to a calibrated set: fit a model, size the set, test it and report."""

import argparse
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

import koopset as ks

from .._base import checks as check
from .._base.style import labelled, page_style
from .._identify.request import MOST_DEAD_TIME
from .._io import atomic_write
from . import files, jobs
from .holdout import Parts, shortest, split, used_for
from .jobs import Stage, picked

_SHARES = {"fit": 0.6, "calibrate": 0.2, "test": 0.2}
_POOR = 0.1  # coverage this far under the level earns a note
_MOST_LISTED = 6  # states whose errors are printed one by one


class Outcome(NamedTuple):
    saved: ks.UncertaintySet
    tested: ks.UncertaintySet
    parts: Parts
    chosen: ks.KoopmanModel  # as `fit` returned it
    about_set: str = ""


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", required=True, type=Path, metavar="FILE", help="the set: .npz, or .mat for MATLAB")
    add("--report", type=Path, metavar="FILE", help="one page: .png, .pdf or .svg")
    add("--steps", type=int, default=20, metavar="N", help="how far ahead it must be good (20)")
    add("--family", action="store_true", help="each LOG is one unit; make a set for the next unit")

    add = jobs.add_log_options(parser, None)
    add("--linear", action="store_true", help="try only linear models, as for control design")
    add("--stable", action="store_true", help="keep the spectral radius at most 1")
    add("--max-delays", type=int, default=MOST_DEAD_TIME, metavar="N", help="for a smaller model")

    add = parser.add_argument_group("the set").add_argument
    add("--level", type=float, default=0.9, metavar="P", help="the coverage to aim for (0.9)")
    add("-n", type=int, default=1000, metavar="N", help="how many models (1000)")
    jobs.add_seed_and_threads(add)


def _fitted(
    runs: list[ks.Table], parts: Parts, options: argparse.Namespace, stage: Stage
) -> ks.KoopmanModel:
    given = picked(options, "steps", "order", "linear", "stable", "feedthrough", "threads")
    # The held-out runs must have room for a forecast's history.
    given["max_delays"] = min(max(shortest(parts) - options.steps, 0) // 2, options.max_delays)
    return ks.fit(runs, progress=stage("fitting", 50), **given)


def _one_plant(logs: list[list[ks.Table]], options: argparse.Namespace, stage: Stage) -> Outcome:
    parts = split([run for log in logs for run in log], _SHARES, options.steps)
    model = _fitted(used_for("fit", parts), parts, options, stage)
    given = picked(options, "steps", "level", "n", "seed", "threads")
    held = used_for("calibrate", parts)
    models = ks.calibrate(model, held, progress=stage("calibrating", 75), **given)
    return Outcome(models, models, parts, model)


def _family(logs: list[list[ks.Table]], options: argparse.Namespace, stage: Stage) -> Outcome:
    """The form is chosen on the longest unit, and the set is tested on a unit that it never saw."""
    if len(logs) < 2:
        raise ValueError("--family needs a LOG for each unit, and at least 2; here is only one")
    if len(logs) == 2:
        units = [split(log, {"fit": 0.8, "test": 0.2}, options.steps) for log in logs]
    else:
        units = [[("fit", run) for run in log] for log in logs[:-1]]
        units.append([("test", run) for run in logs[-1]])
    seen = [runs for unit in units if (runs := used_for("fit", unit))]
    parts = [part for unit in units for part in unit]
    longest = max(seen, key=lambda runs: sum(len(run.states) for run in runs))
    chosen = _fitted(longest, parts, options, stage)
    fits, report = [], stage("refitting", 65)
    for path, runs in zip(options.logs, seen + logs[len(seen) :], strict=True):
        try:
            fits.append(chosen.refit(runs))
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        report(len(fits), len(logs))
    given = picked(options, "n", "seed", "threads")
    saved = tested = ks.sample_family(fits, progress=stage("sampling", 70), **given)
    about = "; tested on the ends of the same two"
    if len(logs) > 2:
        tested = ks.sample_family(fits[:-1], progress=stage("sampling", 75), **given)
        about = f"; tested on the last with a set from the other {len(seen)}"
    about = f", from {len(logs)} units{about}; its bands leave out sensor noise"
    return Outcome(saved, tested, parts, chosen, about)


def _summary(outcome: Outcome, result: ks.Evaluation) -> dict[str, str]:
    model, parts = outcome.chosen, outcome.parts
    rows = {use: sum(len(part.states) for part in used_for(use, parts)) for use, _ in parts}
    errors, units = np.sqrt(np.mean(result.error**2, axis=0)), parts[0][1].units
    each = [
        f"{name} {error:.3g} {units.get(name, '')}".strip()
        for name, error in zip(model.state_names, errors, strict=True)
    ]
    lines = {
        "data": f"{jobs.columns_of(model)}; rows to "
        + ", to ".join(f"{use} {n}" for use, n in rows.items()),
        "model": jobs.form_of(model),
        "set": f"{len(outcome.saved)} models of size {len(model.operator)}{outcome.about_set}",
        "error": f"{result.relative_error:.3g} standard deviations over {len(result.error)} steps "
        "of the test data",
        "coverage": f"{result.coverage:.1%} of the test data, by the {100 * result.level:g}% band",
    }
    if len(each) <= _MOST_LISTED:
        lines["error"] += f" (RMS {', '.join(each)})"
    if (result.coverage or 0) < result.level - _POOR:
        lines["coverage"] += "; the test data may be unlike the rest, so log more of its kind"
    return lines


def run(options: argparse.Namespace) -> None:
    files.guard(options.out, files.SET, options.logs)
    if options.report:
        files.guard(options.report, files.PICTURE, options.logs)
        if options.report.resolve() == options.out.resolve():
            raise ValueError("--out and --report name one file; give each its own")
    steps = check.integer(options.steps, "--steps")
    level = check.number(options.level, "--level", "(0, 1)")
    check.integer(options.n, "-n", 20)
    check.integer(options.max_delays, "--max-delays", 0)
    check.seed(options.seed)
    logs = jobs.read_logs(options)

    # The report waits as a draft for the set, so that a failure replaces neither file.
    with jobs.progress() as stage, ExitStack() as drafts:
        outcome = (_family if options.family else _one_plant)(logs, options, stage)
        stage("testing", 85)
        result = ks.evaluate(
            outcome.tested, used_for("test", outcome.parts), steps=steps, level=level
        )
        lines = _summary(outcome, result)
        if options.report:
            stage("drawing", 100)
            from .report import page

            file = drafts.enter_context(atomic_write(options.report))
            with page_style():
                figure = page(
                    jobs.title_of(options.logs), lines, outcome.tested, outcome.parts, result
                )
                figure.savefig(file, format=options.report.suffix[1:].lower(), dpi=120)
            file.flush()
        outcome.saved.save(options.out)
    lines["wrote"] = ", ".join(str(path) for path in (options.out, options.report) if path)
    print(labelled(lines))
