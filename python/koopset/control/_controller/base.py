"""What every controller is: an estimator and a law, with a state that `reset` clears."""

import copy
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..._base import checks as check
from ..._base.arrays import held
from ..._models.estimator import Estimator, Situation
from ..._models.lifting import Role
from ..._models.linearisation import operating_point
from ..._models.model import KoopmanModel
from .._bounds import BOUNDS, Limits, as_limits
from .._cost import Cost, as_roots
from .._signals import as_forecast, as_previous, as_row, masked
from .steady import Point, steady_states, stepped

_PATIENCE = 10  # samples, after which a controller that still waits for a sensor says so


class Controller:
    """The base of `MPC` and of the results of `robust_lqr` and `robust_lqg`.

    It keeps the history that its model needs, so a loop only calls `step` once a sample.

    Attributes
    ----------
    model, cost
        The nominal model and the `Cost`.

    Examples
    --------
    >>> model = ks.KoopmanModel([[0.9]], [0.5])
    >>> controller = ks.control.robust_lqr(model, ks.control.Cost(input=1), seed=0)
    >>> isinstance(controller, ks.control.Controller)
    True
    """

    step_bounds: ClassVar[tuple[str, ...]] = ()  # the bounds that `step` takes
    # What it remembers. A step that raises leaves it as it was.
    _estimator: Estimator | None = None
    _input: np.ndarray | None = None  # the last one
    _readings: Any = np.nan  # of each sensor, until all of them have reported
    _waited = 0

    if TYPE_CHECKING:

        @property
        def model(self) -> KoopmanModel: ...

        @property
        def cost(self) -> Cost: ...

    @property
    def preview(self) -> int:
        """How many steps ahead it looks at references, disturbances and bounds."""
        return 0

    @property
    def chosen(self) -> np.ndarray:
        """A mask of the model's inputs that it sets. The others are measured disturbances."""
        return np.ones(self.model.n_inputs, dtype=bool)

    @property
    def limits(self) -> Limits:
        """Its own bounds, whose row 0 is the present."""
        return as_limits(self.model, self.chosen, *(getattr(self, name) for name in BOUNDS))

    @property
    def used_slack(self) -> bool:
        """Whether the last step expected to pass a bound on the state."""
        return False

    @property
    def starts_at_rest(self) -> bool:
        """Whether `simulate` may start it from one reading, and the input that holds that."""
        return self.model.lifting.observer is not None

    def step(
        self,
        measured: ArrayLike,
        reference: ArrayLike | None = None,
        previous: ArrayLike | None = None,
        *,
        forecast: ArrayLike | None = None,
        **bounds: Any,
    ) -> np.ndarray:
        """Take one sample's readings, and give the input to apply at once.

        The first call takes the plant to have rested at its readings. Until every sensor has
        reported once, the input is held. For a model with feedthrough, the readings are those that
        ``previous`` has already acted on, and the result belongs to the next row of a log.

        Parameters
        ----------
        measured
            One row of outputs. NaN marks a lost reading, and the model's forecast stands in for it.
        reference
            The set point, by default 0. Or a series whose row 0 is the present, which MPC looks
            ahead in.
        previous
            The input that was really applied, by default the last result. Give it on the first call
            to take over without a bump; it is otherwise the input at which the model would rest.
        forecast
            The measured disturbances, as a row or a series. A linear controller holds the last
            value of one that is NaN, and also takes them at the end of ``measured``, as its C code
            does.
        bounds
            For MPC, bounds that replace its own at this step, as in `MPC.plan`.

        Returns
        -------
        ndarray
            All the model's inputs, any measured disturbances included.

        Examples
        --------
        >>> model, x = ks.KoopmanModel([[0.9]], [0.5]), np.zeros(1)
        >>> controller = ks.control.robust_lqr(model, ks.control.Cost(input=1), seed=0)
        >>> for t in range(30):
        ...     x = 0.9 * x + 0.5 * controller.step([np.nan] if t == 3 else x, reference=2.0)
        >>> print(x.round(3))
        [2.]
        """
        for name in bounds:
            if name not in self.step_bounds:
                advice = "give it to the design" if name in BOUNDS else "see help(controller.step)"
                raise TypeError(f"step of {type(self).__name__} takes no {name}; {advice}")
        return self._step(measured, reference, previous, forecast, **bounds)

    def reset(self) -> None:
        """Forget the run so far, so that the next `step` starts afresh.

        Examples
        --------
        >>> model = ks.KoopmanModel([[0.9]], [0.5])
        >>> ks.control.robust_lqr(model, ks.control.Cost(input=1), integral=True, seed=0).reset()
        """
        check.settle(self, _estimator=None, _input=None, _readings=np.nan, _waited=0)

    def _decide(self, now: Situation, reference: Any, forecast: Any, **bounds: Any) -> np.ndarray:
        """The law."""
        raise NotImplementedError

    def _step(
        self, measured: Any, reference: Any, previous: Any, forecast: Any, **bounds: Any
    ) -> np.ndarray:
        model, applied = self.model, self._input
        row = as_row(measured, "measured", model.state_names)
        refuse_infinite(row)
        if previous is not None:
            names, chosen = model.input_names, self.chosen
            if chosen.all() or isinstance(previous, dict) or np.size(previous) != chosen.sum():
                applied = as_previous(previous, names).copy()
            else:  # it leaves out the disturbances
                applied = self._known(forecast) if applied is None else applied.copy()
                applied[chosen] = as_previous(previous, masked(names, chosen))
        if self._estimator is None:
            row = np.where(np.isnan(row), self._readings, row)
            if np.isnan(row).any():
                u = self._held(operating_point(model)[1] if applied is None else applied, forecast)
                check.settle(self, _input=applied, _readings=row)
                self._wait(model.state_names, row)
                return u
        if applied is None:
            applied = self._idle(row, forecast)
        estimator = copy.copy(self._estimator or Estimator(model))
        u = self._decide(estimator.update(row, applied), reference, forecast, **bounds)
        check.settle(self, _estimator=estimator, _input=u.copy())
        return u

    def _known(self, forecast: Any) -> np.ndarray:
        return as_forecast(forecast, 1, self.chosen, self.model)[0]

    def _held(self, u: np.ndarray, forecast: Any) -> np.ndarray:
        """u within its bounds, and with the present disturbances."""
        return np.where(self.chosen, u, self._known(forecast)).clip(*self.limits.level)[0]

    def _wait(self, names: tuple[str, ...], row: np.ndarray) -> None:
        check.settle(self, _waited=self._waited + 1)
        if self._waited == _PATIENCE:
            check.notify(
                f"there has been no reading of {', '.join(masked(names, np.isnan(row)))} in "
                f"{_PATIENCE} steps; the controller holds its input until every sensor has "
                "reported once"
            )

    def _idle(self, measured: np.ndarray, forecast: Any) -> np.ndarray:
        """The input under which the linearised model rests nearest to the readings."""
        with np.errstate(all="ignore"):
            (outputs, inputs), slope = self._holding()
            known = (self._known(forecast) - inputs)[~self.chosen]
            change = slope @ np.append(measured - outputs, known)
        return self._held(inputs + np.where(np.isfinite(change), change, 0), forecast)

    def _holding(self) -> tuple[Point, np.ndarray]:
        """An equilibrium, and how its input changes with [y; d]."""
        model, drifts = self.model, np.flatnonzero(self.model.lifting.roles == Role.DRIFT)
        system = stepped(model).without(drifts)  # which would explain any reading
        roots = as_roots(self.cost, model, self.chosen)
        slope = steady_states(np.c_[system.a, system.b], system.c, roots, self.chosen)[0]
        return operating_point(model), slope[-model.n_inputs :]

    def _resume(self, states: np.ndarray, applied: np.ndarray) -> None:
        """Take up a run whose last readings and inputs these are. `step` gets the last reading."""
        estimator, rows = Estimator(self.model), max(len(states), len(applied))
        earlier = (held(series, rows - 1, len(series) - rows) for series in (states, applied))
        for row, u in zip(*earlier, strict=True):
            estimator.update(row, u)
        check.settle(self, _estimator=estimator, _input=applied[-1].copy())


def refuse_infinite(row: np.ndarray) -> None:
    if np.isinf(row).any():
        raise ValueError(f"measured is {row}; every reading must be finite, or NaN if it is lost")
