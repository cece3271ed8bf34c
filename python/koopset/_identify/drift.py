"""Whether a model strays from its own log, when only the inputs are given."""

import numpy as np

from .._data.runs import Data
from .._models.model import KoopmanModel
from .._models.rollout import rollout
from .._models.starts import logged_starts

_MOST_STEPS, _RUNS = 2**15, 3
# In standard deviations. Without inputs, chaos or noise alone soon takes a good model 1.4 away.
_STRAYED, _STRAYED_UNFORCED = 0.2, 2.0
_BROKEN_PROMISE = 5  # times the error that the fit reports
_DIVERGED = 1e3  # standard deviations, which is what a run that has overflowed counts as


def drift(model: KoopmanModel, data: Data, spread: np.ndarray, promised: float) -> float:
    """The error of its longest free runs in units of ``spread``, if that is large, and else 0."""
    data = data if model.order else data.without_gaps()
    steps = max(len(run.states) for run in data.runs) - model.lifting.history - 2
    if steps < 1:
        return 0.0
    starts, truths = logged_starts(model, data, min(steps, _MOST_STEPS), _RUNS)
    truth = np.array([states[: starts.steps + 1] for states in truths])
    errors = np.fmin(np.abs(rollout(model, starts)[0] - truth) / spread, _DIVERGED)
    error = float(np.sqrt(np.mean(errors[np.isfinite(truth)] ** 2)))
    least = _STRAYED if model.n_inputs else _STRAYED_UNFORCED
    return error if error > max(least, _BROKEN_PROMISE * promised) else 0.0
