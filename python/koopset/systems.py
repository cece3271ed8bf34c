"""Example systems: Duffing, Van der Pol, Lorenz, and the paper's six linear ones."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ._adapters import as_model
from ._base import checks as check
from ._models.observables import Monomials
from ._models.rollout import rollout
from ._models.starts import Starts, as_inputs
from ._sets.uncertainty_set import UncertaintySet

__all__ = ["Duffing", "Lorenz", "VanDerPol", "grid", "linear_systems"]

_LONGEST_SUBSTEP = 0.025


def grid(points: int = 12, limit: float = 2.0) -> np.ndarray:
    """Starts on an even grid over [−limit, limit]², of shape (points², 2).

    Parameters
    ----------
    points
        Along each axis.
    limit
        Half the grid's width.

    Returns
    -------
    numpy.ndarray

    Examples
    --------
    >>> ks.systems.grid(2, 1).tolist()
    [[-1.0, -1.0], [-1.0, 1.0], [1.0, -1.0], [1.0, 1.0]]
    """
    limit = check.number(limit, "limit", "(0, inf)")
    axis = np.linspace(-limit, limit, check.integer(points, "points"))
    return np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)


def linear_systems() -> dict[str, np.ndarray]:
    """The operators exp(A) of the paper's six 2×2 systems ẋ = A x.

    Returns
    -------
    dict
        Each operator by its name.

    Examples
    --------
    >>> ks.systems.linear_systems()["saddle"].shape
    (2, 2)
    """
    from scipy.linalg import expm

    generators = {
        "spiral sink": [[-1.65, -4], [0.5, -0.4]],
        "spiral source": [[1.1, 0.75], [-3.25, -0.3]],
        "nodal sink": [[-0.05, -3], [0.35, -3.45]],
        "center 1": [[-1.05, -3.6], [1.1, 1.05]],
        "center 2": [[-0.4, -1.4], [0.5, 0.4]],
        "saddle": [[0.7, -2.55], [-0.1, -2.5]],
    }
    return {name: expm(np.array(a)) for name, a in generators.items()}


@dataclass(frozen=True)
class _System(ABC):
    _: KW_ONLY
    dt: float = 0.05
    _states: ClassVar[int] = 2

    def __post_init__(self) -> None:
        for field in fields(self):
            interval = "(0, inf)" if field.name == "dt" else "(-inf, inf)"
            check.number(getattr(self, field.name), field.name, interval)

    @abstractmethod
    def _rates(self, state: np.ndarray, u: Any) -> tuple[Any, ...]: ...

    def simulate(self, x0: ArrayLike, steps: int, inputs: ArrayLike | None = None) -> np.ndarray:
        """Integrate the system by the classical Runge–Kutta method.

        Parameters
        ----------
        x0
            One start, or (runs, states).
        steps
            How many steps of ``dt``.
        inputs
            (steps,), (steps, 1) or (runs, steps, 1), held over each step.

        Returns
        -------
        numpy.ndarray
            (steps + 1, states), or (runs, steps + 1, states) for many starts.

        Examples
        --------
        >>> ks.systems.Duffing().simulate(ks.systems.grid(3), 10).shape
        (9, 11, 2)
        """
        start, steps = check.real_array(x0, "x0"), check.integer(steps, "steps", 0)
        if start.ndim not in (1, 2) or start.shape[-1] != self._states:
            raise ValueError(
                f"x0 has shape {start.shape}, not ({self._states},) or (runs, {self._states})"
            )
        check.fits_in_memory(start.size * steps, "these runs", "use fewer steps")
        force = np.zeros(steps) if inputs is None else check.real_array(inputs, "inputs")
        if force.ndim == 3 and start.shape[:-1] == force.shape[:1]:
            force = np.hstack([as_inputs(run, steps, 1) for run in force])
        else:
            force = as_inputs(force, steps, 1)[:, 0]
        run = np.empty((steps + 1, *start.T.shape))
        run[0] = start.T
        with np.errstate(over="ignore", invalid="ignore"):
            for step in range(steps):
                run[step + 1] = self._advance(run[step], force[step])
        if not np.isfinite(run[-1]).all():
            raise ValueError("the integration blew up; start nearer the origin, or lower dt")
        return np.ascontiguousarray(np.moveaxis(run, -1, 0)) if start.ndim == 2 else run

    def step(self, x: ArrayLike, u: ArrayLike = 0.0) -> np.ndarray:
        """Advance by one step, as a plant in `koopset.control.simulate` does.

        Parameters
        ----------
        x, u
            The present state and input.

        Returns
        -------
        numpy.ndarray
            The next state.

        Examples
        --------
        >>> ks.systems.Duffing().step([1, 0]).tolist()
        [1.0, 0.0]
        """
        return self.simulate(x, 1, np.reshape(u, (1, -1)))[..., 1, :]

    def _advance(self, x: np.ndarray, u: Any) -> np.ndarray:
        substeps = int(np.ceil(self.dt / _LONGEST_SUBSTEP))
        h = self.dt / substeps
        for _ in range(substeps):
            k1 = np.array(self._rates(x, u))
            k2 = np.array(self._rates(x + h / 2 * k1, u))
            k3 = np.array(self._rates(x + h / 2 * k2, u))
            k4 = np.array(self._rates(x + h * k3, u))
            x = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
        return x


@dataclass(frozen=True)
class Duffing(_System):
    """ẋ = y, ẏ = −damping · y + stiffness · x − cubic · x³ + gain · u: a mass in two wells.

    Parameters
    ----------
    damping, stiffness, cubic, gain
        The equation's coefficients.
    dt
        The time between samples.

    Examples
    --------
    >>> ks.systems.Duffing().simulate([1.2, 0], 800)[-1, 0].round(2).item()
    1.0
    """

    damping: float = 0.3
    stiffness: float = 1.0
    cubic: float = 1.0
    gain: float = 1.0

    def _rates(self, state: np.ndarray, u: Any) -> tuple[Any, ...]:
        x, y = state
        return y, (self.stiffness - self.cubic * x * x) * x - self.damping * y + self.gain * u

    @staticmethod
    def observables() -> Monomials:
        """The 14 monomials of degree 1 to 4, and x⁵, which the paper's experiment uses.

        Returns
        -------
        Monomials

        Examples
        --------
        >>> len(ks.systems.Duffing.observables().exponents)
        15
        """
        return Monomials([(d - k, k) for d in range(1, 5) for k in range(d + 1)] + [(5, 0)])

    @staticmethod
    def basins(models: Any, starts: ArrayLike | None = None, steps: int = 800) -> np.ndarray:
        """Where each model's run from each start ends.

        Parameters
        ----------
        models
            A set, or one model.
        starts
            (runs, 2), by default `grid`.
        steps
            The length of a run.

        Returns
        -------
        numpy.ndarray
            (models, starts), or (starts,) for one model. −1 and 1 are the wells, 0.2 < |x| < 1.5
            and |y| < 0.5. 0 is anywhere else, and NaN marks a run that passed 1e3.

        Examples
        --------
        >>> ks.systems.Duffing.basins(np.eye(2), [[-1, 0], [1, 0], [2, 2]]).tolist()
        [-1.0, 1.0, 0.0]
        """
        steps = check.integer(steps, "steps")
        many = isinstance(models, UncertaintySet)
        model = models.model if many else as_model(models)
        points = grid() if starts is None else check.matrix(starts, "starts")
        if (model.n_states, points.shape[1], model.delays) != (2, 2, 0):
            raise ValueError("basins needs starts of shape (runs, 2), and 2 states without delays")
        operators = models.operators if many else model.operator[None]
        if model.n_inputs:
            raise ValueError("basins needs a model without inputs")
        unforced = Starts(points[:, None], np.empty((len(points), steps, 0)), steps)
        runs = rollout(model, unforced, operators, limit=1e3, every=steps)
        wells = duffing_wells(runs[:, :, -1])
        return wells if many else wells[0]


def duffing_wells(ends: np.ndarray) -> np.ndarray:
    """−1 or 1 for a state in one of the wells, and else 0."""
    x, y = ends[..., 0], ends[..., 1]
    return np.sign(x) * ((np.abs(x) > 0.2) & (np.abs(x) < 1.5) & (np.abs(y) < 0.5))


@dataclass(frozen=True)
class VanDerPol(_System):
    """ẋ = y, ẏ = mu (1 − x²) y − x + u: a limit cycle.

    Parameters
    ----------
    mu
        The equation's coefficients.
    dt
        The time between samples.

    Examples
    --------
    >>> ks.systems.VanDerPol().simulate([0.1, 0], 800)[:, 0].max().round(1).item()
    2.0
    """

    mu: float = 1.0

    def _rates(self, state: np.ndarray, u: Any) -> tuple[Any, ...]:
        x, y = state
        return y, self.mu * (1 - x * x) * y - x + u


@dataclass(frozen=True)
class Lorenz(_System):
    """ẋ = sigma (y − x) + u, ẏ = x (rho − z) − y, ż = x y − beta z: chaos.

    Parameters
    ----------
    sigma, rho, beta
        The equation's coefficients.
    dt
        The time between samples.

    Examples
    --------
    >>> ks.systems.Lorenz().simulate([1, 1, 1], 100).shape
    (101, 3)
    """

    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3
    _: KW_ONLY
    dt: float = 0.01
    _states: ClassVar[int] = 3

    def _rates(self, state: np.ndarray, u: Any) -> tuple[Any, ...]:
        x, y, z = state
        return self.sigma * (y - x) + u, x * (self.rho - z) - y, x * y - self.beta * z
