"""How much a poor history adds to the error of a forecast from an estimated state."""

from dataclasses import dataclass

import numpy as np

from .._base.records import storable
from .._models.lifting import Lifting


@storable("histories")
@dataclass(frozen=True, eq=False)
class Histories:
    """What validation showed of starts with fewer rows than the model's own window."""

    lengths: np.ndarray  # in rows, rising to the window's
    ratios: np.ndarray  # (lengths, steps, states): the error over that from the whole window
    read: float  # the share of the rows that held a reading
    ages: np.ndarray  # (states,): how many rows old the median start's last reading was

    def widening(self, windows: np.ndarray, scale: np.ndarray, steps: int) -> np.ndarray:
        """The factor on σ, (starts, steps, states). ``scale`` is the usual error at each step.

        A history with lost rows counts as a shorter one. If its last reading is k rows older than
        usual, step h has the error of step h + k. Beyond the table, the variance goes on growing as
        it did over the table's second half.
        """
        rows = (~np.isnan(windows)).any(axis=2).sum(axis=1) / self.read
        place = np.interp(
            np.minimum(rows, windows.shape[1]), self.lengths, range(len(self.lengths))
        )
        below, above = self.ratios[place.astype(int)], self.ratios[np.ceil(place).astype(int)]
        ahead, known = np.arange(steps), len(scale)
        short = (below * (above / below) ** (place % 1)[:, None, None])[:, ahead.clip(0, known - 1)]

        halfway = scale[known // 2 - 1] / scale[-1] if known > 1 else 0
        growth = np.maximum(1 - halfway**2, 0) / (known - known // 2)

        def error(at: np.ndarray) -> np.ndarray:
            usual = scale[at.clip(0, known - 1), np.arange(scale.shape[1])]
            return usual * np.sqrt(1 + growth * np.maximum(at + 1 - known, 0))

        delay = np.maximum(reading_ages(windows) - self.ages, 0)[:, None]
        return short * np.maximum(error(ahead[:, None] + delay) / error(ahead[:, None]), 1)


def fewest_rows(lifting: Lifting) -> int:
    """That a forecast can start from."""
    window = lifting.delays + 1
    return min(-(-lifting.fresh // lifting.states), window) if lifting.observer else window


def reading_ages(windows: np.ndarray) -> np.ndarray:
    """(starts, states): the rows since each state's last reading."""
    return np.logical_and.accumulate(np.isnan(windows[:, ::-1]), axis=1).sum(axis=1)
