"""What the fitted log says of a loop, apart from the model that was fitted to it."""

from dataclasses import dataclass

import numpy as np

from ..._linear.system import LinearSystem
from ..._models.model import KoopmanModel
from ..._scores.spectrum import Autoregression, LogMoments, kept_runs
from .laws import LinearLaw
from .margins import LoopResponse

_CYCLES = 3  # of a frequency, which a log must hold to speak of it
_EVIDENCE = 3  # the least likelihood ratio for feedback or nonlinearity; chance gives 1 ± 0.3
_DRIFT, CLEAR_GROWTH = 5, 20  # limits on `growth`
_CLEAR_ERROR = 0.75


@dataclass(frozen=True, eq=False)
class LogSizes:
    """How far each channel of a log moves, or 1 for one that never does."""

    spread: np.ndarray  # the outputs' standard deviation
    input_spread: np.ndarray
    input_swing: np.ndarray  # half the inputs' range

    @classmethod
    def of(cls, model: KoopmanModel) -> "LogSizes | None":
        if not (runs := kept_runs(model)):
            return None
        y, u = np.vstack([run.states for run in runs]), np.vstack([run.inputs for run in runs])
        sizes = np.nanstd(y, axis=0), u.std(axis=0), np.ptp(u, axis=0) / 2
        return cls(*(np.where(size > 0, size, 1) for size in sizes))


@dataclass(frozen=True, eq=False)
class LoggedLoop:
    """A controller's loop with the long regression on a log, or on a part of one."""

    estimate: Autoregression
    response: np.ndarray  # the estimate's, from the chosen inputs, at the loop's frequencies
    pole: complex  # the largest
    error: np.ndarray  # `loop_error` at each frequency, and 0 where the log is too short
    error_at_pole: float
    rows: int
    mean: np.ndarray  # of the outputs

    @classmethod
    def of(
        cls, moments: LogMoments, direct: bool, law: LinearLaw, loop: LoopResponse
    ) -> "LoggedLoop":
        estimate, places = moments.plant(direct), np.eye(len(law.chosen))[:, law.chosen]
        poles = estimate.system.part(inputs=law.chosen).closed(law.feedback).poles()
        error = estimate.loop_error(loop.radians, places @ loop.law)
        pole = complex(poles[np.abs(poles).argmax()])
        near = float(np.interp(abs(np.log(pole + 1e-300)), loop.radians, error))
        error[loop.radians * moments.rows < 2 * np.pi * _CYCLES] = 0
        response = estimate.response(loop.radians)[0][..., law.chosen]
        return cls(estimate, response, pole, error, near, moments.rows, moments.mean)

    @property
    def lost(self) -> bool:
        """Whether the loop is unstable, by more than a drift in the log could make it look."""
        covered = abs(np.log(self.pole + 1e-300)) * self.rows > 2 * np.pi * _CYCLES
        return growth(self.pole, self.rows) > (0 if covered else _DRIFT)

    @property
    def clearly_lost(self) -> bool:
        """The test for a part of a log, whose few rows and narrow range tell less."""
        return self.lost and self.error_at_pole < _CLEAR_ERROR


def growth(pole: complex, rows: int) -> float:
    """The logarithm of the factor by which a mode grows over a log."""
    return float(rows * np.log(max(abs(pole), 1e-300)))


def may_run_away(moments: LogMoments, direct: bool) -> bool:
    """Whether the plant differs between the log's levels, and is unstable at one of them."""
    if direct or moments.nonlinearity_evidence(direct) < _EVIDENCE:
        return False
    radii = (level.plant(direct).system.radius() for level in moments.levels)
    return growth(float(max(radii)), moments.rows) > CLEAR_GROWTH


def logged_feedback_pole(moments: LogMoments, direct: bool, plant: LinearSystem) -> complex | None:
    """The largest pole of the model under the log's own feedback. None if there was none."""
    if moments.feedback_evidence(direct) < _EVIDENCE:
        return None
    poles = plant.closed(moments.feedback(direct).system).poles()
    return complex(poles[np.abs(poles).argmax()])
