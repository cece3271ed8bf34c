"""Orthogonal least squares: what each column adds, once the chosen ones are projected out."""

import numpy as np


class Projector:
    """A Cholesky factorisation of ``gram``, a column at a time in the caller's order."""

    def __init__(self, gram: np.ndarray, sides: np.ndarray) -> None:
        self.gram, self.sides = gram, sides.copy()  # (columns, columns) and (columns, targets)
        self.norms = np.diag(gram).copy()
        self.floor = 1e-11 * self.norms + 1e-300
        self.factor = np.zeros_like(gram)
        self.taken = 0

    def gains(self) -> np.ndarray:
        """The fall in the sum of squares that each column would bring."""
        fresh = self.norms > self.floor
        return fresh * (self.sides**2).sum(axis=1) / np.where(fresh, self.norms, 1)

    def take(self, column: int) -> float:
        """Projects a column out, and returns its gain."""
        if not self.norms[column] > self.floor[column]:
            return 0.0
        root, earlier = np.sqrt(self.norms[column]), self.factor[: self.taken]
        row = (self.gram[column] - np.einsum("k,kj->j", earlier[:, column], earlier)) / root
        side = self.sides[column] / root
        self.factor[self.taken], self.taken = row, self.taken + 1
        self.sides -= row[:, None] * side
        self.norms -= row**2
        self.norms[column] = 0
        return float((side**2).sum())


def choose(
    gram: np.ndarray, sides: np.ndarray, given: int, count: int, weights: np.ndarray
) -> list[int]:
    """The ``count`` best terms after the first ``given``, numbered from there, best first.

    ``weights`` scales the gain of each. A term may own a column in each of several blocks.
    """
    projector = Projector(gram, sides)
    columns = np.arange(len(gram)).reshape(-1, given + len(weights))
    for column in columns[:, :given].ravel().tolist():
        projector.take(column)
    chosen: list[int] = []
    while len(chosen) < min(count, len(weights)):
        gains = projector.gains()[columns[:, given:]].sum(axis=0) * weights
        if not gains.max() > 1e-22:
            break
        chosen.append(int((gains > (1 - 1e-4) * gains.max()).argmax()))  # ties fall alike always
        for column in columns[:, given + chosen[-1]]:
            projector.take(column)
    return chosen
