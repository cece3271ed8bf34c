"""Families of linear plants whose physical parameters vary from unit to unit.

The designs' settings were chosen on `TUNING`. `HELD_OUT` and `PROCESSES` report on them.

    family = HELD_OUT[0].in_units(random)   # each state and input in a unit of its own
    family.nominal, family.cost             # a bare KoopmanModel, and a Cost
    family.draw(200, random)                # other units, as KoopmanModels
    family.log(unit, random)                # states and inputs, for ks.edmd
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

import koopset as ks

Vary = Callable[[ArrayLike], np.ndarray]  # from a parameter's nominal value to one unit's
Physics = Callable[[Vary], tuple[np.ndarray, np.ndarray]]  # A and B in continuous time
GRAVITY = 9.81


@dataclass(frozen=True, eq=False)
class Family:
    """Each parameter of ``physics`` is off by up to the share ``spread``, uniformly."""

    name: str
    physics: Physics
    dt: float
    spread: float
    weights: dict[int, float]  # on the states that count
    effort: float  # the weight on each input
    units: np.ndarray | None = None  # what each state and then each input is multiplied by

    def in_units(self, random: np.random.Generator, decades: float = 2) -> "Family":
        """The same plants and cost, with every channel rescaled by up to 10^±decades."""
        count = sum(self.nominal.input_matrix.shape)
        return replace(self, units=10 ** random.uniform(-decades, decades, count))

    @property
    def nominal(self) -> ks.KoopmanModel:
        return self._sampled(np.asarray)

    @property
    def cost(self) -> ks.control.Cost:
        states, inputs = self._scales(*self.nominal.input_matrix.shape)
        weights = np.array([self.weights.get(k, 0) for k in range(len(states))])
        return ks.control.Cost(state=weights / states**2, input=self.effort / inputs**2)

    @property
    def initial(self) -> np.ndarray:
        """The covariance of a start: the identity, in the physics' own units."""
        return np.diag(self._scales(*self.nominal.input_matrix.shape)[0] ** 2)

    def draw(self, count: int, random: np.random.Generator) -> list[ks.KoopmanModel]:
        def vary(value: ArrayLike) -> np.ndarray:
            return value * random.uniform(1 - self.spread, 1 + self.spread, np.shape(value))

        return [self._sampled(vary) for _ in range(count)]

    def log(
        self, unit: ks.KoopmanModel, random: np.random.Generator, runs: int = 40, steps: int = 20
    ) -> tuple[np.ndarray, np.ndarray]:
        """Noise-free runs from random starts under random inputs. Short ones suit any plant."""
        states, inputs = self._scales(*unit.input_matrix.shape)
        u = random.standard_normal((runs, steps, len(inputs))) * inputs
        x = [random.standard_normal((runs, len(states))) * states]
        for t in range(steps):
            x.append(x[-1] @ unit.operator.T + u[:, t] @ unit.input_matrix.T)
        return np.stack(x, axis=1), u

    def _scales(self, states: int, inputs: int) -> list[np.ndarray]:
        return np.split(np.ones(states + inputs) if self.units is None else self.units, [states])

    def _sampled(self, vary: Vary) -> ks.KoopmanModel:
        a, b = self.physics(vary)
        states, inputs = self._scales(*b.shape)
        held = expm(np.pad(np.hstack([a, b]), ((0, len(inputs)), (0, 0))) * self.dt)[: len(a)]
        held *= states[:, None] / np.concatenate([states, inputs])
        return ks.KoopmanModel(held[:, : len(a)], held[:, len(a) :], dt=self.dt)


def _mechanical(
    mass: ArrayLike, damping: ArrayLike, stiffness: ArrayLike, forces: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """M q̈ + D q̇ + S q = F u, with the positions first and then the speeds."""
    n, inverse = len(mass), np.linalg.inv(mass)
    a = np.block([[np.zeros((n, n)), np.eye(n)], [-inverse @ stiffness, -inverse @ damping]])
    return a, np.pad(inverse @ forces, ((n, 0), (0, 0)))


def lagged(physics: Physics, lag: float) -> Physics:
    """The plant behind first-order actuators, whose outputs are its last states."""

    def build(vary: Vary) -> tuple[np.ndarray, np.ndarray]:
        a, b = physics(vary)
        rates = np.diag(1 / vary([lag] * b.shape[1]))
        return np.block([[a, b], [0 * b.T, -rates]]), np.vstack([0 * b, rates])

    return build


def row(
    masses: Sequence[float],
    spring: float = 1,
    damper: float = 0.02,
    wall: bool = True,
    pushed: Sequence[int] = (0,),
) -> Physics:
    """Masses joined by springs and dampers. Without a wall the row is a double integrator."""
    n = len(masses)
    links = (np.eye(n) - np.eye(n, k=-1))[0 if wall else 1 :]

    def build(vary: Vary) -> tuple[np.ndarray, np.ndarray]:
        damping, stiffness = (links.T * vary([k] * len(links)) @ links for k in (damper, spring))
        forces = np.eye(n)[:, pushed] * vary(np.ones(len(pushed)))
        return _mechanical(np.diag(vary(masses)), damping, stiffness, forces)

    return build


def cart(mass: float, bob: float, length: float, upright: bool = True) -> Physics:
    """A pendulum on a cart: a cart-pole if upright, and else a crane."""

    def build(vary: Vary) -> tuple[np.ndarray, np.ndarray]:
        big, m, arm, friction, gain = vary([mass, bob, length, 0.1, 1])
        inertia = [[big + m, m * arm], [m * arm, m * arm**2]]
        stiffness = np.diag([0, m * GRAVITY * arm * (-1 if upright else 1)])
        return _mechanical(inertia, np.diag([friction, 0]), stiffness, [[gain], [0]])

    return build


def ball_and_beam(ball: float, beam: float) -> Physics:
    """A rolling ball on a beam that a torque turns."""

    def build(vary: Vary) -> tuple[np.ndarray, np.ndarray]:
        m, inertia, rolling, friction, gain = vary([ball, beam, 0.4, 0.01, 1])
        stiffness = m * GRAVITY * np.array([[0, 1], [1, 0]])
        mass = np.diag([m * (1 + rolling), inertia])
        return _mechanical(mass, np.diag([0, friction]), stiffness, [[0], [gain]])

    return build


def flexible_arm(vary: Vary) -> tuple[np.ndarray, np.ndarray]:
    """A hub with two bending modes, whose first coordinate is the angle of the tip."""
    speeds, shapes = vary([0, 6, 17]), vary([1, -1.2, 0.8])
    damping = np.diag(2 * vary([0, 0.01, 0.01]) * speeds + vary([0.2, 0, 0]))
    a, b = _mechanical(np.eye(3), damping, np.diag(speeds**2), shapes[:, None])
    tip = np.kron(np.eye(2), [[1, 1, 1], [0, 1, 0], [0, 0, 1]])
    return tip @ a @ np.linalg.inv(tip), tip @ b


def quadrotor(vary: Vary) -> tuple[np.ndarray, np.ndarray]:
    """In a plane, about a hover: side, height and roll under two thrusts."""
    mass, inertia, arm, drag, left, right = vary([1, 0.02, 0.2, 0.1, 1, 1])
    tilt = np.zeros((3, 3))
    tilt[0, 2] = mass * GRAVITY
    forces = [[0, 0], [left, right], [-arm * left, arm * right]]
    return _mechanical(np.diag([mass, mass, inertia]), np.diag([drag, drag, 0]), tilt, forces)


def heated_pipe(vary: Vary) -> tuple[np.ndarray, np.ndarray]:
    """A heater in a tank, whose outflow passes six cells of pipe: nearly a dead time."""
    flow, tank, power = vary([1.2, 25, 2])
    a = flow * (np.eye(7, k=-1) - np.eye(7))
    a[0, 0] = -1 / tank
    return a, np.eye(7, 1) * power / tank


def drum(vary: Vary) -> tuple[np.ndarray, np.ndarray]:
    """A boiler's level, which first falls when cold water comes in, and then integrates it."""
    filling, shrinking, bubbles, valve = vary([0.02, 0.25, 8, 3])
    a = [[0, 1 / bubbles, filling - shrinking / bubbles], [0, -1 / bubbles, shrinking / bubbles]]
    return np.array([*a, [0, 0, -1 / valve]]), np.array([[0], [0], [1 / valve]])


def column(vary: Vary) -> tuple[np.ndarray, np.ndarray]:
    """The two purities of a distillation column, which reflux and steam both move."""
    gains, times = vary([[1.3, -0.9], [0.7, -1.9]]), vary([17, 14])
    return -np.diag(1 / times), gains / times[:, None]


def geared_drive(vary: Vary) -> tuple[np.ndarray, np.ndarray]:
    """A motor that turns a load through a soft shaft."""
    motor, load, shaft, friction, torque = vary([0.01, 0.03, 8, 0.02, 1])
    twist = np.array([[1, -1], [-1, 1]])
    damping = 0.004 * twist + np.diag([friction, 0])
    return _mechanical(np.diag([motor, load]), damping, shaft * twist, [[torque], [0]])


def bearing(vary: Vary) -> tuple[np.ndarray, np.ndarray]:
    """A rotor in a magnetic bearing, which pulls harder the nearer it comes."""
    mass, pull, force = vary([1, 2500, 60])
    return _mechanical([[mass]], np.zeros((1, 1)), [[-pull]], [[force]])


def two_links(vary: Vary) -> tuple[np.ndarray, np.ndarray]:
    """A hanging arm with a motor in each joint."""
    upper, lower, first, second = vary([1, 0.6, 1, 1])
    mass = np.array([[upper + 3 * lower, 1.4 * lower], [1.4 * lower, lower]]) / 4
    stiffness = GRAVITY / 2 * np.array([[upper + 2 * lower, lower], [lower, lower]])
    return _mechanical(mass, np.diag(vary([0.1, 0.05])), stiffness, np.diag([first, second]))


def pitch(vary: Vary) -> tuple[np.ndarray, np.ndarray]:
    """An aircraft's angle of attack, pitch rate and attitude under its elevator."""
    lift, stiffness, damping, elevator = vary([1.2, 5, 1.5, 9])
    a = np.array([[-lift, 1, 0], [-stiffness, -damping, 0], [0, 1, 0]])
    return a, np.array([[0], [elevator], [0]])


_LAGGING_ROW = lagged(row([1, 2, 1], 4, 0.05), 0.3)
TUNING = [
    Family("3 masses", row([1] * 3), 0.2, 0.2, {2: 1}, 0.01),
    Family("3 masses, slow samples", row([1] * 3), 0.6, 0.3, {2: 1}, 0.03),
    Family("3 masses, free", row([1] * 3, wall=False), 0.1, 0.3, {2: 1}, 0.01),
    Family("3 masses, lag", _LAGGING_ROW, 0.1, 0.3, {2: 1}, 0.001),
    Family("4 masses", row([1] * 4), 0.3, 0.2, {3: 1}, 0.03),
    Family("4 masses, fast samples", row([1] * 4), 0.03, 0.25, {3: 1}, 0.03),
    Family("5 masses", row([1] * 5, damper=0.05), 0.25, 0.2, {4: 1}, 0.01),
    Family("5 masses, 2 inputs", row([1] * 5, pushed=(0, 1)), 0.4, 0.2, {4: 1}, 0.03),
    Family("cart-pole, lag", lagged(cart(1, 0.3, 0.5), 0.1), 0.02, 0.4, {0: 1, 1: 1}, 0.01),
    Family("ball and beam, lag", lagged(ball_and_beam(0.1, 0.05), 0.1), 0.03, 0.4, {0: 1}, 0.1),
]
_TALL_POLE = lagged(cart(2, 0.5, 1), 0.2)
_HEAVY_BALL = lagged(ball_and_beam(0.25, 0.2), 0.2)
HELD_OUT = [
    Family("3 unequal masses", row([2, 1, 0.5], 3, 0.03), 0.15, 0.35, {2: 1}, 0.001),
    Family("3 stiff masses", row([0.5] * 3, 40, 0.1), 0.04, 0.3, {2: 1}, 1e-5),
    Family("4 masses, free", row([1] * 4, 2, wall=False), 0.2, 0.3, {3: 1}, 0.01),
    Family("4 masses, lag", lagged(row([1] * 4, 1, 0.04), 0.5), 0.5, 0.25, {3: 1}, 0.02),
    Family("4 masses, 2 inputs", row([1, 2, 2, 1], pushed=(0, 1)), 0.3, 0.4, {3: 1}, 0.002),
    Family("5 tapered masses", row([3, 2.5, 2, 1.5, 1], 4), 0.1, 0.25, {4: 1}, 0.002),
    Family("5 masses, slow samples", row([1] * 5, damper=0.03), 0.6, 0.2, {4: 1}, 0.05),
    Family("tall cart-pole, lag", _TALL_POLE, 0.05, 0.3, {0: 10, 1: 1}, 0.01),
    Family("heavy ball and beam, lag", _HEAVY_BALL, 0.05, 0.25, {0: 1, 1: 0.1}, 0.03),
    Family("crane, lag", lagged(cart(1, 2, 2, False), 0.3), 0.1, 0.4, {0: 1, 1: 10}, 1e-4),
    Family("flexible arm", flexible_arm, 0.02, 0.2, {0: 1}, 1e-4),
    Family("quadrotor, lag", lagged(quadrotor, 0.15), 0.05, 0.4, {0: 1, 1: 1}, 0.001),
]
PROCESSES = [
    Family("heated pipe", heated_pipe, 1, 0.3, {6: 1}, 0.003),
    Family("boiler drum", drum, 1, 0.3, {0: 1}, 0.003),
    Family("distillation column", lagged(column, 3), 1, 0.25, {0: 1, 1: 1}, 0.003),
    Family("geared drive, lag", lagged(geared_drive, 0.01), 0.01, 0.3, {1: 1}, 0.01),
    Family("magnetic bearing, lag", lagged(bearing, 0.008), 0.003, 0.25, {0: 1}, 1e-5),
    Family("two links, lag", lagged(two_links, 0.08), 0.04, 0.3, {0: 1, 1: 1}, 0.001),
    Family("aircraft pitch, lag", lagged(pitch, 0.15), 0.05, 0.3, {2: 1}, 0.01),
]
FAMILIES = TUNING + HELD_OUT
