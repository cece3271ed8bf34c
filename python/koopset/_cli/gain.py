"""Design a feedback gain that survives a saved set, and write it as CSV or .mat."""

import argparse
from pathlib import Path

import numpy as np

import koopset as ks

from .._base import checks as check
from .._io import write_table
from .._io.write import write_variables
from .._models.dynamics import encoded_names
from .._sets.uncertainty_set import load
from . import files, jobs


def add_options(parser: argparse.ArgumentParser) -> None:
    jobs.add_set(parser)
    add = parser.add_argument
    add("--out", required=True, type=Path, metavar="FILE", help=".csv, or .mat for MATLAB")
    jobs.add_weight_options(add, "likewise")
    add("--set-point", metavar="NUMBERS", help="the state to hold (0)")
    about = "design for rates that drift by this share, such as 0.15, in place of the set"
    add("--spread", type=float, metavar="S", help=about)
    add("--integral", action="store_true", help="add integral action")
    jobs.add_seed_and_threads(add)


def observable_formulas(model: ks.KoopmanModel) -> list[str]:
    """Each entry of z in the log's names, such as "pos[t-1]", so that a rig can compute it."""
    return model.lifting.formulas(encoded_names(model), model.input_names)


def run(options: argparse.Namespace) -> None:
    files.guard(options.out, files.GAIN, [options.set])
    models = load(options.set)
    model = models.model
    if not model.n_inputs:
        raise ValueError(f"{options.set}: its model has no inputs to control; fit it with --inputs")
    on_states, on_inputs = jobs.weights(model, options)
    point = jobs.each(options.set_point or "0", model.state_names, "--set-point")
    cost = ks.control.Cost(state=on_states, input=on_inputs)
    given = jobs.picked(options, "integral", "spread", "seed", "threads")
    feedback = ks.control.robust_lqr(models if options.spread is None else model, cost, **given)

    gain, names = feedback.gain.copy(), observable_formulas(model)
    if not model.lifting.linear:
        check.notify(
            "the model is nonlinear, and the design treats its observables as free states; "
            "a set from koopset fit --linear is safer"
        )
    z, u = feedback.equilibrium(point)
    if options.set_point and model.lifting.constant:
        gain[:, -1] -= u + gain @ z
    elif np.any(bias := u + gain @ z) and not model.lifting.constant:
        gain, names = np.column_stack([gain, -bias]), [*names, "constant"]
    if options.integral:
        gain = np.hstack([gain, feedback.integral_gain])
        targets = (np.format_float_positional(r, trim="-") for r in point)
        names += [f"sum({name} - {r})" for name, r in zip(model.state_names, targets, strict=True)]
    if options.out.suffix.lower() == ".csv":
        write_table(options.out, names, gain)
    else:
        labels = {"z_names": tuple(names), "input_names": model.input_names}
        components = vars(model.reduction) if model.reduction else {}
        write_variables(options.out, model.dt, gain=gain, **labels, **components)
    print(feedback)
    when, inputs = "t+1" if model.feedthrough else "t", ", ".join(model.input_names)
    print(f"u[{when}] = -gain z[t], where u is {inputs} and z has {len(names)} entries")
    print(f"wrote {options.out}")
