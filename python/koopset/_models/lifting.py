"""The coordinates of a model: from recent states to observables z, and from z back to the state."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.records import storable
from .program import Program
from .stages import Function, Products, Projection, Shift, Stage, StoredInputs

_ONE, _MIXED, _BENT = -1, -2, -3  # in place of a source: 1, a linear and a nonlinear function
Labeller = Callable[[Any, list[int]], list[int]]


class Role(IntEnum):
    """What an observable is."""

    MEASURED = 0  # the present state, or a coordinate that it is read from
    DELAYED = 1  # an earlier state
    INPUT = 2  # a stored input
    HIDDEN = 3  # an estimated state
    DRIFT = 4  # an estimated disturbance, which no input reaches
    NONLINEAR = 5  # any other function of the window, outside code's results included
    CONSTANT = 6


@storable("observer")
@dataclass(frozen=True, eq=False)
class Observer:
    """How a hidden state x is estimated, where x⁺ = f(x, u) + gain e and y = h(x, u) + e."""

    gain: np.ndarray  # (order, outputs)
    correction: np.ndarray  # the same shape: a forecast from x + correction e needs no e
    noise_root: np.ndarray  # a factor of the covariance of e
    mean: np.ndarray  # of x, before any reading
    prior_root: np.ndarray  # a factor of its covariance then
    delays: int  # past readings that are enough to estimate x from
    drifts: int = 0  # the last entries of x, which are disturbances


@storable("lifting")
@dataclass(frozen=True, eq=False)
class Lifting:
    """A pipeline of stages. The state is ``decoder @ z + offset``.

    A window is what a lifting reads: the last ``delays + 1`` states and then the ``stored`` latest
    inputs, each newest first. B multiplies the input that follows those, which is the present one,
    or with ``feedthrough`` the next. With an ``observer``, the window starts with its estimate of a
    hidden state in place of the last states, and z starts with the window.

    A model whose B acts on lifted inputs has a ``forcing``. Its window stores an input for each
    lag, and the forcing maps [states, present input, stored inputs] to what B multiplies.
    """

    states: int
    stages: tuple[Stage, ...]
    constant: bool  # a last observable that is always 1
    decoder: np.ndarray
    offset: np.ndarray
    forcing: Function | None = None
    inputs: int = 0
    feedthrough: bool = False
    leading_inputs: int = 0  # rows of history that ``inputs`` may begin with, as in pykoop
    observer: Observer | None = None

    def __post_init__(self) -> None:
        width = self.fresh
        for stage in self.stages:
            width = stage.width(width)
            if not (self.reduces and isinstance(stage, Shift)):  # a field's window may be long
                check.operator_size(width, "the lifted state")
        shape = (self.states, width + self.constant)
        if self.decoder.shape != shape or self.offset.shape != shape[:1]:
            raise ValueError(f"the decoder has shape {self.decoder.shape}, not {shape}")

    @classmethod
    def identity(cls, states: int) -> "Lifting":
        return cls(states, (), False, np.eye(states), np.zeros(states))

    @property
    def size(self) -> int:
        return self.decoder.shape[1]

    @property
    def fresh(self) -> int:
        """How many entries of the window a step computes. It only moves the others along."""
        return len(self.observer.mean) if self.observer else self.states

    @cached_property
    def lags(self) -> int:
        """How many older samples of the fresh entries the window holds."""
        return sum(stage.count for stage in self.stages if isinstance(stage, Shift))

    @cached_property
    def stored(self) -> int:
        """How many samples of the inputs the window holds."""
        counts = (stage.count for stage in self.stages if isinstance(stage, StoredInputs))
        return self.lags if self.forcing else sum(counts)

    @cached_property
    def first_input(self) -> int:
        """Where the stored inputs begin in the window."""
        return self.fresh * (self.lags + 1)

    @property
    def window(self) -> int:
        return self.first_input + self.stored * self.inputs

    @property
    def delays(self) -> int:
        return self.observer.delays if self.observer else self.lags

    @property
    def fewest_rows(self) -> int:
        """The shortest history that a forecast can start from."""
        enough = self.delays + 1
        return min(math.ceil(self.fresh / self.states), enough) if self.observer else enough

    def applied(self, delays: int) -> int:
        """How many inputs lead up to the present state, if it comes with so many delays."""
        return self.stored + (delays if self.observer else 0)

    def past(self, delays: int) -> int:
        """How many of those come before the present."""
        return self.applied(delays) - self.feedthrough

    @property
    def input_delays(self) -> int:
        return self.past(self.delays) if self.inputs else 0

    @property
    def history(self) -> int:
        """The rows of a log that come before the first that can be lifted."""
        return max(self.delays, self.input_delays)

    @property
    def functions(self) -> list[Function]:
        return [part for part in (*self.stages, self.forcing) if isinstance(part, Function)]

    @property
    def reduces(self) -> bool:
        """Whether z is a projection of the state or its window, and so evolves only linearly."""
        return [type(stage) for stage in self.stages] in ([Projection], [Shift, Projection])

    def __call__(
        self, x: np.ndarray, stored: Any = None, label: Labeller | None = None, one: int = 1
    ) -> np.ndarray:
        """(fresh, time, ...) to (size, time − lags, ...), the layout of ``stored`` too.

        The entries may be labels in place of numbers. ``label`` then gives those after a stage, and
        ``one`` is that of the constant.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            for stage in self.stages:
                if isinstance(stage, StoredInputs):
                    x = np.concatenate([x, stored])
                elif label is None or isinstance(stage, Shift):
                    x = stage(x)
                else:
                    x = np.array([[label(stage, now) for now in x[..., 0].T.tolist()]]).T
        return np.concatenate([x, np.full_like(x[:1], one)]) if self.constant else x

    def of_windows(self, windows: np.ndarray, *labels: Any) -> np.ndarray:
        """(runs, window) to (runs, size). ``labels`` are the last arguments of a call."""
        series = windows[:, : self.first_input].reshape(len(windows), self.lags + 1, self.fresh)
        return self(series[:, ::-1].T, windows.T[self.first_input :, None], *labels)[:, 0].T

    def of_series(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """(size, time − history), from the states and inputs of a run, with time along columns."""
        stored = None
        if self.stored:
            first, end = self.history - self.input_delays, x.shape[1] - 1 + self.feedthrough
            stored = Shift(self.stored - 1)(u[:, first:end])
        return self(x[:, self.history - self.delays :], stored)

    def read(self, z: np.ndarray) -> np.ndarray:
        """The state that some observables, (..., size), stand for."""
        return z @ self.decoder.T + self.offset

    def regressors(self, windows: np.ndarray, u: np.ndarray) -> np.ndarray:
        """What [K B] multiplies, a row for each window and the input that follows it."""
        if self.forcing:
            states, stored = np.hsplit(windows, [self.first_input])
            u = self.forcing(np.hstack([states, u, stored]).T).T
        return np.hstack([self.of_windows(windows), u])

    def compile(self, program: Program, window: np.ndarray) -> list[int]:
        """Writes z as a function of the program's values ``window``, and gives its places."""
        places = self.of_windows(window[None], lambda s, x: s.compile(program, x), program.one)
        return places[0].tolist()

    @cached_property
    def program(self) -> tuple[Program, list[int]] | None:
        """The program of the window and the place of each observable, or None for outside code."""
        if self.functions:
            return None
        program = Program(self.window)
        return program, self.compile(program, np.arange(self.window))

    def formulas(self, states: Sequence[str], inputs: Sequence[str]) -> list[str]:
        """Each observable in those channels' names, such as "pos[t-1]", or else z0, z1, …."""
        if self.program is None:
            return [f"z{k}" for k in range(self.size)]

        def lagged(names: Sequence[str], lags: range) -> list[str]:
            return [f"{name}[t-{lag}]" if lag else f"{name}[t]" for lag in lags for name in names]

        newest = int(not self.feedthrough)
        names = lagged(states, range(self.lags + 1))
        if self.observer:
            names = [f"z{k}" for k in range(self.fresh)]
        program, places = self.program
        texts = program.formulas(names + lagged(inputs, range(newest, newest + self.stored)))
        return [texts[place] for place in places]

    @cached_property
    def sources(self) -> np.ndarray:
        """The entry of the window that each observable is, and negative for the others."""
        return self.of_windows(np.arange(self.window)[None], _sources_after, _ONE)[0]

    @cached_property
    def roles(self) -> np.ndarray:
        """A `Role` for each observable."""
        sources = self.sources
        roles = np.where(sources == _BENT, Role.NONLINEAR, Role.DELAYED)
        roles[sources >= self.first_input] = Role.INPUT
        if self.observer:
            roles[: self.fresh] = Role.HIDDEN
            roles[self.fresh - self.observer.drifts : self.fresh] = Role.DRIFT
        else:
            roles[self.decoder.any(axis=0) | (sources == _MIXED)] = Role.MEASURED
        roles[sources == _ONE] = Role.CONSTANT
        return roles

    @property
    def linear(self) -> bool:
        """Whether z is an affine function of the window, so that lifting anew changes nothing."""
        return not (self.forcing or (self.sources == _BENT).any())

    @cached_property
    def shifts(self) -> np.ndarray:
        """The entry of [window; u] that each entry after the fresh ones takes at a step."""
        places, first = np.arange(self.window + self.inputs), self.first_input
        inputs = np.roll(places[first:], self.inputs)  # u comes first, and the oldest drops out
        return np.r_[places[: first - self.fresh], inputs[: self.window - first]]

    @cached_property
    def copies(self) -> dict[int, int]:
        """The plain delays and the constant, each with the entry of [z; u] that it repeats."""
        if self.forcing:
            return {}
        sources = self.sources.tolist()
        place = {source: k for k, source in enumerate(sources)}
        place |= {self.window + j: self.size + j for j in range(self.inputs)}
        before = dict(enumerate(self.shifts.tolist(), self.fresh)) | {_ONE: _ONE}
        return {k: place[before[s]] for k, s in enumerate(sources) if before.get(s) in place}


def _sources_after(stage: Stage, sources: list[int]) -> list[int]:
    match stage:
        case Products(exponents):
            degrees, own = exponents.sum(axis=1), np.take(sources, exponents.argmax(axis=1))
            return np.select([degrees == 0, degrees == 1], [_ONE, own], _BENT).tolist()
        case Projection(matrix):
            return [_BENT if _BENT in sources else _MIXED] * len(matrix)
        case Function(_, columns, keeps_input, _, probe):
            results = np.where((probe[:, columns] == 1).all(axis=0), _ONE, _BENT).tolist()
            return sources + results if keeps_input else results
    return sources + [_BENT] * (stage.width(len(sources)) - len(sources))
