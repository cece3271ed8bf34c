"""The fitted steps of a lifting. Each maps an array (channels, time, ...) to another.

Those that act on one time ``compile`` themselves: given the places of their channels in a program,
they write their instructions and return the places of their results.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.records import storable
from .program import Kind, Program

MAX_DEGREE = 64


class Formula(ABC):
    """A stage that is defined by its instructions alone. The core runs them."""

    @abstractmethod
    def compile(self, program: Program, x: list[int]) -> list[int]: ...

    def __call__(self, x: np.ndarray) -> np.ndarray:
        core, places = _compiled(self, len(x))
        return core.evaluate(x.reshape(len(x), -1), places).reshape(len(places), *x.shape[1:])


@lru_cache(maxsize=32)  # outside the stage, which could not be pickled with the core's object
def _compiled(stage: Formula, channels: int) -> tuple[Any, np.ndarray]:
    program = Program(channels)
    places = stage.compile(program, list(range(channels)))
    return program.core(), np.array(places)


@storable("shift")
@dataclass(frozen=True, eq=False)
class Shift:
    """Stacks the present and the last ``count`` samples, newest first."""

    count: int

    def __post_init__(self) -> None:
        check.integer(self.count, "delays", 0, check.MAX_SIZE)

    def width(self, channels: int) -> int:
        return channels * (self.count + 1)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [x[:, self.count - lag : x.shape[1] - lag] for lag in range(self.count + 1)]
        )


@storable("stored_inputs")
@dataclass(frozen=True, eq=False)
class StoredInputs:
    """Appends the ``count`` latest inputs, newest first. No `Shift` may follow it."""

    count: int
    inputs: int

    def __post_init__(self) -> None:
        check.integer(self.count, "the number of stored inputs", 1, check.MAX_SIZE)
        check.integer(self.inputs, "the number of inputs", 1, check.MAX_SIZE)

    def width(self, channels: int) -> int:
        return channels + self.count * self.inputs


@storable("ramps")
@dataclass(frozen=True, eq=False)
class Ramps(Formula):
    """Appends (x[source] − x[baseline] − center) · scale, clipped to [lower, upper], for each."""

    sources: np.ndarray
    centers: np.ndarray
    scales: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    baselines: np.ndarray | None = None  # negative for a ramp without one

    def width(self, channels: int) -> int:
        return channels + len(self.sources)

    def compile(self, program: Program, x: list[int]) -> list[int]:
        baselines = np.full(len(self.sources), -1) if self.baselines is None else self.baselines
        parts = self.sources, baselines, self.centers, self.scales, self.lower, self.upper
        ramps = []
        for j, k, center, scale, low, high in zip(*parts, strict=True):
            signal = program.sum([x[j], x[k]], [1, 0 if k < 0 else -1], -center)
            ramps.append(program.product(signal, program.sum([], [], scale), 0, low, high))
        return x + ramps


@storable("products")
@dataclass(frozen=True, eq=False)
class Products(Formula):
    """Monomials of x − center, except that one of degree 1 is the channel itself."""

    exponents: np.ndarray  # (monomials, channels)
    center: np.ndarray

    def __post_init__(self) -> None:
        check.integer(self.exponents.min(), "an exponent", 0)
        degree = self.exponents.sum(axis=1, dtype=float).max()  # which cannot wrap around
        check.integer(int(degree), "a monomial's degree", 0, MAX_DEGREE)

    def width(self, channels: int) -> int:
        return len(self.exponents)

    def compile(self, program: Program, x: list[int]) -> list[int]:
        """Each monomial is a shorter one times a channel, and none is computed twice."""
        centred = [program.sum([j], [1], -c) for j, c in zip(x, self.center, strict=True)]

        @cache
        def product(*factors: int) -> int:
            if len(factors) < 2:
                return centred[factors[0]] if factors else program.one
            return program.product(product(*factors[:-1]), centred[factors[-1]])

        monomials = [np.repeat(np.arange(len(x)), row).tolist() for row in self.exponents]
        return [x[factors[0]] if len(factors) == 1 else product(*factors) for factors in monomials]


@storable("bumps")
@dataclass(frozen=True, eq=False)
class Bumps(Formula):
    """Appends exp(−½ |(x − center) / widths|²) for each center."""

    centers: np.ndarray  # (bumps, channels)
    widths: np.ndarray  # (channels,)

    def width(self, channels: int) -> int:
        return channels + len(self.centers)

    def compile(self, program: Program, x: list[int]) -> list[int]:
        def bump(center: np.ndarray) -> int:
            gaps = [program.sum([j], [1], -c) for j, c in zip(x, center, strict=True)]
            squares = [program.product(gap, gap) for gap in gaps]
            return program.sum(squares, -0.5 / self.widths**2, 0, Kind.EXP)

        return x + [bump(center) for center in self.centers]


@storable("waves")
@dataclass(frozen=True, eq=False)
class Waves(Formula):
    """Appends cos(frequency · x + phase) for each frequency."""

    frequencies: np.ndarray  # (waves, channels)
    phases: np.ndarray

    def width(self, channels: int) -> int:
        return channels + len(self.phases)

    def compile(self, program: Program, x: list[int]) -> list[int]:
        waves = zip(self.frequencies, self.phases, strict=True)
        return x + [program.sum(x, frequency, phase, Kind.COS) for frequency, phase in waves]


@storable("tanh_units")
@dataclass(frozen=True, eq=False)
class Units(Formula):
    """Appends the saturating unit tanh(weight · x + bias) for each weight."""

    weights: np.ndarray  # (units, channels)
    biases: np.ndarray

    def width(self, channels: int) -> int:
        return channels + len(self.biases)

    def compile(self, program: Program, x: list[int]) -> list[int]:
        units = zip(self.weights, self.biases, strict=True)
        return x + [program.sum(x, weight, bias, Kind.TANH) for weight, bias in units]


@storable("projection")
@dataclass(frozen=True, eq=False)
class Projection:
    """Reduced coordinates: matrix x. The matrix of a field is large, so NumPy applies it."""

    matrix: np.ndarray

    def width(self, channels: int) -> int:
        return len(self.matrix)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.tensordot(self.matrix, x, 1)

    def compile(self, program: Program, x: list[int]) -> list[int]:
        return [program.sum(x, row) for row in self.matrix]


def call_on_rows(function: Any, rows: np.ndarray) -> np.ndarray:
    """Run a user's callable or fitted transformer, and check what comes back."""
    call = getattr(function, "transform", function)
    values = check.real_array(call(rows.copy()), "the observables' result", finite=False)
    if values.ndim not in (1, 2) or len(values) != len(rows):
        raise ValueError(
            f"the observables returned shape {values.shape} for states of shape {rows.shape}; "
            "they get one state a row, and must return one row for each"
        )
    return values.reshape(len(rows), -1)


@storable("function")
@dataclass(frozen=True, eq=False)
class Function:
    """Code from outside. A file holds its ``sample`` and ``probe``, to know it again by."""

    function: Callable[[np.ndarray], Any] | None
    columns: np.ndarray  # which of its results are used
    keeps_input: bool
    sample: np.ndarray  # the rows that it was fitted or tried on
    probe: np.ndarray  # its results on the first of them

    def width(self, channels: int) -> int:
        return channels * self.keeps_input + len(self.columns)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        values = call_on_rows(self.function, x.reshape(len(x), -1).T)
        if values.shape[1] != self.probe.shape[1]:
            raise ValueError(
                f"the observables returned {values.shape[1]} columns, but {self.probe.shape[1]} "
                "before; their number must not change"
            )
        fresh = values.T[self.columns].reshape(len(self.columns), *x.shape[1:])
        return np.concatenate([x, fresh]) if self.keeps_input else fresh


Map = Shift | Ramps | Products | Bumps | Waves | Units | Projection | Function
Stage = Map | StoredInputs
