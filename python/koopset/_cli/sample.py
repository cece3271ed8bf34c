"""Fit a model to data files, or take a matrix, and save a set of models near it."""

import argparse
from pathlib import Path

import koopset as ks

from .._base import checks as check
from .._data import read_matrix, rows_of
from . import files, info
from .jobs import picked

_FITTED_SHARE = 0.7


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", nargs="*", type=Path, metavar="DATA", help="logs of one or more runs")
    add("--out", required=True, type=Path, help="the set: .npz, or .mat for MATLAB")
    files.add_table_options(parser)

    add = parser.add_argument_group("the model").add_argument
    add("--degree", type=int, default=1, metavar="N", help="of the polynomial observables (1)")
    add("--delays", type=int, default=0, metavar="N", help="past states that it sees (0)")
    add("--input-delays", type=int, default=0, metavar="N", help="past inputs that it sees (0)")
    add("--feedthrough", action="store_true", help="an input acts on the state of its own row")
    add("--rank", type=int, metavar="N", help="fit in this many principal components")
    add("--ridge", type=float, default=0.0, metavar="R", help="regularisation (0)")
    add("--skip", type=int, default=0, metavar="ROWS", help="leave out each run's first rows")
    add("--matrix", type=Path, metavar="FILE", help="the operator K, in place of DATA")
    add("--input-matrix", type=Path, metavar="FILE", help="B, to go with --matrix")

    group = parser.add_argument_group("the set")
    add = group.add_argument
    add("-n", type=int, default=1000, metavar="N", help="how many models (1000)")
    add("--seed", type=int, metavar="N", help="for a repeatable set")
    size = group.add_mutually_exclusive_group().add_argument
    about = "distances follow Beta(1, B), so a larger B is tighter (5)"
    size("--spread", type=float, default=5.0, metavar="B", help=about)
    about = "the median model's one-step change is off by this share on DATA, such as 0.15"
    size("--mismatch", type=float, metavar="SHARE", help=about)
    about = "hold out the last 30%% of each run, and size the set for forecasts this long"
    size("--calibrate", type=int, metavar="STEPS", help=about)
    add("--level", type=float, metavar="P", help="the coverage to calibrate for (0.9)")
    add("--radius", type=float, metavar="D", help="the largest distance")
    add("--spectral-radius", type=float, nargs=2, metavar=("LOW", "HIGH"), help="bounds on it")
    add("--spectral-margin", type=float, metavar="M", help="keep it within M of the nominal's")
    add("--threads", type=int, metavar="N", help="(all cores)")


def _check_together(options: argparse.Namespace) -> None:
    if bool(options.data) == bool(options.matrix) or (options.input_matrix and options.data):
        raise ValueError("give either DATA files, or --matrix with or without --input-matrix")
    if options.level is not None and options.calibrate is None:
        raise ValueError("--level goes with --calibrate here; predict takes a --level of its own")
    if options.data:
        return
    if options.mismatch is not None:
        raise ValueError("--mismatch is measured on DATA, and --matrix has none; use --spread")
    if options.calibrate is not None:
        raise ValueError("--calibrate needs DATA to hold out, and --matrix has none")
    form = picked(options, "delays", "input_delays", "feedthrough", "rank", "ridge", "skip")
    if (
        options.degree != 1
        or any(form.values())
        or options.states
        or options.inputs
        or options.time
    ):
        raise ValueError(
            "--matrix has no data to fit; drop the options for columns and for the fit"
        )


def run(options: argparse.Namespace) -> None:
    _check_together(options)
    files.guard(options.out, files.SET, [*options.data, options.matrix, options.input_matrix])
    constraints = [ks.SpectralRadius(*options.spectral_radius)] if options.spectral_radius else []
    if options.spectral_margin is not None:
        constraints.append(ks.SpectralRadius.around(options.spectral_margin))
    common = picked(options, "n", "seed", "radius", "threads")
    common["constraints"] = constraints
    delays = ks.Delays(options.delays, inputs=options.input_delays)
    form = picked(options, "ridge", "feedthrough", "rank")
    form["observables"] = [delays, ks.Polynomial(options.degree)]
    law = ks.Beta(1, check.number(options.spread, "--spread", "(0, inf)"))

    tables = [table for path in options.data for table in files.read_runs(path, options)]
    if options.matrix:
        b = options.input_matrix and read_matrix(options.input_matrix)
        models = ks.sample(ks.KoopmanModel(read_matrix(options.matrix), b), distance=law, **common)
    elif options.calibrate is None:
        size = {"distance": law} if options.mismatch is None else picked(options, "mismatch")
        models = ks.sample(ks.edmd(tables, **form), **size, **common)
    else:
        cuts = [(table, int(_FITTED_SHARE * len(table.states))) for table in tables]
        model = ks.edmd([rows_of(table, 0, cut) for table, cut in cuts], **form)
        held = [rows_of(table, cut) for table, cut in cuts]
        level = 0.9 if options.level is None else options.level
        models = ks.calibrate(model, held, steps=options.calibrate, level=level, **common)
    models.save(options.out)
    print(info.describe(models))
    print(f"wrote {options.out}")
