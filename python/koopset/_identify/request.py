"""What the caller of `fit` asked for."""

from dataclasses import dataclass
from typing import Literal

from .._data.runs import Data
from .._models.regression.log import Log

MOST_DEAD_TIME = 250
USUAL_STEPS, MOST_STEPS = 200, 1000  # the longest forecast that is scored unasked, and at all


@dataclass(frozen=True)
class Request:
    steps: int | None
    linear: bool
    stable: bool
    feedthrough: bool | None
    most_delays: int
    order: int | Literal["auto"] | None
    screen: bool
    threads: int

    @property
    def fixed_order(self) -> int | None:
        return None if self.order == "auto" else self.order

    def log_of(self, data: Data, channels: int | None = None) -> Log:
        """In standard units. The states may be the components of a field of so many channels."""
        if not data.runs:
            raise ValueError(
                'every row of trajectories holds a NaN; drop sparse columns, or pass order="auto"'
            )
        log = Log.of(data, self.steps or USUAL_STEPS, self.feedthrough is not False, bool(channels))
        steps, needed = log.stretches(0).steps, max(20, 3 * (log.values.shape[1] + 2))
        if steps < needed:
            wide = (channels or log.states) > len(log.values)
            hint = ", or transpose it if time runs along its columns" if wide else ""
            raise ValueError(
                f"too little data: trajectories has {steps} steps, and fit needs at least {needed} "
                f"to hold some out; add rows, use koopset.edmd{hint}"
            )
        return log
