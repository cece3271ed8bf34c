"""The robust gain beside LQR, and then MPC that steers a Duffing oscillator up to a wall."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .. import control
from .._base.style import BLUE, GREY
from .._identify.edmd import edmd
from .._models.model import KoopmanModel
from .._models.observables import Polynomial
from .._sets.kernel import sample
from .._sets.uncertainty_set import UncertaintySet
from ..plot._closed_loop import closed_loop
from ..systems import Duffing
from . import feedback

START, TARGET, WALL = (-1.0, 0.0), (1.0, 0.0), 1.05
HORIZON, SCENARIOS, STEPS = 20, 20, 80
COST = control.Cost(state=[1, 0.01], input=0.01)
MISMATCH = 0.3
_PLANTS = 10


def fitted_model(random: np.random.Generator) -> KoopmanModel:
    """15 observables, from 200 randomly forced runs of the standard oscillator."""
    plant = Duffing()
    inputs = random.uniform(-2, 2, (200, 8, 1)).repeat(5, axis=1)
    runs = plant.simulate(random.uniform(-1.5, 1.5, (200, 2)), 40, inputs)
    model = edmd(runs, Polynomial(4), inputs=inputs, dt=plant.dt)
    return replace(model, state_names=("position", "speed"), input_names=("force",))


def mismatched_plants(count: int, random: np.random.Generator) -> list[Duffing]:
    factors = random.uniform(1 - MISMATCH, 1 + MISMATCH, (count, 3))
    return [Duffing(damping=Duffing.damping * a, stiffness=b, gain=c) for a, b, c in factors]


def controller(
    models: UncertaintySet | KoopmanModel, wall: float = WALL, **options: Any
) -> control.MPC:
    bounds = (None, [wall, None])
    return control.MPC(models, HORIZON, COST, input_bounds=(-2, 2), state_bounds=bounds, **options)


def run(out: Path, n: int, seed: int) -> None:
    out.mkdir(parents=True, exist_ok=True)
    feedback.run(out, seed)
    _run_mpc(out, n, seed)


def _run_mpc(out: Path, n: int, seed: int) -> None:
    random = np.random.default_rng(seed)
    model = fitted_model(random)
    plants = mismatched_plants(_PLANTS, random)
    models = sample(model, n, seed=seed)
    scenarios = models[:SCENARIOS]
    print(
        f"From position {START[0]:g} to {TARGET[0]:g}, below a bound at {WALL:g}, on {_PLANTS} "
        f"plants whose damping,\nstiffness and input gain are up to {MISMATCH:.0%} off. "
        f"Min-max MPC plans for {len(scenarios)} of the {n} models.\n"
    )
    print("controller  violating runs  largest excess  mean cost  median step")

    figure = Figure(figsize=(7, 7), layout="constrained")
    whole, close, force = figure.subplots(3, sharex=True)
    for name, color, mpc in [
        ("nominal", GREY, controller(model)),
        ("min-max", BLUE, controller(scenarios, scenarios="all")),
    ]:
        runs = [control.simulate(mpc, plant, START, STEPS, TARGET) for plant in plants]
        excess = np.array([loop.violation.max() for loop in runs])
        print(
            f"{name:10}  {f'{np.count_nonzero(excess)} of {_PLANTS}':>14}  {excess.max():14.3f}  "
            f"{np.mean([loop.cost for loop in runs]):9.2f}  "
            f"{1e3 * np.median([loop.seconds for loop in runs]):8.1f} ms"
        )
        for k, loop in enumerate(runs):
            line: dict[str, Any] = {"color": color, "linewidth": 0.9}
            closed_loop(loop, [whole, None, force], label=None if k else name, **line)
            closed_loop(loop, [close, None, None], **line)

    approach = runs[0].states[STEPS // 3]
    forecasts = models.simulate(approach, HORIZON, mpc.plan(approach, TARGET).inputs, relift=False)
    kept = (forecasts[:, 1:, 0] <= WALL + 1e-6).all(axis=1)
    print(f"\nOn the approach, the min-max plan keeps the bound in {kept.sum()} of the {n} models.")

    close.set(ylim=(0.8, 1.2), xlabel="", ylabel="position, near the bound")
    close.legend().remove()
    figure.savefig(out / "control.png", dpi=110)
    print(f"Wrote {out / 'control.png'}")
