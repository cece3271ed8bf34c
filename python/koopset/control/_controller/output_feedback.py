"""The controller that `robust_lqg` returns, and the design of its moves. servo.py has the law."""

import numpy as np
from numpy.typing import ArrayLike

from ..._linear.gramians import responses
from ..._linear.riccati import checked_optimum, closed, kalman, optimum
from ..._linear.system import LinearSystem
from ..._models.linearisation import linearise
from ..._models.model import KoopmanModel
from .._cost import Cost, Roots, as_roots
from .actuators import Actuators, usual_spread
from .governor import settling_time
from .linear import Judges, LinearController
from .performance import Performance
from .realisation import SparseForm
from .servo import Servo
from .steady import steady_states, stepped

_DETUNINGS = 20  # each makes the weight on a rate four times as large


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

    def _realise(self) -> SparseForm:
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
    if len(roots.rate) or np.isfinite([actuators.fall, actuators.rise]).any():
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
        move=_move(whole, output, targets, roots, actuators, usual_spread(model, actuators)),
        targets=targets,
        filter=gain,
        point=np.concatenate(point),
        integral=bool(integral),
    )


def _move(
    plant: np.ndarray,
    output: np.ndarray,
    targets: np.ndarray,
    roots: Roots,
    actuators: Actuators,
    spread: np.ndarray,
) -> np.ndarray:
    """LQR, with more weight on an input's rate while its moves are too sharp for its bound.

    The governor would meet the bound anyway, but could only creep behind a gain that kicks.
    """
    chosen, size = actuators.chosen, len(plant)
    count, own = int(chosen.sum()), plant[:, np.append(np.ones(size, dtype=bool), chosen)]
    rate, names = np.eye(count, size + count, size), [f"x{k}" for k in range(size)]
    terms = [np.pad(roots.state @ output, ((0, 0), (0, count))), roots.input[:, chosen] @ rate]
    rate = rate - np.eye(count, size + count, size - count)
    root = np.vstack([*terms, roots.rate[:, chosen] @ rate])
    best = checked_optimum(own, root.T @ root, names)
    slowest = np.minimum(-actuators.fall, actuators.rise)[chosen]
    extra, unit, starts = np.zeros(count), np.diag(best.curvature), targets[:size, : len(output)]
    for _ in range(_DETUNINGS if np.isfinite(slowest).any() else 0):
        loop, steps = closed(own, best.gain), settling_time(closed(own, best.gain))
        moves = (best.gain @ responses(loop, starts, steps)).reshape(count, steps, -1)
        moves += targets[size:][chosen, None, : len(output)]
        # Each set point jumps so that the input which it moves most goes as far as in the log.
        reach = (np.abs(moves).max(axis=1) / spread[:, None]).max(axis=0)
        rates = np.abs(np.diff(moves, axis=1, prepend=0)).max(axis=1) / np.where(
            reach > 0, reach, 1
        )
        sharp = (rates.max(axis=1) > slowest) & (slowest > 0)
        extra = np.where(sharp, np.maximum(4 * extra, unit), extra)
        if not (sharp.any() and (gentler := optimum(own, root.T @ root + rate.T * extra @ rate))):
            break
        best = gentler
    return best.gain
