"""From one log of a Duffing oscillator to MPC that steers mismatched ones up to a wall."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import koopset as ks

from .._base.style import BLUE, GREY, INK

_START, _TARGET, _WALL, _LARGEST = (-1.0, 0.0), (1.0, 0.0), 1.05, 2
_HORIZON, _STEPS, _PLANTS = 20, 80, 10
_MISMATCH, _OFF = 0.2, 0.2  # of the set, and of each plant's parameters
_COST = ks.control.Cost(state=[1, 0.003], rate=0.005)
_PASSED = 1e-3  # less is too little to see


def run(out: Path, n: int, seed: int) -> None:
    random, nominal = np.random.default_rng(seed), ks.systems.Duffing()
    forces = random.uniform(-_LARGEST, _LARGEST, (100, 8, 1)).repeat(5, axis=1)
    log = nominal.simulate(random.uniform(-1.5, 1.5, (100, 2)), 40, forces)
    model = ks.edmd(log, ks.Polynomial(3), inputs=forces, dt=nominal.dt)
    model = replace(model, state_names=("position", "speed"), input_names=("force",))
    models = ks.sample(model, n, mismatch=_MISMATCH, seed=seed)
    plants = [
        ks.systems.Duffing(damping=nominal.damping * a, stiffness=b, gain=c)
        for a, b, c in random.uniform(1 - _OFF, 1 + _OFF, (_PLANTS, 3))
    ]
    print(
        f"One log of a Duffing oscillator gives a model, and HMC draws {n} like it. MPC then\n"
        f"steers {_PLANTS} other oscillators, whose damping, stiffness and input gain are up to "
        f"{_OFF:.0%}\noff, from position {_START[0]:g} to {_TARGET[0]:g}, below a bound at "
        f"{_WALL:g}.\n\ncontroller  pass the bound  largest excess  mean cost  median step"
    )

    figure = Figure(figsize=(11, 3.4), layout="constrained")
    logged, drawn, close = figure.subplots(1, 3, width_ratios=[1, 1, 1.4])
    kinds: list[tuple[str, str, Any]] = [("nominal", GREY, model), ("min-max", BLUE, models)]
    for name, color, scenarios in kinds:
        mpc = ks.control.MPC(
            scenarios,
            _HORIZON,
            _COST,
            scenarios="all",
            input_bounds=(-_LARGEST, _LARGEST),
            state_bounds={"position": (None, _WALL)},
            offset_free=True,
            relift=True,
        )
        runs = [ks.control.simulate(mpc, plant, _START, _STEPS, _TARGET) for plant in plants]
        excess = np.array([loop.violation.max() for loop in runs])
        print(
            f"{name:10}  {f'{np.sum(excess > _PASSED)} of {_PLANTS}':>14}  {excess.max():14.3f}  "
            f"{np.mean([loop.cost for loop in runs]):9.2f}  "
            f"{1e3 * np.median([loop.seconds for loop in runs]):8.1f} ms"
        )
        for k, loop in enumerate(runs):
            label = None if k else f"{name} MPC"
            ks.plot.closed_loop(loop, [close, None, None], label=label, color=color, linewidth=1)
    close.set(title=f"3. {_PLANTS} other plants, near the bound", xlim=(1, 4), ylim=(0.7, 1.25))
    close.legend(frameon=False, fontsize="small", loc="lower right")
    logged.plot(*log.T, color=GREY, linewidth=0.6)
    logged.set(title="1. A log", xlabel="position", ylabel="speed")
    _draw_set(drawn, models, runs[0])
    figure.savefig(out / "control.png", dpi=100)
    print(f"\nWrote {out / 'control.png'}")


def _draw_set(ax: Any, models: ks.UncertaintySet, loop: ks.control.ClosedLoop) -> None:
    """What each model expects of one run's forces."""
    time = np.arange(len(loop.states)) * (loop.dt or 1)
    forecasts = models.simulate(_START, _STEPS, loop.inputs)[..., 0]
    ax.plot(time, forecasts.T, color=BLUE, linewidth=0.7, alpha=0.6)
    ax.plot(time, loop.states[:, 0], color=INK, label="another plant")
    ax.set(title=f"2. {len(models)} models by HMC", xlabel="time", ylabel="position")
    ax.legend(frameon=False, fontsize="small")
