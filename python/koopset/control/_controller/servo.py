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

With r held, move_{t+k} = u* − F Φᵏ (x − x*), where Φ = A − B F. That, and K's steady output, is
what the reference governor keeps within the limits.

A Kalman predictor runs alongside. It is read only for a lost reading.
"""

from dataclasses import dataclass

import numpy as np

from ..._base.records import storable
from ..._linear.riccati import radii
from .actuators import Actuators
from .governor import governed, settling_time
from .realisation import Rows, Signals, SparseForm, stacked, times
from .steady import forgetting

_BIAS_RATE = 0.1  # the share of each error of the predictor that its offset takes up
_LOAD_RATE = 0.1  # the same for the governor's estimate of K's steady output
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

    def realisation(self, actuators: Actuators) -> SparseForm:
        chosen, c = actuators.chosen, self.output
        (outputs, size), inputs = c.shape, int(chosen.sum())
        order, (a, b) = len(self.regulator) - inputs, np.hsplit(self.plant, [size])
        v = Signals(outputs, chosen, size, order, inputs, inputs, size, outputs)
        copy, inner, surplus, load, estimate, offset = v.states
        y, d = v.outputs, v.disturbances
        goal, holding = self.targets[:size], self.targets[size:][chosen]

        seen, wanted = stacked(inner, y - times(c, copy)), stacked(v.reference, d)
        move = times(holding + self.move @ goal, wanted) - times(self.move, copy) + surplus
        loop = a - b[:, chosen] @ self.move
        fade = forgetting(a, np.clip(radii(loop), *_FADE))
        drift, innovation = a - np.eye(size), y - times(c, estimate)
        mend, applied = times(self.regulator[order:], seen), v.all_inputs(v.previous)
        rest = times(holding, stacked(y, d))
        advance = stacked(
            times(drift, copy) + times(b, v.all_inputs(move + v.excess)),
            times(self.regulator[:order] - np.eye(order, order + outputs), seen),
            (fade - 1) * surplus,
            _LOAD_RATE * (mend - load),
            times(drift, estimate) + times(b, applied) + times(self.filter, innovation),
            _BIAS_RATE * (innovation - offset),
        )
        followed, settled = self._settled(chosen, y, times(goal, stacked(y, d)), v.previous - rest)
        # What the settled state leaves of the first input's excess is a surplus, which fades.
        start = stacked(followed, v.excess, v.previous - rest, settled, y - times(c, settled))
        form = SparseForm(
            advance=advance,
            forecast=stacked(times(c, estimate) + offset, d),
            output=stacked(move + mend),
            rest=stacked(rest),
            start=start,
            push=v.zeros(0),
            guard=v.zeros(0),
            integrals=0,
            outputs=outputs,
            centre=np.append(self.point[:outputs], self.point[outputs:][~chosen]),
            channels=np.column_stack([self.point[outputs:][chosen], actuators.bounds]),
        )
        if not np.isfinite(actuators.bounds).any():
            return form
        steady, away = times(holding, wanted) + load, copy - times(goal, wanted)

        def coming(k: int) -> Rows:
            if k < 0:  # the rates are bounded, so the copy keeps its last move
                return copy[-inputs:] + load - surplus
            return steady - times(self.move @ np.linalg.matrix_power(loop, k), away)

        return governed(form, coming, steady, settling_time(loop), radii(a))

    def _settled(self, chosen: np.ndarray, y: Rows, x: Rows, gap: Rows) -> tuple[Rows, Rows]:
        """The first state of the copy with K, and of the predictor, near the equilibrium x.

        The ``gap`` between the input and that of x is a load, which any integrals take up in full.
        Readings that x does not explain may be an offset, or a plant that is about to fall. They
        are taken to have lasted a short while: to have lasted for ever, a lean needs a huge load.
        """
        size, order = len(self.plant), len(self.regulator) - int(chosen.sum())
        a, b, c = self.plant[:, :size], self.plant[:, size:][:, chosen], self.output
        # With u given, the copy gets u − K(y − C x).
        mend = np.vstack([-b @ self.regulator[order:], self.regulator[:order]])
        on_state, on_error = np.hsplit(mend, [order])
        loop = np.hstack([np.pad(a, ((0, order), (0, 0))) - on_error @ c, on_state])
        kept, error, unit = forgetting(a), y - times(c, x), np.eye(size + order)
        followed = times(unit[:, :size], x) + times(
            np.linalg.solve(unit / kept - loop, on_error), error
        )
        if self.integral:
            followed += times(np.linalg.solve(unit - loop, unit[:, :size] @ b), gap)
        predicting = np.linalg.inv(np.eye(size) / kept - a + self.filter @ c)
        return followed, x + times(predicting, times(self.filter, error) + times(b, gap))
