"""The whole job on a simulated rig: a log in; a set, tested bands and a robust gain out.

Three carts stand in a row, joined by springs. A force pushes the first, and the last is to be held
still. The design sees one noisy log of one rig, and is judged on rigs that are built differently.
"""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import koopset as ks

from .._base.style import BLUE, RED, heading, labelled, page_style, time_axis
from .._data import rows_of
from .._io import write_table
from .report import row_of_masses, save

_DT, _ROWS, _STEPS = 0.1, 2000, 20
_PARTS = {"fit": (0, 1000), "calibrate": (1000, 1500), "test": (1500, _ROWS)}
_STATES = ("x1", "x2", "x3", "v1", "v2", "v3")
_HELD = _STATES.index("x3")
_RIGS, _TOLERANCE = 200, 0.25
_WATCHED = 60  # steps after the last cart is knocked 1 cm aside


def _plant(factors: np.ndarray) -> ks.KoopmanModel:
    """Masses of 1 kg and springs of 40 N/m, times ``factors``. In cm and N, all are a hundredth."""
    masses, springs = factors[:3] / 100, 0.4 * factors[3:]
    return row_of_masses(masses, springs, springs / 150, _DT)


def _write_log(path: Path, random: np.random.Generator) -> None:
    force = random.normal(0, 0.2, (_ROWS // 5, 1)).repeat(5, axis=0)
    pushes = force[:-1] + random.normal(0, 0.2, (_ROWS - 1, 1))  # of which a part is not measured
    states = _plant(np.ones(6)).simulate(np.zeros(6), _ROWS - 1, pushes)
    states += random.normal(0, 0.01 * states.std(axis=0), states.shape)
    rows = np.column_stack([_DT * np.arange(_ROWS), states, force])
    write_table(path, ["time (s)", *_STATES, "force"], rows.round(5))


def _draw_loops(ax: Axes, plants: list[ks.KoopmanModel], gain: np.ndarray) -> int:
    """Each true rig's answer to a knock, under the gain. Returns how many are unstable."""
    loops = np.array([plant.operator - plant.input_matrix @ gain[:, :6] for plant in plants])
    stable, time = (
        ks.control.stability(plants, gain[:, :6]).stable,
        time_axis(ax, _WATCHED, _DT, "s"),
    )
    runs = np.array([np.linalg.matrix_power(loops, t)[:, _HELD, _HELD] for t in range(_WATCHED)])
    ax.plot(time, runs[:, ~stable], color=RED, alpha=0.55, linewidth=0.6)
    ax.plot(time, runs[:, stable], color=BLUE, alpha=0.2, linewidth=0.6)
    ax.set(ylabel="x3 (cm) after a knock", ylim=(-1.5, 1.5))
    return int(np.sum(~stable))


def _say(step: str, text: str) -> None:
    print(labelled({step: text}), flush=True)


def run(out: Path, n: int, seed: int) -> None:
    random = np.random.default_rng(seed)
    _write_log(path := out / "rig.csv", random)
    _say("log", f"three carts on springs, pushed at one end: {_ROWS} noisy rows in {path}")
    log = ks.read_table(path, time="time", inputs="force")
    parts = {use: rows_of(log, *rows) for use, rows in _PARTS.items()}

    # Every position and speed is logged, so the model needs no past values.
    model = ks.fit(parts["fit"], steps=_STEPS, linear=True, max_delays=0, feedthrough=False)
    models = ks.calibrate(model, parts["calibrate"], steps=_STEPS, n=n, seed=seed)
    _say("fit", f"a linear model of {model.n_states} states, and a calibrated set of {n} about it")
    result = ks.evaluate(models, parts["test"], steps=_STEPS)
    covered = f"90% bands hold {result.coverage:.0%} of unseen data"
    _say("test", f"{covered}; the error is {result.relative_error:.2f} standard deviations")

    # The calibrated set stands for this rig. Other rigs need the wider one that the design draws.
    cost = ks.control.Cost(state=np.eye(6)[_HELD], input=0.05)
    feedback = ks.control.robust_lqr(model, cost, seed=seed)
    dearer = f"{feedback.robust.nominal_cost:.2f} times plain LQR's cost on the fitted model"
    _say("design", f"one gain for {len(feedback.models)} variations of the model, at {dearer}")
    plants = [_plant(1 + _TOLERANCE * random.uniform(-1, 1, 6)) for _ in range(_RIGS)]

    with page_style():
        figure = Figure(figsize=(10, 5.8), layout="constrained")
        (data, ahead), (plain, robust) = figure.subplots(2, 2)
        heading(ks.plot.split(parts, data, column=_HELD), "1. One noisy log of one rig")
        ks.plot.forecasts(models, parts["test"], ahead, steps=_STEPS, state=_HELD, count=4)
        heading(ahead, f"2. Forecasts: {covered}")
        for ax in (data, ahead):
            ax.set(xlabel="time (s)", ylabel="x3 (cm), the last cart")
        lost = _draw_loops(plain, plants, feedback.nominal_gain)
        heading(plain, f"3. Plain LQR: {lost} of {_RIGS} other rigs go unstable")
        still = _draw_loops(robust, plants, feedback.gain)
        heading(robust, f"4. Robust gain: {still} of the same {_RIGS} go unstable")
        _say("check", f"of {_RIGS} rigs with each mass and spring off by up to {_TOLERANCE:.0%},")
        _say("", f"plain LQR leaves {lost} unstable, and the robust gain {still}")
        save(figure, out / "rig.png")
