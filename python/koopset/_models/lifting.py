"""The coordinates of a model: from recent states to observables z, and from z back to the state."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .. import _checks as check
from .._records import storable
from .stages import Function, Products, Projection, Shift, Stage

Instruction = tuple[int, int, float]


@storable("lifting")
@dataclass(frozen=True, eq=False)
class Lifting:
    """A pipeline of stages. The state is ``decoder @ z + offset``.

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

    @property
    def functions(self) -> list[Function]:
        return [part for part in (*self.stages, self.forcing) if isinstance(part, Function)]

    @property
    def reduces(self) -> bool:
        """Whether z is a projection of the state or its window, and so evolves only linearly."""
        return [type(stage) for stage in self.stages] in ([Projection], [Shift, Projection])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """(states, time, ...) to (size, time − delays, ...)."""
        with np.errstate(over="ignore", invalid="ignore"):
            for stage in self.stages:
                x = stage(x)
        return np.concatenate([x, x[:1] ** 0]) if self.constant else x

    def of_windows(self, windows: np.ndarray) -> np.ndarray:
        """(runs, window) to (runs, size), where a window holds its newest state first."""
        series = windows.reshape(len(windows), self.delays + 1, self.states)[:, ::-1]
        return self(series.T)[:, 0].T

    @cached_property
    def program(self) -> tuple[list[Instruction], np.ndarray] | None:
        """Polynomials and delays as instructions for the core, and the row of each observable."""
        traceable = all(isinstance(stage, Shift | Products) for stage in self.stages)
        if self.forcing or self.offset.any() or not traceable:
            return None
        window = self.states * (self.delays + 1)
        instructions: list[Instruction] = []
        rows = np.array([[_Traced(row, window, instructions) for row in range(window)]])
        observables = np.array([traced.row for traced in self.of_windows(rows)[0]])
        return instructions, observables


@dataclass(eq=False)
class _Traced:
    """A value in a program. Arithmetic on it records ``row[left] * row[right] + shift``."""

    row: int
    one: int  # the row that holds 1; results follow it
    instructions: list[Instruction]

    def _record(self, right: int, shift: float) -> "_Traced":
        self.instructions.append((self.row, right, shift))
        return _Traced(self.one + len(self.instructions), self.one, self.instructions)

    def __mul__(self, other: "_Traced") -> "_Traced":
        return self._record(other.row, 0.0)

    def __sub__(self, center: float) -> "_Traced":
        return self._record(self.one, -float(center))

    def __pow__(self, zero: Any) -> "_Traced":
        return _Traced(self.one, self.one, self.instructions)
