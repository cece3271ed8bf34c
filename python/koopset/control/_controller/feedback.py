"""A designed gain: how it fares, and how to run it."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._core import native
from ..._linear.riccati import closed
from ..._linear.system import LinearSystem
from ..._models.linearisation import operating_point
from .._cost import Cost, as_reference
from .._signals import Situation, past_of, situation_at
from .actuators import Actuators, as_actuators
from .base import Controller
from .exports import Description
from .gain import GainRealiser, Regulated, StateFeedback, Terms
from .linear import Judges, LinearController
from .performance import Performance
from .realisation import CLIPPED, SparseForm


class Feedback(LinearController):
    """What `robust_lqr` returns: the law u = −gain z, which `step` runs.

    About the equilibrium (z*, u*) of a set point r, with s the integrals of x − r, it is

        u = u* − gain (z − z*) − integral_gain s − previous_gain (previous − u*)

    Attributes
    ----------
    gain
        (inputs, d). The column of a constant observable holds the plant at the set point 0.
    integral_gain
        (inputs, states), on the sum of x − r over past steps. Zero without integral action.
    previous_gain
        (inputs, inputs). Zero without a weight on the rate.
    nominal_gain
        Nominal LQR's ``gain``.
    models, validation
        What it was designed on, and the other models that judged it, or None.
    robust, nominal
        How it and nominal LQR fare on ``validation``, or else on ``models``: the ``share`` that
        is stable, its 95% lower ``bound``, the median ``cost``, and the ``nominal_cost`` on the
        nominal model. Costs are multiples of nominal LQR's on the nominal model. Only `review`
        says whether it is likely to hold the plant.
    model, cost, seed
        The nominal model, and the design's arguments.

    Examples
    --------
    >>> model = ks.KoopmanModel([[0.9]], [0.5])
    >>> feedback = ks.control.robust_lqr(model, ks.control.Cost(input=1), seed=0)
    >>> run = ks.control.simulate(feedback, model, [0.0], 30, reference=[2.0])
    >>> print(run.states[-1].round(3))
    [2.]
    """

    _ROWS = "robust gain", "nominal LQR"

    def __init__(
        self,
        regulator: Regulated,
        gain: np.ndarray,
        cost: Cost,
        models: Judges,
        validation: Judges | None,
        robust: Performance,
        nominal: Performance,
        seed: int,
        actuators: Actuators | None = None,
    ) -> None:
        model, law = regulator.model, StateFeedback.of(regulator, gain)
        self._law, self._terms, self.integral = law, Terms(law, gain), bool(len(law.integrands))
        self.gain = self._terms.on_observables
        self.nominal_gain = Terms(law, law.nominal_gain).on_observables
        self.integral_gain = self._terms.on_integrals @ law.integrands
        self.previous_gain = self._terms.on_previous
        computed = (model.lifting.sources < 0) & (not model.lifting.linear)
        self._told = np.flatnonzero(computed & law.moving)  # the gain's nonlinear observables
        actuators = actuators or as_actuators(model)
        super().__init__(model, cost, models, validation, robust, nominal, seed, actuators)

    @cached_property
    def _realiser(self) -> GainRealiser:
        return GainRealiser(self._law, self.model, self.actuators, self._told)

    def _realise(self) -> SparseForm:
        return GainRealiser(self._law, self.model, self.actuators, self._told[:0]).realisation()

    @cached_property
    def _exact(self) -> SparseForm:
        """With any nonlinear observables as further readings, where the other linearises them."""
        return self._realiser.realisation() if len(self._told) else self._realisation

    @cached_property
    def _core(self) -> Any:
        return native.DoubleController(self._exact)

    def _described(self) -> Description:
        names = tuple(f"z{k}" for k in self._told)
        return Description(self._exact, self.model, self.actuators, self.verdict, names)

    def _deployed(self) -> Description:
        if len(self._told):
            raise ValueError(
                "this gain acts on nonlinear observables, which only step and input can compute; "
                "design with robust_lqg, or on a linear model"
            )
        return self._described()

    def _step(
        self, measured: Any, reference: Any, previous: Any, forecast: Any, **bounds: Any
    ) -> np.ndarray:
        if not len(self._told):
            return super()._step(measured, reference, previous, forecast)
        # The model's own estimator gives the observables, and the core does the rest.
        known = previous is not None or bool(self._past and self._past.input is not None)
        return Controller._step(self, measured, reference, previous, forecast, known=known)  # noqa: SLF001

    def _decide(self, now: Situation, reference: Any, forecast: Any, **options: Any) -> np.ndarray:
        row = np.concatenate([now.measured, now.z[self._told], self._known(forecast)[~self.chosen]])
        return self._run(row, reference, now.previous if options["known"] else None)

    def _resume(self, states: np.ndarray, applied: np.ndarray) -> None:
        Controller._resume(self, states, applied)  # noqa: SLF001
        now = situation_at(self.model, states, applied[-1], past_of(self.model, applied), True)
        state = self._realiser.state(now.window, now.previous)
        self._memory = self._core.memory(now.previous[self.chosen], state)

    def reset(self) -> None:
        super().reset()
        self._integrals = self._increment = np.zeros(len(self._law.integrands))
        self._asked = np.zeros(self.model.n_inputs)

    def input(
        self,
        x0: ArrayLike,
        reference: ArrayLike | None = None,
        previous: ArrayLike | None = None,
        *,
        past_inputs: ArrayLike | None = None,
        forecast: ArrayLike | None = None,
    ) -> np.ndarray:
        """The input to apply now, or at the next sample for a model with feedthrough.

        It is the bare law, for a caller who keeps the history and the bounds; `step` does both.
        With integral action, call it once a step. If ``previous`` shows that the last input was
        clipped, the integrals do not wind up.

        Parameters
        ----------
        x0, reference, previous, past_inputs, forecast
            As in `MPC.plan`. Of a series of references, only the present row counts.

        Returns
        -------
        ndarray
            (inputs,).

        Examples
        --------
        >>> model = ks.KoopmanModel([[0.9]], [0.5])
        >>> feedback = ks.control.robust_lqr(model, ks.control.Cost(input=1), seed=0)
        >>> print(feedback.input([2.0], reference=[2.0]).round(3))
        [0.4]
        """
        model, law, terms = self.model, self._law, self._terms
        remembers = law.gain.shape[1] > law.moving.sum() + len(law.integrands)
        now = situation_at(model, x0, previous, past_inputs, bool(remembers))
        target, known = self._target(reference), self._known(forecast)
        excess = self._asked - now.previous
        clipped = self.chosen & (np.abs(excess) > CLIPPED * np.abs(self._asked))
        pushing = excess * (terms.on_integrals @ self._increment) < 0
        if previous is None or not (clipped & pushing).any():
            self._integrals = self._integrals + self._increment
        u = terms.on_targets @ np.append(target, known[~self.chosen]) - self.gain @ now.z
        u += terms.bias - terms.on_previous @ now.previous - terms.on_integrals @ self._integrals
        self._asked, self._increment = u.copy(), law.integrands @ (now.measured - target)
        return u

    def equilibrium(self, reference: ArrayLike | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Where the nominal model comes to rest for a set point.

        Of its equilibria, that is the nearest by the state weight, and then the cheapest. Any
        measured disturbances are at their mean in the log.

        Parameters
        ----------
        reference
            The set point, (states,). By default 0.

        Returns
        -------
        z, u
            (d,) and (inputs,).

        Examples
        --------
        >>> model = ks.KoopmanModel([[0.9]], [0.5])
        >>> z, u = ks.control.robust_lqr(model, ks.control.Cost(input=1), seed=0).equilibrium(2)
        >>> print(z.round(3), u.round(3))
        [2.] [0.4]
        """
        usual = operating_point(self.model)[1][~self.chosen]
        return self._law.equilibrium(np.append(self._target(reference), usual))

    def poles(self, *, nominal: bool = False) -> np.ndarray:
        """The closed loop's eigenvalues on each model of ``validation``, or else of ``models``.

        Parameters
        ----------
        nominal
            Close the loops with nominal LQR instead.

        Returns
        -------
        ndarray
            Complex, a row for each model. A constant observable's 1 is left out.

        Examples
        --------
        >>> model = ks.KoopmanModel([[0.9]], [0.5])
        >>> ks.control.robust_lqr(model, ks.control.Cost(input=1), seed=0).poles().shape
        (500, 1)
        """
        plants = self._law.extended(self.model, self._judges())
        gain = self._law.nominal_gain if nominal else self._law.gain
        return np.linalg.eigvals(closed(plants, gain)).astype(complex)

    def step_responses(self, step: ArrayLike, steps: int, *, nominal: bool = False) -> np.ndarray:
        """How the state of each model in `poles` moves from rest, when the set point jumps.

        Parameters
        ----------
        step
            The change of the set point, (states,).
        steps
            How long to follow it.
        nominal
            Close the loops with nominal LQR instead.

        Returns
        -------
        ndarray
            (models, steps + 1, states), the change of the state. An unstable run may reach NaN.

        Examples
        --------
        >>> model = ks.KoopmanModel([[0.9]], [0.5])
        >>> feedback = ks.control.robust_lqr(model, ks.control.Cost(input=1), integral=True, seed=0)
        >>> print(np.median(feedback.step_responses(2, 100)[:, -1]).round(3))
        2.0
        """
        law, plants = self._law, self._law.extended(self.model, self._judges())
        change, steps = self._response_arguments(step, steps, len(plants))
        gain, size = law.nominal_gain if nominal else law.gain, int(law.moving.sum())
        whole = gain.shape[1]
        drive = plants[:, :, whole:] @ (Terms(law, gain).on_targets[:, : len(change)] @ change)
        drive[:, size : size + len(law.integrands)] -= law.integrands @ change
        output = np.pad(self.model.output_matrix[:, law.moving], ((0, 0), (0, whole - size)))
        loops = LinearSystem(closed(plants, gain), drive[..., None], output, 0 * change[:, None])
        return loops.simulate(np.ones((steps + 1, 1)))

    def _target(self, reference: ArrayLike | None) -> np.ndarray:
        return as_reference(reference, 0, self.model.n_states, names=self.model.state_names)[0]
