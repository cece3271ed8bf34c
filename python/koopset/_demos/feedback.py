"""Position the far end of a row of masses, whose real masses and springs are not the model's."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import koopset as ks

from .report import row_of_masses, save

_MASSES, _DAMPER, _DT, _MISMATCH, _PLANTS = 4, 0.02, 0.3, 0.25, 200


def run(out: Path, seed: int) -> None:
    factors = np.random.default_rng(seed).uniform(-1, 1, (_PLANTS, 2, _MASSES))
    pairs = np.ones((2, _MASSES)), *1 + _MISMATCH * factors
    model, *plants = (row_of_masses(masses, springs, _DAMPER, _DT) for masses, springs in pairs)
    cost = ks.control.Cost(state=np.eye(2 * _MASSES)[_MASSES - 1], input=0.02)
    feedback = ks.control.robust_lqr(model, cost, validation=plants, seed=seed)
    print(
        f"A row of {_MASSES} masses, pushed at one end and positioned at the other. The design "
        f"sees one model.\nIt is judged on {_PLANTS} plants whose masses and springs are up to "
        f"{_MISMATCH:.0%} off.\n\n{feedback}\n"
    )
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    ks.plot.poles(feedback, left)
    ks.plot.set_point_response(feedback, right, steps=200)
    save(figure, out / "feedback.png")
