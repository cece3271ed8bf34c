"""Plants with attractors, a log of each, and whether a model still has them in a long free run."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

import koopset as ks

Verdict = Callable[[np.ndarray, np.ndarray], np.ndarray]


def same_wells(runs: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Some runs stay by each of the plant's two wells, and none anywhere else.

    ``runs`` is (models, starts, time, states), and ``truth`` the plant's own runs.
    """
    ends = truth[:, -1]
    wells = ends[[ends[:, 0].argmin(), ends[:, 0].argmax()]]
    gap = np.linalg.norm(wells[0] - wells[1])
    away = np.linalg.norm(runs[..., None, :] - wells, axis=-1).max(axis=2)
    inside = away < gap / 2
    return inside.any(axis=1).all(axis=1) & inside.any(axis=2).all(axis=1)


def same_motion(runs: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Every run goes on moving, with each state's spread within a factor of two of the plant's."""
    ratios = runs.std(axis=2) / truth.std(axis=1).mean(axis=0)
    return ((ratios > 0.5) & (ratios < 2)).all(axis=(1, 2))


@dataclass(frozen=True)
class Plant:
    rates: Callable[..., tuple[np.ndarray, ...]]
    dt: float
    box: tuple[tuple[float, ...], tuple[float, ...]]  # where runs start
    degree: int
    keeps: Verdict
    steps: int = 2000  # of a free run, whose second half is judged

    def simulate(self, x: np.ndarray, steps: int) -> np.ndarray:
        def rates(x: np.ndarray) -> np.ndarray:
            return np.stack(self.rates(*x.T), axis=-1)

        rows, h = [x], self.dt
        for _ in range(steps):
            a = rates(x)
            b = rates(x + h / 2 * a)
            c = rates(x + h / 2 * b)
            rows.append(x := x + h / 6 * (a + 2 * b + 2 * c + rates(x + h * c)))
        return np.stack(rows, axis=1)

    def log(self, noise: float = 0.0, seed: int = 0) -> np.ndarray:
        """40 runs of 200 steps. ``noise`` is a share of each state's spread."""
        random = np.random.default_rng(seed)
        runs = self.simulate(random.uniform(*self.box, (40, len(self.box[0]))), 200)
        return runs + noise * runs.std(axis=(0, 1)) * random.normal(size=runs.shape)

    def fit(self, noise: float = 0.0, seed: int = 0) -> ks.KoopmanModel:
        return ks.edmd(self.log(noise, seed), ks.Polynomial(self.degree))

    @cached_property
    def _trials(self) -> np.ndarray:
        """The plant's own runs, from six starts well inside the box."""
        low, high = np.array(self.box)
        shares = np.random.default_rng(1).uniform(0.15, 0.85, (3, len(low)))
        return self.simulate(low + (high - low) * np.vstack([shares, 1 - shares]), self.steps)

    def kept(self, models: ks.UncertaintySet) -> float:
        """The share of the models that keep the attractors."""
        late = slice(self.steps // 2, None, 5)
        runs = [models.simulate(x, self.steps)[:, late] for x in self._trials[:, 0]]
        return float(self.keeps(np.stack(runs, axis=1), self._trials[:, late]).mean())


PLANTS = {
    "Duffing": Plant(lambda x, y: (y, x - x**3 - 0.3 * y), 0.05, ((-2, -2), (2, 2)), 3, same_wells),
    "Van der Pol": Plant(
        lambda x, y: (y, (1 - x * x) * y - x), 0.05, ((-3, -3), (3, 3)), 3, same_motion
    ),
    "Lorenz": Plant(
        lambda x, y, z: (10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z),
        0.01,
        ((-15, -20, 5), (15, 20, 40)),
        2,
        same_motion,
        4000,
    ),
    # Two genes that repress each other.
    "toggle switch": Plant(
        lambda u, v: (4 / (1 + v * v) - u, 4 / (1 + u * u) - v),
        0.05,
        ((0, 0), (4.5, 4.5)),
        5,
        same_wells,
    ),
    # A pendulum whose drive saturates with its speed, and so holds a limit cycle.
    "clock pendulum": Plant(
        lambda x, y: (y, 0.5 * np.tanh(2 * y) - 0.4 * y - np.sin(x)),
        0.05,
        ((-2, -1), (2, 1)),
        5,
        same_motion,
    ),
}
