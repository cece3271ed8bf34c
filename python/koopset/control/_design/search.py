"""What both designs are made of: a quadratic cost with integrals, and the search for one gain that
makes it small on many plants. The costs and the search run in cpp/control."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base import checks as check
from ..._core import native
from ..._linear.system import joined, signals
from ..._models.model import KoopmanModel
from .._cost import Roots

LEAK = 1e-3  # of a drift in a step: a design needs every mode that it cannot reach to decay
_SHORT_WORK = 100_000  # in plants × states³, for which starting threads would not pay


def stage_root(
    roots: Roots, output: np.ndarray, sums: Any = (), remembered: Any = ()
) -> np.ndarray:
    """W, where a step of a plant `with_memory` costs |W [z; s; previous; u]|².

    ``sums`` has the root of each integral's weight, and ``remembered`` masks the inputs.
    """
    if not (seen := roots.state @ output).any():
        raise ValueError("cost has no weight on any state; give one, as in Cost(state=1)")
    kept = np.flatnonzero(remembered)
    z, s, previous, u = signals(len(output.T), len(sums), len(kept), roots.input.shape[1])
    return joined(
        seen @ z, np.diag(sums) @ s, roots.input @ u, roots.rate[:, kept] @ (u[kept] - previous)
    )


def integrands(
    integral: Any, slope: np.ndarray, errors: np.ndarray, cost_to_go: np.ndarray, slowness: float
) -> np.ndarray:
    """E, where the integrals obey s⁺ = s + E (y − r). The arguments are those of `steady_states`.

    By default their time is ``slowness`` times what the plain regulator takes to reach a set point.
    """
    is_flag = isinstance(integral, bool | np.bool_)
    if is_flag and not integral:
        return errors[:0]
    if not len(errors):
        raise ValueError(
            "integral is set, but no steady input moves a state that cost weights; "
            "weight the states that are to reach a set point"
        )
    if not is_flag:
        return errors / check.number(integral, "integral, unless True or False,", "[1, 1e6]")
    steps = slope[: len(cost_to_go), : errors.shape[1]] @ np.linalg.pinv(errors)
    lasts = np.trace(steps.T @ cost_to_go @ steps) / len(errors)
    return errors / (slowness * lasts)


def mode_names(model: KoopmanModel, sources: Any) -> list[str]:
    """For an error about a mode: a state's name where an entry is that state, or else z0, …."""
    hidden = model.lifting.observer or model.lifting.reduces or model.reduction
    names = {} if hidden else dict(enumerate(model.state_names))
    return [names.get(source, f"z{k}") for k, source in enumerate(sources)]


class SearchSettings(NamedTuple):
    """As in cpp/control/search.hpp."""

    cap: float
    margin: float
    sample: int
    trial_steps: int
    steps: int
    rounds: int
    tolerance: float
    damping: float


class Loops:
    """Plants to be closed by u = gain y. The cost is E |z|² under unit white noise w.

    ``states``, which is x⁺, ``costs``, which is z, and the ``reading`` y are rows on [x; w; u], or
    stacks of them. The entries of x should have like sizes.
    """

    def __init__(
        self, states: np.ndarray, costs: np.ndarray, reading: np.ndarray, inputs: int, threads: int
    ) -> None:
        size = states.shape[-2]
        rows = joined(states, costs)
        reading = np.array(reading[..., :-inputs], ndmin=3)
        self._problem = size, rows[..., :-inputs], rows[..., -inputs:], reading
        self._threads = threads if len(rows) * size**3 > _SHORT_WORK else 0

    def costs(self, gain: np.ndarray) -> np.ndarray:
        """Infinite where the loop is unstable."""
        return native.loop_costs(*self._problem, gain, False, self._threads)[0]

    def robust_gain(self, starts: Sequence[np.ndarray], settings: SearchSettings) -> np.ndarray:
        """A local minimum of the mean of J / (J + cap), where an unstable plant counts as 1."""
        return native.robust_gain(*self._problem, starts, *settings, self._threads)
