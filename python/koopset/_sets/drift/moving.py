"""The observables of a model that move by themselves, which a drift and a gain act on."""

from functools import cached_property

import numpy as np

from ..._base.arrays import positive
from ..._models.dynamics import plant, require_plain_inputs
from ..._models.lifting import Role
from ..._models.linearisation import about_the_mean, centre
from ..._models.model import KoopmanModel
from ..moments import linearising, white_scatter


class MovingPart:
    """z without the constant, and without the nonlinear terms that K only carries along.

    A `fit` carries its terms as a fixed combination of the other observables. A gain on them would
    trust that, and meet the real terms in the loop. So ``fold`` maps [z; u] to itself with those
    terms linearised. The terms of `edmd` have rows of their own, and count as states.

    ``moving`` is the mask on z, and ``kept`` that on [z; u]. ``plant`` is [A B] on what is kept.
    """

    def __init__(self, model: KoopmanModel) -> None:
        require_plain_inputs(model, "model")
        roles, fit = model.lifting.roles, model.statistics
        self.model, self.constant = model, roles == Role.CONSTANT
        carried = (roles == Role.NONLINEAR) & (False if fit is None else fit.fixed_rows)
        self.moving = ~self.constant & ~carried
        self.kept = np.append(self.moving, np.ones(model.n_inputs, dtype=bool))
        self.roles = roles[self.moving]
        # The data's mean of [z; u], which is 0 without a constant, and a factor of its scatter.
        self.centre = centre(model)
        self.deviations = about_the_mean(model)[1][self.kept] if fit else None
        self.mean = self.centre[self.kept]
        self.fold = linearising(model, np.flatnonzero(carried), self.centre)
        self.plant = plant(model)[self.moving] @ self.fold[:, self.kept]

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
        lifting = self.model.lifting
        _, stored, present = np.split(self.places, [lifting.first_input, lifting.window])
        taps = np.append(present, stored).reshape(1 + lifting.stored, len(present))
        return taps if (taps >= 0).all() else taps[:1]

    @cached_property
    def scatter(self) -> np.ndarray:
        """A factor of the covariance of ``plant``'s columns: in the data, or under white inputs."""
        if self.deviations is not None:
            return self.deviations
        size, width = self.plant.shape
        return white_scatter(self.plant) if self.plant[:, size:].any() else np.eye(width)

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
        return positive(whole)[self.kept]
