"""Run the whole job on a simulated rig, a paper's experiment or a control task, and plot it."""

import argparse
from importlib import import_module
from pathlib import Path

from .._base import checks as check

_SIZES = {"rig": 1000, "duffing": 2000, "lti": 1000, "control": 20, "feedback": None}


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", choices=list(_SIZES))
    parser.add_argument("--out", type=Path, default=Path("demo"), metavar="DIR", help="(demo)")
    parser.add_argument("-n", type=int, metavar="N", help="models in each set")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="(0)")


def run(options: argparse.Namespace) -> None:
    n = _SIZES[options.name] if options.n is None else check.integer(options.n, "-n", 20)
    sizes = [] if _SIZES[options.name] is None else [n]  # a gain's design draws its own set
    seed = check.seed(options.seed)
    options.out.mkdir(parents=True, exist_ok=True)
    import_module(f"koopset._demos.{options.name}").run(options.out, *sizes, seed)
