"""The observables of a model that move by themselves, which a drift and a gain act on."""

from functools import cached_property

import numpy as np

from ..._linear.gramians import responses
from ..._linear.riccati import radii
from ..._models.dynamics import plant
from ..._models.lifting import Role
from ..._models.linearisation import slopes
from ..._models.model import KoopmanModel

_REACH_STEPS, _SWEEPS = (
    64,
    8,
)  # of the responses that size a model without data, and of their scaling


class MovingPart:
    """All of z but the constant, and but the nonlinear terms that K only carries along.

    A `fit` carries its terms as a fixed combination of the other observables. A gain on them would
    trust that, and meet the real terms in the loop. So ``fold`` maps [z; u] to itself with those
    terms linearised. The terms of `edmd` have rows of their own, and count as states.
    """

    def __init__(self, model: KoopmanModel) -> None:
        roles, fit = model.lifting.roles, model.statistics
        self.model, self.constant = model, roles == Role.CONSTANT
        carried = (roles == Role.NONLINEAR) & (False if fit is None else fit.fixed_rows)
        self.moving = ~self.constant & ~carried
        self.kept = np.append(self.moving, np.ones(model.n_inputs, dtype=bool))
        self.roles = roles[self.moving]
        self._mean, self.deviations = self._moments()
        self.mean = self._mean[self.kept]
        self.fold = self.linearising(carried)
        self.plant = plant(model)[self.moving] @ self.fold[:, self.kept]

    def _moments(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The data's mean of [z; u], which is 0 without a constant, and a factor of its scatter."""
        fit, mean = self.model.statistics, np.zeros(len(self.kept))
        if fit is None:
            return mean, None
        if not self.constant.any():
            return mean, fit.initial[self.kept]
        one = fit.initial[self.constant.argmax()]
        mean = fit.initial @ one / (one @ one)
        deviations = (fit.initial - np.outer(mean, one))[self.kept]
        return mean if fit.mean is None else fit.mean, deviations

    def linearising(self, terms: np.ndarray) -> np.ndarray:
        """The map of [z; u] that replaces the masked terms by their linearisation."""
        fold, sources = np.eye(len(self.kept)), self.model.lifting.sources
        if terms.any():
            rows, (entries, places) = np.flatnonzero(terms), np.unique(sources, return_index=True)
            fold[rows] = 0
            fold[np.ix_(rows, places[entries >= 0])] = slopes(self.model)[rows][
                :, entries[entries >= 0]
            ]
            level = self._mean[rows] - fold[rows] @ self._mean
            fold[np.ix_(rows, np.flatnonzero(self.constant)[:1])] = level[:, None]
        return fold

    @cached_property
    def places(self) -> np.ndarray:
        """The column of ``plant`` for each entry of the window and then of u, or −1 for none."""
        lifting = self.model.lifting
        inputs = lifting.window + np.arange(self.model.n_inputs)
        sources = np.append(lifting.sources[self.moving], inputs)
        places = np.full(lifting.window + len(inputs), -1)
        places[sources[sources >= 0]] = np.flatnonzero(sources >= 0)
        return places

    @cached_property
    def taps(self) -> np.ndarray:
        """(1 + stored, inputs): the columns of u, and of each stored input from the newest."""
        lifting, inputs = self.model.lifting, self.model.n_inputs
        first = lifting.window - lifting.stored * inputs
        places = np.append(self.places[lifting.window :], self.places[first : lifting.window])
        taps = places.reshape(1 + lifting.stored, inputs)
        return taps if (taps >= 0).all() else taps[:1]

    @cached_property
    def scatter(self) -> np.ndarray:
        """A factor of the covariance of ``plant``'s columns: in the data, or under white inputs."""
        from scipy.linalg import block_diag

        if self.deviations is not None:
            return self.deviations
        a, b = np.hsplit(self.plant, [len(self.plant)])
        if not b.any():
            return np.eye(self.plant.shape[1])
        steps = max(_REACH_STEPS, 2 * len(a))
        moves = responses(a / max(1, radii(a)), b, steps).reshape(len(a), steps, -1)
        reach, variances = np.square(moves).sum(axis=1), np.ones(b.shape[1])
        for _ in range(_SWEEPS):  # until each input has a like share in the states
            states = reach @ variances
            shares = (reach / np.where(states > 0, states, 1)[:, None]).sum(axis=0)
            variances = 1 / np.where(shares > 0, shares, 1)
        sizes = np.sqrt(variances)
        return block_diag((moves * sizes).reshape(len(a), -1), np.diag(sizes))

    @cached_property
    def sizes(self) -> np.ndarray:
        """A typical size for each column of ``plant``."""
        return self.shared(np.linalg.norm(self.scatter, axis=1))

    def shared(self, sizes: np.ndarray) -> np.ndarray:
        """Sizes that are never 0, and the same for each lag of a channel."""
        whole = np.zeros(len(self.kept))
        whole[self.kept] = sizes
        for row, source in self.model.lifting.copies.items():
            whole[row] = whole[source]
        return np.where(whole > 0, whole, 1)[self.kept]
