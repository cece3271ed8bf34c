"""Every scenario's linear forecast, as a response to its start and to the drives w.

    u = w − gain z,    z⁺ = K z + B u + drift

The start is z, followed by the drift if there is one. Paths have a column for each scenario. Under
feedback each scenario has inputs of its own, and the nominal model, whose inputs are the plan, is
one more column at the end.
"""

from typing import Any

import numpy as np

from ..._base import checks as check
from .._scenarios import Scenarios

LARGEST = 1e100  # leaves room to square a forecast


class Prediction:
    """The rows of a path are ``last`` @ z at the horizon, then its ``states``, as the model
    decodes them from step 1 on, and then its ``inputs``."""

    def __init__(
        self, pool: Scenarios, horizon: int, gain: np.ndarray, last: np.ndarray, drifts: bool
    ) -> None:
        decoder, k, b = pool.model.lifting.decoder, pool.operators, pool.input_matrices
        if gain.any():
            nominal = Scenarios.of(pool.model)
            b = np.concatenate([b, nominal.input_matrices])
            k = np.concatenate([k, nominal.operators]) - b @ gain
        (n, d, m), e, p = b.shape, len(last), len(decoder)
        self.count, self.horizon, self.drives = len(pool), horizon, horizon * m
        self.shape = (e + horizon * (p + m), n)
        self.states = slice(e, e + horizon * p)
        self.inputs = slice(self.states.stop, self.shape[0])
        floats = n * self.shape[0] * (5 * horizon * m + 4 * d)
        check.fits_in_memory(floats, "the predictions", "use a shorter horizon or fewer scenarios")

        with np.errstate(over="ignore", invalid="ignore"):
            ends, end_pulses = _responses(last, k, b, horizon, drifts, slice(horizon, None))
            states, state_pulses = _responses(decoder, k, b, horizon, drifts, slice(1, None))
            inputs, input_pulses = _responses(-gain, k, b, horizon - 1, drifts, slice(None))
        pulses = [end_pulses, state_pulses, np.insert(input_pulses, 0, np.eye(m)[..., None], 0)]
        self.unforced = np.hstack([ends, states, inputs] if gain.any() else [ends, states])
        self.pulses = np.vstack([part.reshape(-1, n) for part in pulses])
        if not all(np.abs(part).max() < LARGEST for part in (self.unforced, self.pulses)):
            raise ValueError(
                f"a model's forecast overflows within horizon = {horizon}; use a shorter horizon "
                "or feedback=True, or sample with constraints=SpectralRadius(...)"
            )
        self.convolution = _convolution(pulses, np.count_nonzero(self.pulses, axis=1) > 0)

    def free(self, start: np.ndarray) -> np.ndarray:
        """The paths with no drive."""
        paths = np.zeros(self.shape)
        np.dot(start, self.unforced, out=paths.reshape(-1)[: self.unforced.shape[1]])
        return paths

    def slopes(self) -> np.ndarray:
        """What a unit of each drive adds to the paths: (rows, n, drives)."""
        entries = self.convolution.tocoo()
        slopes = np.zeros((*self.shape, self.drives))
        slopes[entries.row, :, entries.data] = self.pulses[entries.col]
        return slopes


def _responses(
    rows: np.ndarray, k: np.ndarray, b: np.ndarray, steps: int, drifts: bool, kept: slice
) -> tuple[np.ndarray, np.ndarray]:
    """The response of rows @ z to the start at the ``kept`` steps, (start, kept · rows · n), and
    to a pulse at each lag, (steps, rows, inputs, n)."""
    power = np.tile(rows, (len(k), 1, 1))
    total, unforced = np.zeros_like(power), []
    pulses = np.empty((steps, len(rows), b.shape[2], len(k)))
    for t in range(steps + 1):
        if t in range(steps + 1)[kept]:
            unforced.append((np.concatenate([power, total], axis=2) if drifts else power).T)
        if t < steps:
            pulses[t], total, power = (power @ b).transpose(1, 2, 0), total + power, power @ k
    return np.stack(unforced, axis=1).reshape(len(unforced[0]), -1), pulses


def _convolution(pulses: list[np.ndarray], nonzero: np.ndarray) -> Any:
    """A sparse matrix whose entry (row of a path, row of the pulses) is the drive between them."""
    from scipy import sparse

    horizon, entries, first_row, first_pulse = len(pulses[0]), [], 0, 0
    for part, times in zip(pulses, ([horizon - 1], range(horizon), range(horizon)), strict=True):
        _, channels, m, _ = part.shape
        for t in times:
            lag, channel, which = np.indices((t + 1, channels, m)).reshape(3, -1)
            pulse = first_pulse + np.arange(lag.size)
            entry = np.array([(t - lag) * m + which, first_row + channel, pulse])
            entries.append(entry[:, nonzero[pulse]])
            first_row += channels
        first_pulse += horizon * channels * m
    drive, row, pulse = np.hstack(entries)
    return sparse.csr_matrix((drive, (row, pulse)), shape=(first_row, first_pulse))
