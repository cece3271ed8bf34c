"""The runs that a review shows: the model's forecasts of its log, and the loop's step responses."""

from dataclasses import dataclass

import numpy as np

from ..._data import Run
from ..._linear.system import LinearSystem
from ..._models.model import KoopmanModel
from ..._models.rollout import rollout
from ..._models.starts import every_start
from ..._scores.spectrum import kept_runs
from .laws import LinearLaw
from .margins import LoopResponse

_ROWS = 600
_EARLY, _LONGEST = 100, 3000  # steps of a response
_SETTLED = 0.03  # of its whole swing


def forecasts_ahead(model: KoopmanModel, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows from the middle of the log, and the forecast of each from ``steps`` before it."""
    run, history = max(kept_runs(model), key=lambda run: len(run.states)), model.lifting.history
    length = history + steps + _ROWS
    first = max(len(run.states) - length, 0) // 2
    run = Run(run.states[first : first + length], run.inputs[first : first + length])
    starts = every_start(model.lifting, run, steps)
    forecasts = np.full((len(starts), model.n_states), np.nan)
    known = np.isfinite(starts.states).any(axis=1).all(axis=1)
    if known.any():
        forecasts[known] = rollout(model, starts[np.flatnonzero(known)])[0, :, -1]
    return run.states[history + steps :][: len(starts)], forecasts


@dataclass(frozen=True, eq=False)
class StepTest:
    """A step of one output's set point. A law that takes none meets a load at its first input."""

    law: LinearLaw
    output: int
    push: np.ndarray  # on the loop's inputs: the load, and then any references

    @classmethod
    def of(cls, law: LinearLaw, loop: LoopResponse, spread: np.ndarray) -> "StepTest":
        """The other set points move with that one as they must, for the plant to rest there."""
        outputs, inputs = loop.plant.shape[1:]
        rests = np.linalg.svd(loop.plant[0].real / spread[:, None], full_matrices=False)[0]
        reach = np.square(rests).sum(axis=1)
        if law.tracking is None:
            return cls(law, int(reach.argmax()), np.eye(inputs)[0])
        followed = np.vstack([law.tracking.b, law.tracking.d])[:, outputs:].any(axis=0)
        j = int((reach * followed).argmax())
        step = spread * (rests @ rests[j])
        return cls(law, j, np.append(np.zeros(inputs), step / (step[j] or 1)))

    def responses(self, plants: LinearSystem, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The output, (..., steps), and the inputs, (..., steps, inputs)."""
        loops = plants.closed(self.law.tracking or self.law.feedback)
        signals = loops.simulate(np.tile(self.push, (steps, 1)))
        return signals[..., self.output], signals[..., plants.outputs :]

    def peak_inputs(self, plant: LinearSystem) -> np.ndarray:
        """The farthest that each moves at the start, or rests at the end."""
        loop = plant.closed(self.law.tracking or self.law.feedback)
        rest = (loop.response(np.zeros(1))[0].real @ self.push)[plant.outputs :]
        return np.abs(np.vstack([self.responses(plant, _EARLY)[1], rest])).max(axis=0)

    def duration(self, plants: LinearSystem) -> int:
        """Twice the steps in which the median plant of a stack settles."""
        y = np.nan_to_num(self.responses(plants, _LONGEST)[0]).clip(-1e100, 1e100)
        moving = np.abs(y - y[:, -1:]) > _SETTLED * np.ptp(y, axis=1, keepdims=True)
        return int(np.clip(2 * np.median((moving * np.arange(_LONGEST)).max(axis=1)), 20, _LONGEST))
