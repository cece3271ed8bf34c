"""A gain on a model's observables, as a law and as a controller with its own estimator."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..._base.records import storable
from ..._models.dynamics import Dynamics, plant
from ..._models.estimator import Estimator
from ..._models.linearisation import operating_point, slopes
from ..._models.model import KoopmanModel
from .actuators import Actuators
from .realisation import Realisation, Rows, Signals, stacked, times

_BIAS_RATE = 0.5  # the share of each error of a linearised forecast that its offset takes up


class Regulated(Protocol):
    """A design's problem. Its state is the moving observables, any integrals, any last input."""

    model: KoopmanModel
    moving: np.ndarray
    constant: np.ndarray
    fold: np.ndarray
    integrands: np.ndarray

    @property
    def rest(self) -> Any: ...

    @property
    def best(self) -> Any: ...


@storable("state feedback")
@dataclass(frozen=True, eq=False, kw_only=True)
class StateFeedback:
    """u = u* − gain ([z; s; previous] − [z*; 0; u*]), where s⁺ = s + integrands (x − r)."""

    gain: np.ndarray
    nominal_gain: np.ndarray
    moving: np.ndarray  # a mask of the observables that the gain acts on
    constant: np.ndarray
    fold: np.ndarray  # the map of [z; u] that linearises the terms which K only carries along
    integrands: np.ndarray
    base: np.ndarray  # the moving z* and u* are base + slope [r; d]
    slope: np.ndarray

    @classmethod
    def of(cls, problem: Regulated, gain: np.ndarray) -> "StateFeedback":
        return cls(
            gain=gain,
            nominal_gain=problem.best.gain,
            moving=problem.moving,
            constant=problem.constant,
            fold=problem.fold,
            integrands=problem.integrands,
            base=problem.rest.base,
            slope=problem.rest.slope,
        )

    @property
    def kept(self) -> np.ndarray:
        return np.append(self.moving, np.ones(len(self.gain), dtype=bool))

    def equilibrium(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All of z*, and u*."""
        point = np.ones(len(self.kept))
        point[self.kept] = self.base + self.slope @ targets
        z, u = np.split(self.fold @ point, [len(self.moving)])
        return z, u

    def extended(self, model: KoopmanModel, plants: np.ndarray) -> np.ndarray:
        """A stack of [K B] as a stack of [A B] on the gain's whole state."""
        (inputs, whole), size = self.gain.shape, int(self.moving.sum())
        integrals = slice(size, size + len(self.integrands))
        result = np.zeros((len(plants), whole, whole + inputs))
        rows = plants[:, self.moving] @ self.fold[:, self.kept]
        result[:, :size, :size], result[:, :size, whole:] = rows[:, :, :size], rows[:, :, size:]
        result[:, integrals, :size] = self.integrands @ model.output_matrix[:, self.moving]
        result[:, integrals, integrals] = np.eye(len(self.integrands))
        result[:, integrals.stop :, whole:] = np.eye(whole - integrals.stop, inputs)
        return result


class Terms:
    """u = bias + on_targets [r; d] − on_observables z − on_integrals s − on_previous previous."""

    def __init__(self, law: StateFeedback, gain: np.ndarray) -> None:
        size, inputs = int(law.moving.sum()), len(gain)
        moving, self.on_integrals, previous = np.hsplit(gain, [size, size + len(law.integrands)])
        self.on_previous = previous if previous.size else np.zeros((inputs, inputs))
        holding = np.hstack([moving, np.eye(inputs) + self.on_previous])
        self.on_targets = holding @ law.slope
        self.on_observables = np.zeros((inputs, len(law.moving)))
        self.on_observables[:, law.moving] = moving
        constant = np.flatnonzero(law.constant)[:1]
        self.on_observables[:, constant] = -(holding @ law.base)[:, None]
        self.bias = np.zeros(inputs) if len(constant) else holding @ law.base


class GainRealiser:
    """Writes the law on the model's window s, with z ≈ z₀ + T (s − s₀) about an equilibrium.

    That is exact for the observables that are linear. Those in ``told`` come in as further
    readings. The state is the integrals, the part of the window that only moves along, the last
    input, the forecast of the part that a step computes, and an offset of that forecast.
    """

    def __init__(
        self, law: StateFeedback, model: KoopmanModel, actuators: Actuators, told: np.ndarray
    ) -> None:
        self.law, self.model, self.actuators, self.told = law, model, actuators, told
        outputs, inputs = operating_point(model)
        z, self.inputs = law.equilibrium(np.append(outputs, inputs[~actuators.chosen]))
        self.outputs = model.output_matrix @ z + model.output_offset
        self.window = Estimator(model).update(self.outputs, self.inputs)
        lifting, self.dynamics = model.lifting, Dynamics.of(model)
        self.z = lifting.of_windows(self.window[None])[0]
        self.step = self.dynamics.rows(plant(model)[None])[0]
        offsets = 0 if lifting.linear or lifting.observer else lifting.fresh
        self.sizes = (
            len(law.integrands),
            lifting.window - lifting.fresh,
            model.n_inputs,
            len(self.step),
            offsets,
        )

    def state(self, window: np.ndarray, previous: np.ndarray) -> np.ndarray:
        """With empty integrals, where the window and the last input are known."""
        lifting = self.model.lifting
        fresh, held = np.split(window - self.window, [lifting.fresh])
        forecast = fresh if lifting.observer else np.zeros(self.sizes[3])
        rest = held, previous - self.inputs, forecast, np.zeros(self.sizes[4])
        return np.concatenate([np.zeros(self.sizes[0]), *rest])

    def realisation(self) -> Realisation:
        law, model, lifting, chosen = (
            self.law,
            self.model,
            self.model.lifting,
            self.actuators.chosen,
        )
        v = Signals(model.n_states, chosen, *self.sizes, told=len(self.told))
        _, held, last, expected, offset = v.states
        terms, slope, u = Terms(law, law.gain), slopes(model), v.all_inputs(v.previous)
        basis = model.reduction.basis if model.reduction else None
        y = v.outputs if basis is None else times(basis.T, v.outputs)

        # The next forecast, from the window without its fresh part, and that part's own matrix.
        on_window = self.step[:, : lifting.size] @ slope
        on_fresh, on_held = np.hsplit(on_window, [lifting.fresh])
        centre = self.z if self.dynamics.linear else self.window[: lifting.fresh]
        drift = self.step @ np.append(self.z, self.inputs) - centre
        if not (self.dynamics.linear or lifting.observer):
            drift += lifting.offset
        pushed = v.constant(drift) + times(self.step[:, lifting.size :], u)
        resting = stacked(*[y] * lifting.lags, *[u] * lifting.stored, v.zeros(0))
        first, learnt = v.zeros(self.sizes[3]), v.zeros(self.sizes[4])
        if observer := lifting.observer:
            seen_fresh, seen_held = np.hsplit(lifting.decoder @ slope, [lifting.fresh])
            bias = v.constant(self._misread())
            reading = times(seen_fresh, expected) + times(seen_held, held) + bias
            fresh = expected + times(observer.correction, y - reading)
            after = times(on_fresh, expected) + times(observer.gain, y - reading)
            settling = np.linalg.pinv(np.eye(lifting.fresh) - on_fresh + observer.gain @ seen_fresh)
            steady = times(observer.gain, y - bias - times(seen_held, resting))
            first = times(settling, steady + times(on_held, resting) + pushed)
        else:
            fresh, after, reading = y, times(on_fresh, y), expected
            if self.dynamics.linear:
                reading = times(lifting.decoder, expected) + v.constant(self._misread())
            elif self.sizes[4]:
                learnt = _BIAS_RATE * (y - expected)
                after = after + offset + learnt

        window = stacked(fresh, held)
        integrate = times(law.integrands, v.outputs - v.reference)
        pushing = terms.on_integrals[chosen]
        return Realisation(
            advance=stacked(
                integrate,
                stacked(window, u)[lifting.shifts] - held,
                u - last,
                after + times(on_held, held) + pushed - expected,
                learnt,
            ),
            forecast=stacked(
                reading if basis is None else times(basis, reading), v.told, v.disturbances
            ),
            output=stacked(self._asked(v, terms, slope, window)[chosen]),
            rest=stacked(self._holding(v)[chosen]),
            start=stacked(
                times(-np.linalg.pinv(pushing), v.excess), resting, u, first, v.zeros(self.sizes[4])
            ),
            push=stacked(times(-pushing, integrate) if len(law.integrands) else v.zeros(0)),
            guard=v.zeros(0),
            guard_bounds=np.empty((0, 2)),
            integrals=len(law.integrands),
            outputs=model.n_states,
            told=len(self.told),
            centre=np.concatenate([self.outputs, self.z[self.told], self.inputs[~chosen]]),
            channels=np.column_stack([self.inputs[chosen], self.actuators.bounds]),
        )

    def _misread(self) -> np.ndarray:
        """What z₀ reads as, less the equilibrium's outputs."""
        lifting, reduction = self.model.lifting, self.model.reduction
        outputs = reduction.encode(self.outputs) if reduction else self.outputs
        return lifting.decoder @ self.z + lifting.offset - outputs

    @property
    def _targets(self) -> np.ndarray:
        return np.append(self.outputs, self.inputs[~self.actuators.chosen])

    def _holding(self, v: Signals) -> Rows:
        base, slope = (part[-len(self.inputs) :] for part in (self.law.base, self.law.slope))
        level = v.constant(base + slope @ self._targets - self.inputs)
        return level + times(slope, stacked(v.outputs, v.disturbances))

    def _asked(self, v: Signals, terms: Terms, slope: np.ndarray, window: Rows) -> Rows:
        gain, known = terms.on_observables, np.ones(len(self.z), dtype=bool)
        known[self.told] = False
        level = terms.bias + terms.on_targets @ self._targets - gain @ self.z
        return (
            v.constant(level - terms.on_previous @ self.inputs - self.inputs)
            + times(terms.on_targets, stacked(v.reference, v.disturbances))
            - times(gain[:, known] @ slope[known], window)
            - times(gain[:, self.told], v.told)
            - times(terms.on_integrals, v.states[0])
            - times(terms.on_previous, v.states[2])
        )
