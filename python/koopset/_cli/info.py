"""Describe a saved set."""

import argparse
from textwrap import dedent

import numpy as np

from .._io import listing
from .._linear.riccati import radii
from .._sets import storage
from .._sets.uncertainty_set import UncertaintySet
from . import jobs

add_options = jobs.add_set


def describe(models: UncertaintySet) -> str:
    model = models.model
    selection = model.statistics and model.statistics.selection
    rows = {
        "models": f"{len(models)} of size {len(model.operator)}",
        "origin": models.origin,
        "states": listing(list(model.state_names)),
        "inputs": ", ".join(model.input_names),
        "order": model.order,
        "delays": model.delays or None,
        "past inputs": model.input_delays or None,
        "feedthrough": "yes" if model.feedthrough else None,
        "rank": model.reduction and model.lifting.states,
        "chosen": selection and dedent(str(selection)).removeprefix("chosen "),
        "time step": model.dt and f"{model.dt:.6g}",
        "nominal": f"spectral radius {radii(model.operator):.6g}",
        "kernel": models.kernel,
        "seed": models.seed,
        **models.settings,
    }
    if len(models) and (sizes := models.mismatch) is not None:
        rows["mismatch"] = f"{np.median(sizes):.3g} for the median model"
    lines = []
    for label, value in rows.items():
        if isinstance(value, dict):
            value = [
                f"{key} {item:.4g}" if isinstance(item, float) else f"{key} {item}"
                for key, item in value.items()
            ]
        if isinstance(value, list | tuple):
            value = ", ".join(map(str, value))
        if value is not None and value != "":
            lines.append(f"{label:<12} {value}".replace("\n", "\n" + 13 * " "))
    return "\n".join([*lines, str(models.diagnostics)])


def run(options: argparse.Namespace) -> None:
    print(describe(UncertaintySet(**storage.read(options.set))))
