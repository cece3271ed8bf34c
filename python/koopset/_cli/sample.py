"""Fit a model to data files, or take a matrix, and save a set of models near it."""

import argparse
from pathlib import Path
from typing import Any

from .._base import checks as check
from .._data import read_matrix, rows_of
from .._identify.edmd import edmd
from .._models.model import KoopmanModel
from .._models.observables import Delays, Polynomial
from .._sampling.constraints import SpectralRadius
from .._sampling.laws import Beta
from .._sets.calibrated.calibrate import calibrate
from .._sets.kernel import sample
from . import files, info

_FITTED_SHARE = 0.7


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data", nargs="*", type=Path, metavar="DATA", help="logs of one or more runs"
    )
    parser.add_argument("--out", required=True, type=Path, help="the set: .npz, or .mat for MATLAB")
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
    size(
        "--spread",
        type=float,
        default=5.0,
        metavar="B",
        help="distances follow Beta(1, B), so a larger B is tighter (5)",
    )
    size(
        "--mismatch",
        type=float,
        metavar="SHARE",
        help="the median model's one-step change is off by this share on DATA, such as 0.15",
    )
    size(
        "--calibrate",
        type=int,
        metavar="STEPS",
        help="hold out the last 30%% of each run, and size the set for forecasts this long",
    )
    add("--level", type=float, metavar="P", help="the coverage to calibrate for (0.9)")
    add("--radius", type=float, metavar="D", help="the largest distance")
    add("--spectral-radius", type=float, nargs=2, metavar=("LOW", "HIGH"), help="bounds on it")
    add("--spectral-margin", type=float, metavar="M", help="keep it within M of the nominal's")
    add("--threads", type=int, metavar="N", help="(all cores)")


def _given_model(options: argparse.Namespace) -> KoopmanModel:
    fitting = options.degree != 1 or options.delays or options.ridge or options.skip
    fitting = fitting or options.input_delays or options.feedthrough or options.rank
    if fitting or options.states or options.inputs or options.time:
        raise ValueError(
            "--matrix has no data to fit; drop the options for columns and for the fit"
        )
    return KoopmanModel(
        read_matrix(options.matrix), options.input_matrix and read_matrix(options.input_matrix)
    )


def run(options: argparse.Namespace) -> None:
    if bool(options.data) == bool(options.matrix) or (options.input_matrix and options.data):
        raise ValueError("give either DATA files, or --matrix with or without --input-matrix")
    if options.matrix and options.mismatch is not None:
        raise ValueError("--mismatch is measured on DATA, and --matrix has none; use --spread")
    if options.level is not None and options.calibrate is None:
        raise ValueError("--level goes with --calibrate here; predict takes a --level of its own")
    files.guard(options.out, files.SET, [*options.data, options.matrix, options.input_matrix])
    constraints = [SpectralRadius(*options.spectral_radius)] if options.spectral_radius else []
    if options.spectral_margin is not None:
        constraints.append(SpectralRadius.around(options.spectral_margin))
    common: dict[str, Any] = {
        name: getattr(options, name) for name in ("n", "seed", "radius", "threads")
    }
    observables = [Delays(options.delays, inputs=options.input_delays), Polynomial(options.degree)]
    fitting = {name: getattr(options, name) for name in ("ridge", "feedthrough", "rank")}
    law = Beta(1, check.number(options.spread, "--spread", "(0, inf)"))

    tables = [table for path in options.data for table in files.read_runs(path, options)]
    if options.calibrate is None:
        model = edmd(tables, observables, **fitting) if tables else _given_model(options)
        size = {"distance": law} if options.mismatch is None else {"mismatch": options.mismatch}
        models = sample(model, constraints=constraints, **size, **common)
    elif tables:
        cuts = [(table, int(_FITTED_SHARE * len(table.states))) for table in tables]
        model = edmd([rows_of(table, 0, cut) for table, cut in cuts], observables, **fitting)
        held = [rows_of(table, cut) for table, cut in cuts]
        level = 0.9 if options.level is None else options.level
        models = calibrate(
            model, held, steps=options.calibrate, level=level, constraints=constraints, **common
        )
    else:
        raise ValueError("--calibrate needs DATA to hold out, and --matrix has none")
    models.save(options.out)
    print(info.describe(models))
    print(f"wrote {options.out}")
