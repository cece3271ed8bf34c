"""The time of a linear controller's `step`, beside a bare NumPy loop over its matrices."""

import timeit
import warnings
from collections.abc import Callable

import numpy as np
from scipy import linalg, signal

from koopset import control

CALLS, REPEATS = 5000, 5


def microseconds(job: Callable[[], object]) -> float:
    return 1e6 * min(timeit.repeat(job, number=CALLS, repeat=REPEATS)) / CALLS


def main() -> None:
    turns = [
        0.98 * np.array([[np.cos(w), np.sin(w)], [-np.sin(w), np.cos(w)]])
        for w in (0.1, 0.3, 0.6, 1)
    ]
    plant = signal.StateSpace(linalg.block_diag(*turns), np.ones((8, 1)), np.ones((1, 8)), 0, dt=1)
    limits = {"input_bounds": (-1, 1), "rate_bounds": (-0.1, 0.1)}
    y, u = np.zeros(1), np.zeros(1)
    for name, options in (("no limits", {}), ("limits and governor", limits)):
        controller = control.robust_lqg(
            plant, control.Cost(input=1), integral=True, seed=0, **options
        )
        print(f"step, {name}: {microseconds(lambda c=controller: c.step(y, y, u)):.1f} µs")

    own, state = controller.tracking_system, np.zeros(controller.tracking_system.order)

    def bare() -> np.ndarray:
        signals = np.concatenate([y, y])
        state[:] = own.a @ state + own.b @ signals
        return own.c @ state + own.d @ signals

    print(f"NumPy, without limits or checks: {microseconds(bare):.1f} µs")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
