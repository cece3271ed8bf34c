"""What the fitted log says of a loop, apart from the model that was fitted to it."""

from dataclasses import dataclass

import numpy as np

from ..._linear.system import LinearSystem
from ..._scores.spectrum import Autoregression, LogMoments
from .margins import LoopResponse

_CYCLES = 3  # of a frequency, which a log must hold to speak of it
_FEEDBACK = 4  # the least `feedback_evidence`; chance gives 1 ± 0.3


@dataclass(frozen=True, eq=False)
class LoggedLoop:
    """A controller's loop with the long regression on a log, or on a part of one."""

    estimate: Autoregression
    pole: complex  # the largest
    error: np.ndarray  # `loop_error` at each frequency, and 0 where the log is too short
    error_at_pole: float
    rows: int
    mean: np.ndarray  # of the outputs

    @classmethod
    def of(
        cls,
        moments: LogMoments,
        direct: bool,
        law: LinearSystem,
        chosen: np.ndarray,
        loop: LoopResponse,
    ) -> "LoggedLoop":
        estimate = moments.plant(direct)
        poles = estimate.system.part(inputs=chosen).closed(law).poles()
        error = estimate.loop_error(loop.radians, np.eye(len(chosen))[:, chosen] @ loop.law)
        pole = complex(poles[np.abs(poles).argmax()])
        near = float(np.interp(abs(np.log(pole + 1e-300)), loop.radians, error))
        error[loop.radians * moments.rows < 2 * np.pi * _CYCLES] = 0
        return cls(estimate, pole, error, near, moments.rows, moments.mean)

    @property
    def growth(self) -> float:
        """The logarithm of the factor by which the loop would grow over the log's length."""
        return float(self.rows * np.log(max(abs(self.pole), 1e-300)))


def logged_feedback_pole(moments: LogMoments, direct: bool, plant: LinearSystem) -> complex | None:
    """The largest pole of the model under the log's own feedback. None if there was none."""
    if moments.feedback_evidence(direct) < _FEEDBACK:
        return None
    poles = plant.closed(moments.feedback(direct).system).poles()
    return complex(poles[np.abs(poles).argmax()])
