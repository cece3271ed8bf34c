"""A controller's cost, bounds and feedback as the matrices of cpp/mpc/problem.hpp.

Each quantity here is a matrix that gives it from the core's features and context, so the formulas
read as the mathematics does. Everything is measured from an origin (z̄, ū, ȳ), at which the nominal
model moves by a drift:

    z⁺ − z̄ = K (z − z̄) + B (u − ū) + drift,      y − ȳ = C (z − z̄).

For a linear forecast, the origin is the running means of offset-free control, and else 0. A
nonlinear one obeys that equation only nearby, so its origin is where it rests at the reference.
"""

from typing import Any

import numpy as np

from ..._base import checks as check
from ..._linear.gramians import responses
from ..._linear.system import signals
from ..._models.dynamics import Dynamics, plant
from ..._models.lifting import Role
from ..._models.model import KoopmanModel
from .._cost import Cost, Roots, as_roots
from .._scenarios import Scenarios
from .feedback import as_gain, linearised, settling
from .field import Field
from .steady_input import steady_input

_TIE_BREAK = 1e-6  # the root of a weight on inputs that have none, against their early effect
_UNFELT = 0.05  # a share of the step response that may be only the noise of a fit
_ROUNDING = 1e-9


class Formulation:
    """``roots`` weigh what the model's decoder gives, which under a rank is its components.

    ``remembers`` is whether the cost or the gain needs the previous input.
    """

    def __init__(
        self,
        pool: Scenarios,
        horizon: int,
        cost: Cost,
        chosen: np.ndarray,
        feedback: Any,
        offset_free: bool,
        relift: bool,
    ) -> None:
        model, roots = pool.model, as_roots(cost, pool.model, chosen)
        self.model, self.horizon, self.chosen, self.relift = model, horizon, chosen, relift
        dynamics = Dynamics.of(model, relift)
        if not dynamics.compiled:
            raise ValueError(
                "relift=True needs observables that the core can run, and this model's are Python "
                "code; fit it with koopset's own, such as Polynomial, or leave relift out"
            )
        self.nonlinear = not (dynamics.linear or model.lifting.linear)
        self.field = Field(model.reduction, roots) if model.reduction else None
        self.roots = self.field.roots if self.field else roots
        gain = None
        if feedback is not None and feedback is not False:
            pool = linearised(pool) if self.nonlinear else pool
            gain = as_gain(feedback, pool, cost, chosen, self.nonlinear)
        gain_remembers = gain is not None and gain[:, -len(chosen) :].any()
        self.remembers = bool(roots.rate.size or gain_remembers)
        self._write(pool.model, gain, offset_free, settles=cost.terminal is None)
        if gain is None or cost.terminal is not None:
            _note_dead_time(model, horizon, self.roots, chosen)

    def _write(
        self, model: KoopmanModel, gain: np.ndarray | None, offset_free: bool, settles: bool
    ) -> None:
        decoder, roots, chosen = model.lifting.decoder, self.roots, self.chosen
        nonlinear, (p, d), m = self.nonlinear, decoder.shape, model.n_inputs
        self.features = d + 2 * m
        self.seeks_rest = nonlinear and (gain is not None or (offset_free and roots.input.size > 0))
        sizes = [d, m, m, d, d, d, m, p, 1, m, p, p, *([d, d, m] if self.seeks_rest else [])]
        z, u, before, *context = signals(*sizes)
        z_now, z0, drift, u0, y0, self.one, known, target, ahead, *rest = context
        self.y = y0 + decoder @ (z - z0)
        self.u, self.rate, self.decoder = u, u - before, decoder @ z
        if rest:
            y0, z0, drift, u0 = y0 + decoder @ (rest[0] - z0), rest[0], rest[1] - rest[0], rest[2]
        known = (known - u0) * ~chosen[:, None]
        resting = known if offset_free else known - u0 * chosen[:, None]
        if offset_free and not nonlinear and roots.input.size:
            steady = steady_input(model, roots.state, roots.input, chosen)
            resting = steady @ np.vstack([z_now - z0, drift, known, ahead - y0])

        effort = np.vstack([roots.input, _tie_break(self.model, self.horizon, roots, chosen)])
        self.terms = np.vstack(
            [roots.state @ (self.y - target), effort @ (u - u0 - resting), roots.rate @ self.rate]
        )
        self.last_terms = roots.terminal @ (self.y - target)
        self.gain = self.gain_alone = np.zeros_like(u)
        if gain is None:
            return
        tail, feedforward = settling(model, roots, chosen, gain)
        goal = [drift, known, ahead - y0, resting]
        self.gain = gain @ np.vstack([z, before])
        self.gain_alone = u0 + gain @ np.vstack([z0, u0])
        self.gain_alone += feedforward @ np.vstack([z_now - z0, np.zeros_like(u), *goal])
        if settles:
            later = tail @ np.vstack([z - z0, before - u0, *goal])
            self.last_terms = np.vstack([self.last_terms, later])

    def matrices(self, rated: bool, view: np.ndarray, cautious: bool) -> dict[str, Any]:
        """With hard bounds on the inputs, and on their rates if ``rated``, and soft ones on
        ``view`` @ the states."""
        hard = np.vstack([self.u[self.chosen], self.rate[self.chosen & rated]])
        soft = view @ self.y if self.field is None else self.field.viewed(view, self.y, self.one)
        caution = np.zeros_like(self.one)[: int(cautious)]  # a term that the core fills
        inner = np.vstack([hard, soft, self.terms, caution])
        last = np.vstack([np.zeros_like(hard), soft, self.last_terms, caution])
        features, context = slice(self.features), slice(self.features, None)
        return {
            "horizon": self.horizon,
            "offset": self.model.lifting.offset,
            "chosen": np.flatnonzero(self.chosen).tolist(),
            "gain": self.gain[:, features],
            "decoder": self.decoder[:, features],
            "inner": inner[:, features],
            "last": last[:, features],
            "hard": len(hard),
            "soft": len(soft),
            "state_terms": len(self.roots.state),
            "inner_aims": -inner[:, context],
            "last_aims": -last[:, context],
            "gain_alone": self.gain_alone[:, context],
            "seeks_rest": self.seeks_rest,
        }


def _pulses(model: KoopmanModel, root: np.ndarray, steps: int) -> np.ndarray:
    """The weighted response of the linear forecast to a pulse, (steps, rows, inputs)."""
    k, response = np.hsplit(plant(model), [len(model.operator)])
    with np.errstate(over="ignore", invalid="ignore"):
        found = np.hsplit(root @ model.lifting.decoder @ responses(k, response, steps), steps)
    return np.nan_to_num(found, nan=0, posinf=0, neginf=0).clip(-1e100, 1e100)


def _tie_break(model: KoopmanModel, horizon: int, roots: Roots, chosen: np.ndarray) -> np.ndarray:
    """Rows of a weight too light to notice. It decides the moves that the cost does not: those that
    come too late to act, and those that a plant with an unstable inverse hides from its output."""
    effort = np.vstack([roots.input, roots.rate])[:, chosen]
    units = np.linalg.norm(effort, axis=0)
    rank = np.linalg.matrix_rank(effort / np.where(units > 0, units, 1)) if effort.size else 0
    if rank == chosen.sum():
        return np.empty((0, len(chosen)))
    if chosen.sum() - rank > max(len(roots.state), len(roots.terminal)):
        raise ValueError(
            "cost does not single out one input sequence; give every input a positive input or "
            "rate weight"
        )
    root = roots.state if len(roots.state) else roots.terminal
    early = np.linalg.norm(_pulses(model, root, min(horizon, len(model.operator))), axis=1).max(0)
    return np.diag(_TIE_BREAK * np.where(early > 0, early, 1))[chosen]


def _note_dead_time(model: KoopmanModel, horizon: int, roots: Roots, chosen: np.ndarray) -> None:
    """Warns if the weighted states answer no input until after the horizon."""
    stored = int(np.sum(model.lifting.roles == Role.INPUT)) // model.n_inputs
    size, root = len(model.operator), np.vstack([roots.state, roots.terminal])
    if horizon > size or not len(root):
        return
    steps = np.linalg.norm(_pulses(model, root, horizon + size).cumsum(axis=0), axis=1)[:, chosen]
    felt = np.maximum.accumulate(steps)
    least = np.maximum(_ROUNDING * felt[-1], _UNFELT * felt[horizon - 1 + stored])
    if horizon > stored:
        least = _ROUNDING * felt[-1]
    if felt[-1].any() and (felt[horizon - 1] <= least).all():
        dead = int((felt <= least).all(axis=1).sum())
        check.notify(
            f"horizon is {horizon}, but the inputs have a dead time of about {dead} steps, so no "
            f"plan can move the state; use a horizon well beyond that, such as {2 * dead + 10}"
        )
