"""Sets that a design never saw, and how many of their plants the controller holds."""

import warnings
from dataclasses import dataclass

import numpy as np

from ..._linear.system import LinearSystem
from ..._models.lifting import Role
from ..._models.linearisation import linearise
from ..._models.model import KoopmanModel
from ..._sampling import Beta, Rays
from ..._sets.kernel import sample

_DRAWS, _FEWEST = 120, 20
_WORK = 120 * 40**3  # in draws × the loop's order³
ROUNDING = 1e-10  # a pole this near the unit circle is on it


@dataclass(frozen=True, eq=False)
class Trial:
    """A controller on each plant of a set.

    Attributes
    ----------
    name
        Of the set.
    plants
        Their matrices ``a``, ``b``, ``c`` and ``d``, stacked, from the inputs that it sets.
    poles
        The largest pole of each closed loop.
    """

    name: str
    plants: LinearSystem
    poles: np.ndarray

    @classmethod
    def of(cls, name: str, plants: LinearSystem, law: LinearSystem) -> "Trial":
        poles = plants.closed(law).poles()
        return cls(name, plants, poles[np.arange(len(poles)), np.abs(poles).argmax(axis=1)])

    @property
    def stable(self) -> np.ndarray:
        """A mask of the plants that it holds."""
        return np.abs(self.poles) < 1 - ROUNDING

    @property
    def share(self) -> float:
        """Their share of the set."""
        return float(self.stable.mean())

    @property
    def worst(self) -> LinearSystem:
        """The plant whose loop has the largest pole."""
        return self.plants[int(np.abs(self.poles).argmax())]


def reachable(model: KoopmanModel, plants: np.ndarray | None = None) -> LinearSystem:
    """`linearise`, without the declared drifts, which no feedback could move."""
    whole = linearise(model, plants)
    kept = np.delete(np.arange(whole.order), np.flatnonzero(model.lifting.roles == Role.DRIFT))
    a, b, c = whole.a[..., kept, :][..., kept], whole.b[..., kept, :], whole.c[..., kept]
    return LinearSystem(a, b, c, whole.d, whole.dt)


def affordable(order: int) -> int:
    """How many loops of this order to try."""
    return int(np.clip(_WORK // max(order, 1) ** 3, _FEWEST, _DRAWS))


def kernel_plants(model: KoopmanModel, count: int, seed: int) -> LinearSystem:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the law of distances need not be met exactly
        models = sample(
            model, count, distance=Beta(1, 20), method=Rays(), seed=seed, threads=1, progress=False
        )
    return reachable(model, models.plants)
