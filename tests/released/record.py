"""Record the installed release: its public signatures, and a file of each kind that it writes.

Run it once for each release, with that release installed: python record.py FOLDER
"""

import contextlib
import inspect
import io
import json
import re
import sys
import warnings
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np

import koopset as ks
from koopset._cli import main

STEPS = 5
WITHOUT_A_LAW = ("family", "design")  # of distances, which a sampler's diagnostics are about


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in found
        if not p.name.startswith("_")
    ]


def members(kind):
    names = {*dir(kind), *(f.name for f in (fields(kind) if is_dataclass(kind) else ()))}
    return sorted(n for n in names if not n.startswith("_") and not hasattr(Exception, n))


def signatures():
    """Each public name, with its parameters if it can be called."""
    table = {}
    for module in (ks, ks.systems, ks.control, ks.plot):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            plain = inspect.ismodule(item) or (inspect.isclass(item) and issubclass(item, Warning))
            table[path] = None if plain else parameters(item)
            for member in members(item) if inspect.isclass(item) else ():
                value = getattr(item, member, None)
                table[f"{path}.{member}"] = parameters(value) if inspect.isroutine(value) else None
    return table


def flags(commands):
    table = {}
    for command in commands:
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            main([command, "--help"])
        table[command] = sorted(set(re.findall(r"(?<![\w-])--?[a-z][a-z0-9-]*", text.getvalue())))
    return table


def log():
    random = np.random.default_rng(0)
    u = random.normal(0, 0.7, (40, 1)).repeat(5, axis=0)
    return ks.systems.Duffing().simulate([1, 0], 200, u + random.normal(0, 0.3, u.shape))[:-1], u


def pykoop_model(*steps):
    import pykoop

    functions = [(name, getattr(pykoop, name)(*arguments)) for name, *arguments in steps]
    return pykoop.KoopmanPipeline(functions, pykoop.Edmd()).fit(np.hstack(log()), n_inputs=1)


def field():
    return np.tanh(log()[0] @ np.random.default_rng(1).normal(size=(2, 6)))


def pydmd_model():
    from pydmd import DMD

    return DMD(svd_rank=2).fit(field().T)


# What `load` must be given again, for the files that hold outside code.
OUTSIDE = {
    "callable": lambda: np.sin,
    "pykoop_products": lambda: pykoop_model(("PolynomialLiftingFn", 2)),
    "pykoop_delays": lambda: pykoop_model(("DelayLiftingFn", 1, 1)),
}


def sets():
    """Each kind of set by name, with the states and the inputs to forecast from."""
    x, u = log()
    tight = {"distance": ks.Beta(1, 200), "seed": 1}
    matrix = [[0.9, 0.3], [-0.3, 0.9]]
    for name, options in {
        "matrix": {"constraints": ks.SpectralRadius.around(0.01), "radius": 0.1},
        "trace": {"kernel": ks.TraceKernel(), "method": ks.PlainHMC()},
        "endless": {"kernel": ks.KoopmanKernel(1, np.inf)},
    }.items():
        yield name, ks.sample(matrix, 4, **options, **tight), x, None
    for name, observables in {
        "plain": None,
        "polynomial": ks.Polynomial(2),
        "monomials": ks.Monomials([(0, 1), (3, 0), (1, 0)]),
        "delays": ks.Delays(2),
        "bumps": ks.RadialBasis(2),
        "waves": ks.RandomFourier(2),
        "callable": np.sin,
    }.items():
        yield name, ks.sample(ks.edmd(x, observables, inputs=u, dt=0.05), 4, **tight), x, u
    for name, model, states, inputs in [
        ("calibrated", ks.edmd(x[:120], ks.Delays(1), inputs=u[:120]), x, u),
        ("calibrated_unforced", ks.edmd(x[:120], ks.Polynomial(2)), x, None),
        ("pydmd", pydmd_model(), field(), None),
        ("pykoop_products", OUTSIDE["pykoop_products"](), x, u),
        ("pykoop_delays", OUTSIDE["pykoop_delays"](), x, u),
    ]:
        held = None if inputs is None else inputs[120:]
        options = {"kernel": ks.KoopmanKernel(1, 5)} if "pykoop" in name else {}
        models = ks.calibrate(model, states[120:], held, steps=3, n=20, seed=1, **options)
        yield name, models, states, inputs
    for name, states, inputs, options in [
        ("fit", x, u, {}),
        ("fit_linear", x[:, :1], u, {"linear": True, "feedthrough": False, "max_delays": 3}),
        ("fit_feedthrough", x, u, {"feedthrough": True, "max_delays": 2}),
        ("fit_rank", field(), u, {"rank": 2, "max_delays": 1}),
    ]:
        model = ks.fit(states[:140], inputs[:140], steps=3, **options)
        models = ks.calibrate(model, states[140:], inputs[140:], steps=3, n=20, seed=1)
        yield name, models, states, inputs
    model = ks.edmd(x, inputs=u, steps=3, stable=True)
    yield "rays", ks.sample(model, 4, method=ks.Rays(), **tight), x, u
    yield "horizons", ks.sample(model, 4, kernel=model.weighted_kernel(2, (5, 20)), **tight), x, u
    units = [model.refit(x[k : k + 80], u[k : k + 80]) for k in (0, 60, 120)]
    yield "family", ks.sample_family(units, 8, seed=1), x, u
    yield "design", ks.control.robust_lqr(model, ks.control.Cost(input=1), seed=1).models[:8], x, u


def results():
    """One of each kind of result, whose attributes need not show on its class."""
    x, u = log()
    model, cost = ks.edmd(x, inputs=u), ks.control.Cost(input=1)
    models = ks.calibrate(model, x, u, steps=3, n=20, seed=1)
    feedback, mpc = ks.control.robust_lqr(model, cost, seed=1), ks.control.MPC(models, 3, cost)
    return {
        "set": models,
        "diagnostics": models.diagnostics,
        "family diagnostics": ks.sample_family(list(models[:3]), 4, seed=1).diagnostics,
        "design diagnostics": feedback.models.diagnostics,
        "evaluation": ks.evaluate(models, x, u, steps=3),
        "feedback": feedback,
        "score": feedback.robust,
        "mpc": mpc,
        "plan": mpc.plan(x[0]),
        "closed loop": ks.control.simulate(feedback, model, x[0], 3),
    }


def attributes():
    return {name: [n for n in dir(r) if not n.startswith("_")] for name, r in results().items()}


def record(folder):
    expected = {}
    for name, models, x, u in sets():
        models.save(folder / f"{name}.npz")
        model = models.model
        x0 = x[: model.delays + 1]
        inputs = None if u is None else u[: STEPS + 1]
        past = u[: model.input_delays] if name.startswith("fit") and model.input_delays else None
        band = models.predict(x0, STEPS, inputs, past_inputs=past)
        expected[name] = {
            "x0": x0.tolist(),
            "inputs": None if u is None else inputs.tolist(),
            "past_inputs": None if past is None else past.tolist(),
            "band": np.array([band.lower, band.median, band.upper]).tolist(),
            "diagnostics": None if name in WITHOUT_A_LAW else str(models.diagnostics),
            "model": str(model),
        }
    commands = ["fit", "predict", "gain", "info", "sample", "demo"]
    interface = {"signatures": signatures(), "flags": flags(commands), "attributes": attributes()}
    (folder / "interface.json").write_text(json.dumps(interface) + "\n")
    (folder / "forecasts.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record(Path(sys.argv[1]))
