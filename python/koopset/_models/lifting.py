"""The coordinates of a model: from recent states to observables z, and from z back to the state."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.records import storable
from .stages import Function, Products, Projection, Ramps, Shift, Stage, StoredInputs

Instruction = tuple[int, int, float, float, float]  # left, right, shift, low, high


@storable("lifting")
@dataclass(frozen=True, eq=False)
class Lifting:
    """A pipeline of stages. The state is ``decoder @ z + offset``.

    A window is what a lifting reads: the last ``delays + 1`` states and then the ``stored`` latest
    inputs, each newest first. B multiplies the input that follows those, which is the present one,
    or with ``feedthrough`` the next.

    A model whose B acts on lifted inputs has a ``forcing``. It maps the window of states and then
    the window of ``inputs`` inputs, both newest first, to what B multiplies.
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

    def __post_init__(self) -> None:
        width = self.states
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

    @cached_property
    def delays(self) -> int:
        return sum(stage.count for stage in self.stages if isinstance(stage, Shift))

    @cached_property
    def stored(self) -> int:
        return sum(stage.count for stage in self.stages if isinstance(stage, StoredInputs))

    @property
    def input_delays(self) -> int:
        return self.delays if self.forcing else self.stored - self.feedthrough

    @property
    def history(self) -> int:
        """The rows of a log that come before the first that can be lifted."""
        return max(self.delays, self.input_delays)

    @property
    def window(self) -> int:
        return self.states * (self.delays + 1) + self.stored * self.inputs

    @property
    def functions(self) -> list[Function]:
        return [part for part in (*self.stages, self.forcing) if isinstance(part, Function)]

    @property
    def reduces(self) -> bool:
        """Whether z is a projection of the state or its window, and so evolves only linearly."""
        return [type(stage) for stage in self.stages] in ([Projection], [Shift, Projection])

    def __call__(self, x: np.ndarray, stored: np.ndarray | None = None) -> np.ndarray:
        """(states, time, ...) to (size, time − delays, ...), the layout of ``stored`` too."""
        with np.errstate(over="ignore", invalid="ignore"):
            for stage in self.stages:
                x = np.concatenate([x, stored]) if isinstance(stage, StoredInputs) else stage(x)
        return np.concatenate([x, x[:1] ** 0]) if self.constant else x

    def of_windows(self, windows: np.ndarray) -> np.ndarray:
        """(runs, window) to (runs, size)."""
        states, stored = np.hsplit(windows, [self.states * (self.delays + 1)])
        series = states.reshape(len(windows), self.delays + 1, self.states)[:, ::-1]
        return self(series.T, stored.T[:, None])[:, 0].T

    def of_series(self, x: np.ndarray, latest: np.ndarray) -> np.ndarray:
        """(size, time − history), from the states and the ``latest`` input at each time."""
        stored = None
        if self.stored:
            stored = Shift(self.stored - 1)(latest[:, self.history - self.stored + 1 :])
        return self(x[:, self.history - self.delays :], stored)

    @cached_property
    def program(self) -> tuple[list[Instruction], np.ndarray] | None:
        """Polynomials and delays as instructions for the core, and the row of each observable."""
        traceable = all(isinstance(s, Shift | StoredInputs | Ramps | Products) for s in self.stages)
        if self.forcing or self.offset.any() or not traceable:
            return None
        instructions: list[Instruction] = []
        rows = np.array([[_Traced(row, self.window, instructions) for row in range(self.window)]])
        observables = np.array([traced.row for traced in self.of_windows(rows)[0]])
        return instructions, observables

    @cached_property
    def copies(self) -> dict[int, int]:
        """The plain delays and the constant, each with the entry of [z; u] that it repeats."""
        if self.program is None:
            return {}
        rows, first_input = self.program[1].tolist(), self.states * (self.delays + 1)
        column = {row: k for k, row in enumerate(rows)}
        found = {}
        for k, row in enumerate(rows):
            if first_input <= row < min(first_input + self.inputs, self.window):
                found[k] = self.size + row - first_input
            elif self.states <= row <= self.window:
                step = (
                    0 if row == self.window else self.states if row < first_input else self.inputs
                )
                if row - step in column:
                    found[k] = column[row - step]
        return found


@dataclass(eq=False)
class _Traced:
    """A value in a program. Arithmetic on it records ``row[left] * row[right] + shift``."""

    row: int
    one: int  # the row that holds 1; results follow it
    instructions: list[Instruction]

    def _record(
        self, right: int, shift: float, low: float = -math.inf, high: float = math.inf
    ) -> "_Traced":
        self.instructions.append((self.row, right, shift, float(low), float(high)))
        return _Traced(self.one + len(self.instructions), self.one, self.instructions)

    def clip(self, low: float, high: float) -> "_Traced":
        return self._record(self.one, 0.0, low, high)

    def __mul__(self, other: "_Traced | float") -> "_Traced":
        factor = other if isinstance(other, _Traced) else (self**0).clip(other, other)
        return self._record(factor.row, 0.0)

    def __sub__(self, center: float) -> "_Traced":
        return self._record(self.one, -float(center))

    def __pow__(self, zero: Any) -> "_Traced":
        return _Traced(self.one, self.one, self.instructions)
