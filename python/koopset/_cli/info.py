"""Describe a saved set."""

import argparse
from pathlib import Path

from .._kernels import spectral_radius
from .._sets import archive
from .._sets.uncertainty_set import UncertaintySet


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("set", type=Path, metavar="SET", help="a file from koopset sample")


def describe(models: UncertaintySet) -> str:
    model = models.model
    rows = {
        "models": f"{len(models)} of size {len(model.operator)}",
        "states": ", ".join(model.state_names),
        "inputs": ", ".join(model.input_names),
        "delays": model.delays or None,
        "time step": model.dt and f"{model.dt:.6g}",
        "nominal": f"spectral radius {spectral_radius(model.operator):.6g}",
        "kernel": models.kernel,
        "seed": models.seed,
        **models.settings,
    }
    lines = []
    for label, value in rows.items():
        if isinstance(value, dict):
            value = [f"{key} {item}" for key, item in value.items()]
        if isinstance(value, list | tuple):
            value = ", ".join(map(str, value))
        if value is not None and value != "":
            lines.append(f"{label:<12} {value}")
    return "\n".join([*lines, str(models.diagnostics)])


def run(options: argparse.Namespace) -> None:
    print(describe(UncertaintySet(**archive.read(options.set))))
