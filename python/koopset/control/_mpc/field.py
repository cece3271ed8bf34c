"""A model with a rank is planned in its components, while its caller speaks of the whole field."""

from dataclasses import replace

import numpy as np

from ..._models.reduction import Reduction
from .._cost import Roots


class Field:
    """``roots`` are the weights on the components, with no more rows than columns."""

    def __init__(self, reduction: Reduction, roots: Roots) -> None:
        self.reduction, self.whole = reduction, roots
        state, terminal = roots.state @ reduction.basis, roots.terminal @ reduction.basis
        self.nearest = np.linalg.pinv(state) @ roots.state
        self.nearest_last = np.linalg.pinv(terminal) @ roots.terminal
        state, terminal = (np.asarray(np.linalg.qr(root, mode="r")) for root in (state, terminal))
        self.roots = replace(roots, state=state, terminal=terminal)

    def targets(self, reference: np.ndarray) -> tuple[np.ndarray, float]:
        """The components nearest to each row by the weights, and the cost of what they miss."""
        wanted = reference - self.reduction.mean
        targets = np.vstack([wanted[:-1] @ self.nearest.T, wanted[-1:] @ self.nearest_last.T])
        missed = (wanted - targets @ self.reduction.basis.T)[1:]
        inputs = np.zeros(self.whole.input.shape[1])
        return targets, float(self.whole.total(missed, inputs, inputs))

    def viewed(self, view: np.ndarray, components: np.ndarray, one: np.ndarray) -> np.ndarray:
        """``view`` of the whole field, from the rows that give its components and 1."""
        return view @ self.reduction.basis @ components + view @ self.reduction.mean[:, None] @ one

    def outside(self, measured: np.ndarray) -> np.ndarray:
        """The part of a reading that the components leave out."""
        return measured - self.reduction.decode(self.reduction.encode(measured))
