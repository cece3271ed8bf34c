"""A linear controller as the sparse maps that the core and the C code run.

cpp/controller/linear_controller.hpp gives the algorithm. Each kind of controller writes its
equations on the signals of a `SparseForm`, and every other form of it is made from the result.
"""

import copy
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ..._linear.system import LinearSystem
from ..._models.model import KoopmanModel
from .._bounds import Actuators
from .._signals import masked
from .steady import Point, delayed

Rows = Any  # a sparse array of SciPy's, with a column for each signal
CLIPPED = 0.01  # a smaller share of an input may be lost to the actuator's rounding


class SparseForm:
    """Maps on v = [1 | y, told, d | r | previous | excess | states]. The core reads them by name.

    The signals are changes from the equilibrium ``point``. Each is an attribute that holds its rows
    on v, as in `signals`. They are sparse, since y may be a whole field.

    ``told`` names any nonlinear observables that come in as further readings, with their centres.
    ``previous`` and ``excess`` hold only the chosen inputs, and ``u`` all that were applied.
    """

    output: Rows
    advance: Rows  # the change of the state
    forecast: Rows  # of each measured signal
    rest: Rows
    start: Rows
    integrals, creep, clipped = 0, 0.0, CLIPPED

    def __init__(
        self, model: KoopmanModel, actuators: Actuators, point: Point, *states: int, **told: float
    ) -> None:
        from scipy import sparse

        self.model, self.actuators, self.point = model, actuators, point
        self.chosen = chosen = actuators.chosen
        (outputs, inputs), count = point, chosen.sum()
        self.outputs, self.told_names = len(outputs), tuple(told)
        self.input_names = masked(model.input_names, chosen)
        self.disturbance_names = masked(model.input_names, ~chosen)
        self.centre = np.concatenate([outputs, list(told.values()), inputs[~chosen]])
        self.channels = np.column_stack([inputs[chosen], actuators.bounds])

        sizes = 1, len(outputs), len(told), len(chosen) - count, len(outputs), count, count, *states
        unit = sparse.csr_array(sparse.identity(sum(sizes)))
        self.one, self.y, self.told, self.d, self.r, self.previous, self.excess, *self.states = (
            unit[first:end] for first, end in pairwise(accumulate(sizes, initial=0))
        )
        self.u = self.all_inputs(self.previous)
        self.push = self.guard = self.one[:0]
        self.linearised = 0 * self.told  # what stands for those in a system that is not told them
        self.guard_bounds = np.empty((0, 2))

    def replaced(self, **changes: Any) -> "SparseForm":
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def constant(self, values: np.ndarray) -> Rows:
        return times(values[:, None], self.one)

    def all_inputs(self, chosen: Rows) -> Rows:
        """The chosen inputs and the disturbances, in the model's order."""
        return stacked(chosen, self.d)[np.argsort(np.argsort(~self.chosen, kind="stable"))]

    def linear(self, *given: Rows, told: bool = False) -> LinearSystem:
        """From the ``given`` signals to all the inputs of the `stepped` plant, while no limit acts.

        Then ``previous`` is the output, and ``excess`` is 0. States that those signals do not move,
        or that serve only a lost reading, are left out. Nonlinear observables count by their
        linearisation, unless the system is ``told`` them.
        """
        output = self.output if told else self.output + self.output @ self.told.T @ self.linearised
        change = self.advance + self.advance @ self.previous.T @ output
        states = change.shape[0]
        whole = weights(stacked(change, self.all_inputs(output)), *self.states, *given)
        whole[:states, :states] += np.eye(states)
        own = LinearSystem.of(whole, states, self.model.dt)
        kept = _reached(own.a.T, own.c.any(axis=0)) & _reached(own.a, own.b.any(axis=1))
        return own.without(np.flatnonzero(~kept))

    def exported(self) -> tuple[LinearSystem, list[str]]:
        """To the chosen inputs in true time, with the names of the signals that it takes."""
        own = self.linear(self.y, self.told, self.r, self.d, told=True).part(self.chosen)
        outputs = self.model.state_names
        references = [f"{name}_ref" for name in outputs]
        names = [*outputs, *self.told_names, *references, *self.disturbance_names]
        return delayed(own, self.model.feedthrough), names

    def closed(self, plant: LinearSystem, reference: Rows) -> LinearSystem:
        """The loop with a `stepped` plant, from [loads; reference] to [outputs; chosen inputs]."""
        own = self.linear(self.y, reference).part(self.chosen)
        return plant.part(inputs=self.chosen).closed(own)


def times(matrix: np.ndarray, *parts: Rows) -> Rows:
    """The matrix times the `stacked` parts."""
    from scipy import sparse

    return (sparse.csr_array(matrix) @ stacked(*parts)).sorted_indices()


def stacked(*parts: Rows) -> Rows:
    from scipy import sparse

    return sparse.csr_array(sparse.vstack(parts)) if len(parts) > 1 else parts[0]


def weights(rows: Rows, *parts: Rows) -> np.ndarray:
    """The dense matrix by which the rows depend on these signals."""
    return (rows @ stacked(*parts).T).toarray()


def _reached(links: np.ndarray, found: Any) -> np.ndarray:
    """The states that a path leads to from those ``found``, where links[i, j] leads from j to i."""
    while ((wider := found | links[:, found].any(axis=1)) != found).any():
        found = wider
    return found
