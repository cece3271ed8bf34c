"""A linear controller as the sparse maps that the core and the C code run.

cpp/controller/linear_controller.hpp gives the algorithm. Each kind of controller writes its
equations on `Signals`, and every other form of it is made from the result.
"""

from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from ..._linear.system import LinearSystem

Rows = Any  # a sparse array of SciPy's, with a column for each signal
CLIPPED = 0.01  # a smaller share of an input may be lost to the actuator's rounding


class Status(IntEnum):
    """Of a step, as in the core."""

    WELL = 0
    WAITING = 1
    OVERFLOW = 2


class Signals:
    """Each part of v = [1 | measured | reference | previous | excess | state], as rows on v.

    A matrix times such rows is again rows on v, so equations can be written as they stand.
    ``measured`` is the outputs, any observables that it is ``told``, and the disturbances.
    ``previous`` and ``excess`` hold only the chosen inputs. ``states`` has the parts of the state.
    """

    def __init__(self, outputs: int, chosen: np.ndarray, *states: int, told: int = 0) -> None:
        from scipy import sparse

        inputs, self._chosen = int(chosen.sum()), chosen
        sizes = [1, outputs, told, len(chosen) - inputs, outputs, inputs, inputs, *states]
        unit = sparse.csr_array(sparse.identity(sum(sizes)))
        parts = [unit[span] for span in _spans(sizes)]
        self._one, self.outputs, self.told, self.disturbances, self.reference = parts[:5]
        self.previous, self.excess, *self.states = parts[5:]

    def constant(self, values: np.ndarray) -> Rows:
        return times(values[:, None], self._one)

    def zeros(self, count: int) -> Rows:
        return self.constant(np.zeros(count))

    def all_inputs(self, chosen: Rows) -> Rows:
        """The chosen inputs and the disturbances, in the model's order."""
        places = np.eye(len(self._chosen))
        others = times(places[:, ~self._chosen], self.disturbances)
        return times(places[:, self._chosen], chosen) + others


def times(matrix: Any, rows: Rows) -> Rows:
    from scipy import sparse

    return sparse.csr_array(matrix) @ rows


def stacked(*parts: Rows) -> Rows:
    from scipy import sparse

    rows = sparse.csr_array(sparse.vstack(parts))
    rows.eliminate_zeros()
    rows.sort_indices()
    return rows


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseForm:
    """The core reads these fields by name."""

    advance: Rows  # the change of the state
    forecast: Rows  # of each measured signal
    output: Rows
    rest: Rows
    start: Rows
    push: Rows
    guard: Rows
    integrals: int
    outputs: int
    centre: np.ndarray  # of the measured signals
    channels: np.ndarray  # centre, lower, upper, fall and rise, for each chosen input
    guard_bounds: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    creep: float = 0.0
    told: int = 0
    clipped: float = CLIPPED

    @cached_property
    def parts(self) -> dict[str, slice]:
        """Where each part of v lies."""
        inputs = len(self.channels)
        sizes = {"one": 1, "measured": len(self.centre), "reference": self.outputs}
        sizes |= {"previous": inputs, "excess": inputs, "state": self.advance.shape[0]}
        return dict(zip(sizes, _spans(list(sizes.values())), strict=True))

    def linear(self, dt: float | None, outputs_only: bool = False) -> LinearSystem:
        """From [outputs; reference; disturbances] to the chosen inputs, while no limit acts.

        Then ``previous`` is the output, and ``excess`` is 0. States that those signals do not move,
        or that serve only a lost reading, are left out.
        """
        read, state = self.outputs + self.told, self.parts["state"]
        measured = np.r_[self.parts["measured"]]
        given = np.r_[measured[:read], self.parts["reference"], measured[read:]]
        given = given[:read] if outputs_only else given
        change = self.advance + self.advance[:, self.parts["previous"]] @ self.output
        links, c = change[:, state], self.output[:, state].toarray()
        kept = _reached(links.T, c.any(axis=0)) & _reached(links, _used(change[:, given]))
        a = np.eye(kept.sum()) + links[kept][:, kept].toarray()
        b, d = change[kept][:, given].toarray(), self.output[:, given].toarray()
        return LinearSystem(a, b, c[:, kept], d, dt)

    def closed(self, plant: LinearSystem, chosen: np.ndarray) -> LinearSystem:
        """The loop with a `stepped` plant, from [loads; reference] to [outputs; chosen inputs]."""
        own = self.linear(plant.dt).part(inputs=slice(2 * self.outputs))
        return plant.part(inputs=chosen).closed(own)

    def holding(self, measured: np.ndarray) -> np.ndarray:
        """The input that a start assumes, when it is given none."""
        change = self.rest[:, : 1 + len(measured)] @ np.append(1, measured - self.centre)
        return (self.channels[:, 0] + change).clip(*self.channels[:, 1:3].T)


def _spans(sizes: list[int]) -> list[slice]:
    return [slice(end - size, end) for size, end in zip(sizes, accumulate(sizes), strict=True)]


def _used(rows: Rows) -> np.ndarray:
    return abs(rows) @ np.ones(rows.shape[1]) > 0


def _reached(links: Rows, first: np.ndarray) -> np.ndarray:
    """The states that a path leads to from ``first``, where links[i, j] leads from j to i."""
    links, found = abs(links), first
    while ((wider := found | (links @ found > 0)) != found).any():
        found = wider
    return found
