"""A robust regulator made into a servo: set points, disturbances, limits and a start.

The controller runs a copy of the model. LQR steers the copy to the equilibrium of the set point,
and the robust regulator K holds the plant to the copy:

    move = u* − F (x − x*)              (x*, u*) rests at the reference, under the disturbances d
    u    = move + K(y − C x)            and then the limits
    x⁺   = A x + B (move + excess) + B_d d

The copy does not depend on y, so the loop and its margins are those of K alone. Whatever the plant
did not get, the ``excess`` of the applied input over u, is kept from the copy too. K therefore
never sees a limit and cannot wind up, and F recovers the lost ground: this is model-recovery
anti-windup. Under manual control the same equations are a stable observer, with the poles of the
nominal loop.

A Kalman predictor runs alongside. It is read only for a lost reading.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._base.records import storable
from ..._linear.riccati import checked_optimum, kalman, radii
from ..._linear.system import LinearSystem
from ..._models.linearisation import linearise
from ..._models.model import KoopmanModel
from .._cost import Cost, Roots, as_roots
from .actuators import Actuators
from .linear import Judges, LinearController
from .performance import Performance
from .realisation import Realisation, Signals, stacked, times
from .steady import steady_states, stepped

_BIAS_RATE = 0.1  # the share of each error of the predictor that its offset takes up
_FADE = 0.8, 0.99  # the least and the most of a starting input's surplus that is left a step later


@storable("servo")
@dataclass(frozen=True, eq=False, kw_only=True)
class Servo:
    """The matrices of the equations above, in changes from the equilibrium ``point``."""

    plant: np.ndarray  # [A B]; with a rate weight or rate bounds, x ends in the copy's last move
    output: np.ndarray  # C
    regulator: np.ndarray  # [[A B], [C D]] of K
    move: np.ndarray  # F
    targets: np.ndarray  # [x*; u*] from [r; d]
    filter: np.ndarray  # the predictor's gain
    point: np.ndarray  # [y; u]
    integral: bool

    def realisation(self, actuators: Actuators) -> Realisation:
        chosen, c = actuators.chosen, self.output
        (outputs, size), inputs = c.shape, int(chosen.sum())
        order, (a, b) = len(self.regulator) - inputs, np.hsplit(self.plant, [size])
        v = Signals(outputs, chosen, size, order, inputs, size, outputs)
        copy, inner, surplus, estimate, offset = v.states
        y, d = v.outputs, v.disturbances
        goal, holding = self.targets[:size], self.targets[size:][chosen]

        seen, wanted = stacked(inner, y - times(c, copy)), stacked(v.reference, d)
        move = times(holding + self.move @ goal, wanted) - times(self.move, copy) + surplus
        fade = np.clip(radii(a - b[:, chosen] @ self.move), *_FADE)
        drift, innovation = a - np.eye(size), y - times(c, estimate)
        advance = stacked(
            times(drift, copy) + times(b, v.all_inputs(move + v.excess)),
            times(self.regulator[:order] - np.eye(order, order + outputs), seen),
            (fade - 1) * surplus,
            times(drift, estimate) + times(np.hstack([b, self.filter]), _read(v, innovation)),
            _BIAS_RATE * (innovation - offset),
        )
        output = move + times(self.regulator[order:], seen)

        # Each part starts where it would come to rest if the readings and the input stayed as they
        # are. What that leaves of the input's excess is a surplus, which fades.
        driven = stacked(times(b, v.all_inputs(v.previous)), v.zeros(order))
        loop, error = self._observer(chosen)
        settling = np.linalg.inv(np.eye(size + order) - loop)
        followed = times(settling, driven + times(error, y))
        settling = np.linalg.inv(np.eye(size) - a + self.filter @ c)
        settled = times(settling @ np.hstack([b, self.filter]), _read(v, y))
        return Realisation(
            advance=advance,
            forecast=stacked(times(c, estimate) + offset, d),
            output=stacked(output),
            rest=stacked(times(holding, stacked(y, d))),
            start=stacked(followed, v.excess, settled, y - times(c, settled)),
            push=v.zeros(0),
            integrals=0,
            outputs=outputs,
            centre=np.append(self.point[:outputs], self.point[outputs:][~chosen]),
            channels=np.column_stack([self.point[outputs:][chosen], actuators.bounds]),
        )

    def _observer(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How the copy and K move when the input is given: their matrix, and their gain on y."""
        size, order = len(self.plant), len(self.regulator) - int(chosen.sum())
        a, b = self.plant[:, :size], self.plant[:, size:][:, chosen]
        mend = np.vstack([-b @ self.regulator[order:], self.regulator[:order]])
        on_state, on_error = np.hsplit(mend, [order])
        return np.hstack(
            [np.pad(a, ((0, order), (0, 0))) - on_error @ self.output, on_state]
        ), on_error


def _read(v: Signals, readings: Any) -> Any:
    return stacked(v.all_inputs(v.previous), readings)


class OutputFeedback(LinearController):
    """What `robust_lqg` returns: a dynamic controller, which `step` runs and `to_c` writes out.

    A copy of the model makes each move to a new set point, and answers measured disturbances. A
    robust regulator holds the plant to that copy. The copy gets only what the limits let through,
    so the regulator does not wind up.

    Attributes
    ----------
    order
        The number of the regulator's states, with any integrals.
    integral
        Whether it has integral action.
    models, validation
        What it was designed on, and further models to compare costs on, or None.
    robust, nominal
        How it and nominal LQG fare on those, as in `Feedback`. Only `review` says whether it is
        likely to hold the plant.
    model, cost, seed
        The nominal model, and the design's arguments.

    Examples
    --------
    >>> model, cost = ks.KoopmanModel([[0.9]], [0.5]), ks.control.Cost(input=1)
    >>> controller = ks.control.robust_lqg(model, cost, integral=True, seed=0)
    >>> print(controller.step([2.0], reference=[2.0], previous=[0.7]).round(3))
    [0.7]
    """

    _ROWS = "robust LQG", "nominal LQG"

    def __init__(
        self,
        servo: Servo,
        model: KoopmanModel,
        cost: Cost,
        models: Judges,
        validation: Judges | None,
        robust: Performance,
        nominal: Performance,
        seed: int,
        actuators: Actuators,
    ) -> None:
        self._law, self.integral = servo, servo.integral
        self.order = len(servo.regulator) - int(actuators.chosen.sum())
        super().__init__(model, cost, models, validation, robust, nominal, seed, actuators)

    def _realise(self) -> Realisation:
        return self._law.realisation(self.actuators)

    @property
    def starts_at_rest(self) -> bool:
        """`simulate` starts it from one reading, and the input that holds that."""
        return True

    def poles(self) -> np.ndarray:
        """The closed loop's eigenvalues on each model of ``validation``, or else of ``models``.

        Returns
        -------
        ndarray
            Complex, a row for each model.

        Examples
        --------
        >>> model, cost = ks.KoopmanModel([[0.9]], [0.5]), ks.control.Cost(input=1)
        >>> print(np.abs(ks.control.robust_lqg(model, cost, seed=0).poles()).max() < 1)
        True
        """
        plants = linearise(self.model, self._judges())
        return plants.closed(self.system).poles().astype(complex)

    def step_responses(self, step: ArrayLike, steps: int) -> np.ndarray:
        """How the outputs of each model in `poles` move from rest, when the set point jumps.

        Parameters
        ----------
        step
            The change of the set point, (states,).
        steps
            How long to follow it.

        Returns
        -------
        ndarray
            (models, steps + 1, states), the change of the outputs, without limits.

        Examples
        --------
        >>> model, cost = ks.KoopmanModel([[0.9]], [0.5]), ks.control.Cost(input=1)
        >>> controller = ks.control.robust_lqg(model, cost, integral=True, seed=0)
        >>> print(np.median(controller.step_responses(2, 200)[:, -1]).round(3))
        2.0
        """
        plants = stepped(linearise(self.model, self._judges()), self.model.feedthrough)
        change, steps = self._response_arguments(step, steps, len(plants))
        loops = self._realisation.closed(plants, self.chosen)
        loops = loops.part(slice(len(change)), slice(-len(change), None))
        return loops.simulate(np.tile(change, (steps + 1, 1)))


def as_servo(
    model: KoopmanModel,
    cost: Cost,
    plant: LinearSystem,
    regulator: LinearSystem,
    *,
    noise: tuple[np.ndarray, np.ndarray],
    point: tuple[np.ndarray, np.ndarray],
    integral: bool,
    actuators: Actuators,
) -> Servo:
    """Build the rest of the controller about a ``regulator`` that stabilises ``plant``.

    ``plant`` is `stepped`, in changes from the equilibrium ``point``, which is (y, u). ``noise`` is
    (E, F) in x⁺ = … + E w and y = … + F w. ``regulator`` goes from y to the chosen inputs.
    """
    chosen = actuators.chosen
    roots = as_roots(cost, model, chosen)
    targets, size = steady_states(plant, roots, chosen).slope, len(plant.a)
    whole, output = np.hstack([plant.a, plant.b]), plant.c
    predictor = kalman(plant.a, plant.c, *noise)
    if predictor is None:
        raise ValueError(
            "models has a mode that does not decay and that no reading shows, or that no noise "
            "moves; add a sensor that sees it, or fit a smaller model"
        )
    gain = predictor.gain
    if len(roots.rate):
        count, picked = int(chosen.sum()), np.eye(len(chosen))[chosen]
        whole = np.block([
            [plant.a, np.zeros((size, count)), plant.b],
            [np.zeros((count, size + count)), picked],
        ])  # fmt: skip
        output, gain = np.pad(output, ((0, 0), (0, count))), np.pad(gain, ((0, count), (0, 0)))
        targets = np.vstack([targets[:size], picked @ targets[size:], targets[size:]])
    return Servo(
        plant=whole,
        output=output,
        regulator=np.block([[regulator.a, regulator.b], [regulator.c, regulator.d]]),
        move=_move(whole, output, roots, chosen),
        targets=targets,
        filter=gain,
        point=np.concatenate(point),
        integral=bool(integral),
    )


def _move(plant: np.ndarray, output: np.ndarray, roots: Roots, chosen: np.ndarray) -> np.ndarray:
    size, count = len(plant), int(chosen.sum())
    terms = [
        np.pad(roots.state @ output, ((0, 0), (0, count))),
        np.pad(roots.input[:, chosen], ((0, 0), (size, 0))),
    ]
    if len(roots.rate):
        rate = roots.rate[:, chosen]
        terms.append(np.pad(np.hstack([-rate, rate]), ((0, 0), (size - count, 0))))
    root, own = np.vstack(terms), plant[:, np.append(np.ones(size, dtype=bool), chosen)]
    return checked_optimum(own, root.T @ root, [f"x{k}" for k in range(size)]).gain
