"""A designed gain: how it fares, and how to run it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._base import checks as check
from ..._linear.riccati import closed
from ..._models.model import KoopmanModel
from ..._sets.uncertainty_set import UncertaintySet
from .._cost import Cost, as_reference
from .._design.regulator import Regulator
from .._scenarios import as_scenarios
from .._signals import lifted_start
from .law import Law

_CONFIDENCE = 0.95
_CLIPPED = 0.01  # a smaller share of an input may be lost to the actuator's rounding


@dataclass(frozen=True)
class Score:
    """How a gain fares on a set. Costs are multiples of nominal LQR's on the nominal model."""

    share: float  # of the models that it stabilises
    bound: float | None  # Clopper and Pearson's lower bound on it; None on the design's own models
    cost: float  # the median, where an unstable model costs infinity
    nominal_cost: float

    @classmethod
    def of(cls, costs: np.ndarray, nominal_cost: float, independent: int) -> "Score":
        from scipy.special import betaincinv

        share = float(np.isfinite(costs).mean())
        stable, bound = share * independent, 0.0 if independent else None
        if stable:
            bound = float(betaincinv(stable, independent - stable + 1, 1 - _CONFIDENCE))
        return cls(share, bound, float(np.median(costs)), float(nominal_cost))


class Feedback:
    """What `robust_lqr` returns: the law u = −gain z, which `simulate` runs.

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
        nominal model. Costs are multiples of nominal LQR's on the nominal model.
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

    def __init__(
        self,
        regulator: Regulator,
        gain: np.ndarray,
        cost: Cost,
        models: UncertaintySet | list[KoopmanModel],
        validation: UncertaintySet | list[KoopmanModel] | None,
        robust: Score,
        nominal: Score,
        seed: int,
    ) -> None:
        self._regulator = regulator
        self._law, self._nominal_law = Law(regulator, gain), Law(regulator, regulator.best.gain)
        self.gain, self.nominal_gain = self._law.gain, self._nominal_law.gain
        self.integral_gain = self._law.on_integrals @ regulator.integrands
        self.previous_gain = self._law.on_previous
        self.models, self.validation = models, validation
        self.robust, self.nominal = robust, nominal
        self.model, self.cost, self.seed = regulator.model, cost, seed
        self.reset()

    def __repr__(self) -> str:
        kind = "Feedback with integral action" if self.integral_gain.any() else "Feedback"
        judged = (
            "judged on the same ones, so with no bound; pass validation= for one"
            if self.validation is None
            else f"judged on {len(self.validation)} fresh ones"
        )
        lines = [
            f"{kind}, designed on {len(self.models)} models and {judged}",
            f"{'':11}  stable  at least ({_CONFIDENCE:.0%} confidence)  median cost  on nominal",
        ]
        for name, score in (("robust gain", self.robust), ("nominal LQR", self.nominal)):
            bound = "-" if score.bound is None else f"{np.floor(score.bound * 1e3) / 1e3:.1%}"
            lines.append(
                f"{name}  {score.share:6.1%}  {bound:>25}  {score.cost:11.2f}  "
                f"{score.nominal_cost:10.2f}"
            )
        return "\n".join(lines)

    def reset(self) -> None:
        """Empty the integrals, before a new run.

        Examples
        --------
        >>> model = ks.KoopmanModel([[0.9]], [0.5])
        >>> ks.control.robust_lqr(model, ks.control.Cost(input=1), integral=True, seed=0).reset()
        """
        self._integrals = self._increment = np.zeros(len(self._regulator.integrands))
        self._asked = np.zeros(self.model.n_inputs)

    def input(
        self,
        x0: ArrayLike,
        reference: ArrayLike | None = None,
        previous: ArrayLike | None = None,
        *,
        past_inputs: ArrayLike | None = None,
    ) -> np.ndarray:
        """The input to apply now, or at the next sample for a model with feedthrough.

        With integral action, call it once a step. If ``previous`` shows that the last input was
        clipped, the integrals do not wind up.

        Parameters
        ----------
        x0, reference, previous, past_inputs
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
        regulator, law = self._regulator, self._law
        start = lifted_start(self.model, x0, previous, past_inputs, bool(regulator.remembered))
        target = self._target(reference)
        excess = self._asked - start.previous
        clipped = np.abs(excess) > _CLIPPED * np.abs(self._asked)
        if (
            previous is None
            or not (clipped & (excess * (law.on_integrals @ self._increment) < 0)).any()
        ):
            self._integrals = self._integrals + self._increment
        u = law.on_reference @ target - self.gain @ start.z - law.on_previous @ start.previous
        u += law.bias - law.on_integrals @ self._integrals
        self._asked, self._increment = u.copy(), regulator.integrands @ (start.window[-1] - target)
        return u

    def equilibrium(self, reference: ArrayLike | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Where the nominal model comes to rest for a set point.

        Of its equilibria, that is the nearest by the state weight, and then the cheapest.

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
        rest, point = self._regulator.rest, np.ones(len(self._regulator.kept))
        point[self._regulator.kept] = rest.base + rest.slope @ self._target(reference)
        point = self._regulator.fold @ point
        return point[: len(self.gain.T)], point[len(self.gain.T) :]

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
        law = self._nominal_law if nominal else self._law
        return np.linalg.eigvals(closed(self._plants(), law.whole)).astype(complex)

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
        law, plants = self._nominal_law if nominal else self._law, self._plants()
        steps = check.integer(steps, "steps")
        check.fits_in_memory(
            len(plants) * steps * self.model.n_states, "these runs", "shorten them"
        )
        return law.step_responses(plants, self._target(step), steps)

    def to_control(self) -> Any:
        """The controller as a discrete python-control ``StateSpace``.

        Its inputs are the measured states and then their set points, named like ``x0_ref``, and its
        outputs are the plant's inputs, all as changes from an equilibrium. It stores past values
        and integrals itself, and has the minus sign. Nonlinear observables are further inputs.

        Returns
        -------
        control.StateSpace

        Examples
        --------
        >>> model = ks.KoopmanModel([[0.9]], [0.5])
        >>> feedback = ks.control.robust_lqr(model, ks.control.Cost(input=1), seed=0)
        >>> feedback.to_control().input_labels  # doctest: +SKIP
        ['x0', 'x0_ref']
        """
        return self._law.state_space()

    def _target(self, reference: ArrayLike | None) -> np.ndarray:
        return as_reference(reference, 0, self.model.n_states, names=self.model.state_names)[0]

    def _plants(self) -> np.ndarray:
        pool = as_scenarios(self.models if self.validation is None else self.validation)
        return self._regulator.extended(pool.operators, pool.input_matrices)
