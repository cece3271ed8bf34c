"""What every controller is: an estimator and a law, with a state that `reset` clears."""

import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..._base import checks as check
from ..._models.estimator import Estimator
from ..._models.linearisation import linearise, operating_point
from ..._models.model import KoopmanModel
from .._bounds import BOUNDS, Limits, as_limits
from .._cost import Cost, as_roots
from .._series import as_forecast, held_rows
from .._signals import Situation, as_row
from .steady import steady_states, stepped

PATIENCE = 10  # samples, after which a controller that still waits for a sensor says so


@dataclass(frozen=True, eq=False)
class _Past:
    """What a controller remembers. A step that raises leaves it as it was."""

    estimator: Estimator
    input: np.ndarray | None = None  # the last one
    readings: np.ndarray | None = None  # of each sensor, until all of them have reported
    waited: int = 0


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
    _past: _Past | None = None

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
        given: dict[str, Any] = {name: getattr(self, name, None) for name in BOUNDS}
        return as_limits(self.model, self.chosen, **given)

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
        check.settle(self, _past=None)

    def _decide(self, now: Situation, reference: Any, forecast: Any, **bounds: Any) -> np.ndarray:
        """The law."""
        raise NotImplementedError

    def _step(
        self, measured: Any, reference: Any, previous: Any, forecast: Any, **bounds: Any
    ) -> np.ndarray:
        model, past = self.model, self._past or _Past(Estimator(self.model))
        row = as_row(measured, "measured", model.state_names)
        if np.isinf(row).any():
            raise ValueError(infinite_reading(row))
        applied = past.input
        if previous is not None:
            applied = self._applied(previous, forecast if applied is None else None, applied)
        if past.estimator.window is None:
            if past.readings is not None:
                row = np.where(np.isnan(row), past.readings, row)
            if np.isnan(row).any():
                return self._wait(replace(past, input=applied, readings=row.copy()), forecast)
        if applied is None:
            applied = self._idle(row, self._known(forecast))
        estimator = copy.copy(past.estimator)
        window = estimator.update(row, applied)
        now = Situation(model, window, estimator.measured, applied)
        u = self._decide(now, reference, forecast, **bounds)
        check.settle(self, _past=_Past(estimator, u.copy()))
        return u

    def _applied(self, previous: Any, forecast: Any, last: np.ndarray | None) -> np.ndarray:
        """``previous`` may leave out the disturbances."""
        names, chosen = self.model.input_names, self.chosen
        if chosen.all() or np.size(previous) != chosen.sum() or isinstance(previous, dict):
            return check.real_array(as_row(previous, "previous", names), "previous").copy()
        whole = self._known(forecast) if last is None else last.copy()
        own = tuple(names[k] for k in np.flatnonzero(chosen))
        whole[chosen] = check.real_array(as_row(previous, "previous", own), "previous")
        return whole

    def _known(self, forecast: Any) -> np.ndarray:
        return as_forecast(forecast, 1, self.chosen, self.model.input_names)[0]

    def _wait(self, past: _Past, forecast: Any) -> np.ndarray:
        check.settle(self, _past=replace(past, waited=past.waited + 1))
        if past.waited + 1 == PATIENCE and past.readings is not None:
            report_silence(self.model.state_names, past.readings)
        held = operating_point(self.model)[1] if past.input is None else past.input
        return self._within_bounds(np.where(self.chosen, held, self._known(forecast)))

    def _within_bounds(self, u: np.ndarray) -> np.ndarray:
        level = self.limits.level
        return u.clip(level.lower[0], level.upper[0])

    def _idle(self, measured: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The input under which the linearised model rests nearest to the readings."""
        model, chosen, (outputs, inputs) = self.model, self.chosen, operating_point(self.model)
        plant = stepped(linearise(model), model.feedthrough)
        if observer := model.lifting.observer:  # drifts would explain any reading
            kept = np.delete(
                np.arange(plant.order), model.lifting.fresh - 1 - np.arange(observer.drifts)
            )
            plant = replace(
                plant, a=plant.a[np.ix_(kept, kept)], b=plant.b[kept], c=plant.c[:, kept]
            )
        with np.errstate(all="ignore"):
            slope = steady_states(plant, as_roots(self.cost, model, chosen), chosen).slope
            change = slope[plant.order :] @ np.append(measured - outputs, (known - inputs)[~chosen])
        return self._within_bounds(
            np.where(chosen, inputs + np.where(np.isfinite(change), change, 0), known)
        )

    def _resume(self, states: np.ndarray, applied: np.ndarray) -> None:
        """Take up a run whose last readings and inputs these are. `step` gets the last reading."""
        estimator, rows = Estimator(self.model), max(len(states), len(applied))
        earlier = (held_rows(series, len(series) - rows, rows - 1) for series in (states, applied))
        for row, u in zip(*earlier, strict=True):
            estimator.update(row, u)
        check.settle(self, _past=_Past(estimator, applied[-1].copy()))


def infinite_reading(row: np.ndarray) -> str:
    return f"measured is {row}; every reading must be finite, or NaN if it is lost"


def report_silence(names: tuple[str, ...], row: np.ndarray) -> None:
    lost = ", ".join(names[k] for k in np.flatnonzero(np.isnan(row)))
    check.notify(
        f"there has been no reading of {lost} in {PATIENCE} steps; the controller holds its input "
        "until every sensor has reported once"
    )
