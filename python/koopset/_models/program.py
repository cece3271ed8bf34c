"""Writes the straight-line programs that the core runs. cpp/dynamics/program.hpp defines them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from .._core import native


class Kind(IntEnum):
    PRODUCT, SUM, TANH, EXP, COS = range(5)


class Instruction(NamedTuple):
    kind: Kind
    left: int
    right: int
    shift: float
    low: float = -math.inf
    high: float = math.inf


@dataclass
class Program:
    """A value is known by its place: the arguments, then 1, then each instruction's result."""

    arguments: int
    instructions: list[Instruction] = field(default_factory=list)
    addends: list[tuple[int, float]] = field(default_factory=list)

    @property
    def one(self) -> int:
        return self.arguments

    def _append(self, instruction: Instruction) -> int:
        self.instructions.append(instruction)
        return self.one + len(self.instructions)

    def product(
        self,
        left: int,
        right: int,
        shift: float = 0.0,
        low: float = -math.inf,
        high: float = math.inf,
    ) -> int:
        """left · right + shift, clipped to [low, high]."""
        return self._append(Instruction(Kind.PRODUCT, left, right, shift, low, high))

    def sum(
        self,
        values: Iterable[int],
        weights: Iterable[float],
        shift: float = 0.0,
        kind: Kind = Kind.SUM,
    ) -> int:
        """Σ weights · values + shift, or the function of it that ``kind`` names."""
        addends = [(k, w) for k, w in zip(values, weights, strict=True) if w]
        if kind == Kind.SUM and not shift and len(addends) == 1 and addends[0][1] == 1:
            return addends[0][0]
        first = len(self.addends)
        self.addends += addends
        return self._append(Instruction(kind, first, len(self.addends), shift))

    def outside(self, count: int) -> list[int]:
        """The places of the values that Python gives in place of any instructions."""
        return list(range(self.one + 1, self.one + 1 + count))

    def core(self) -> Any:
        tables = np.reshape(self.instructions, (-1, 6)), np.reshape(self.addends, (-1, 2))
        return native.Program(self.arguments, *tables)

    def formulas(self, arguments: Sequence[str]) -> list[str]:
        """Every value as an expression in the arguments' names, which can be a factor as it is."""
        texts = [*arguments, "constant"]
        for kind, left, right, shift, low, high in self.instructions:
            if kind == Kind.PRODUCT:
                parts = [" * ".join(texts[k] for k in (left, right) if k != self.one) or "1"]
            else:
                addends = self.addends[left:right]
                parts = [texts[k] if w == 1 else f"{w} * {texts[k]}" for k, w in addends]
            if shift or not parts:
                parts.append(str(shift))
            text = " + ".join(parts).replace(" + -", " - ")
            if kind > Kind.SUM:
                text = f"{kind.name.lower()}({text})"
            elif math.isfinite(low) or math.isfinite(high):
                text = f"clip({text}, {low}, {high})"
            elif len(parts) > 1:
                text = f"({text})"
            texts.append(text)
        return texts
