# Every variant of the core has this interface. A point is a flat array, and a stack has one a row.
from collections.abc import Callable, Sequence
from typing import Any

from numpy import ndarray

compiler: str
eigen: str
openmp: bool

_Draws = tuple[ndarray, ndarray, list[dict[str, float]]]

class Kernel:
    def similarities(self, stack: ndarray, threads: int, /) -> ndarray: ...
    def distances(self, stack: ndarray, threads: int, /) -> ndarray: ...
    def gradients(self, stack: ndarray, threads: int, /) -> tuple[ndarray, ndarray]: ...

class Shape: ...
class Constraint: ...

class Problem:
    def __init__(
        self, kernel: Kernel, shape: Shape, walls: Sequence[Constraint], seed: int, /
    ) -> None: ...
    def prerun(self, count: int, step_size: float, /) -> ndarray: ...
    def calibrated(
        self,
        distances: ndarray,
        width: float,
        warmup: int,
        target_acceptance: float,
        max_leapfrog: int,
        thinning: int,
        numbers: ndarray,
        count: int,
        threads: int,
        progress: Callable[[int], object],
        /,
    ) -> _Draws: ...
    def plain(
        self,
        starts: ndarray,
        range: float,
        values: ndarray,
        slopes: ndarray,
        step_size: float,
        n_leapfrog: int,
        numbers: ndarray,
        count: int,
        threads: int,
        progress: Callable[[int], object],
        /,
    ) -> _Draws: ...

class Lifting:
    def rollout(
        self,
        models: ndarray,
        starts: ndarray,
        inputs: ndarray,
        noise: ndarray,
        noise_offsets: ndarray,
        limits: ndarray,
        first_kept: int,
        stride: int,
        outputs: int,
        threads: int,
        /,
    ) -> ndarray: ...

def koopman_kernel(
    nominal: ndarray,
    order: int,
    horizon: int,
    discount: float,
    initial: ndarray,
    readout: ndarray,
    whitens: bool,
    /,
) -> Kernel: ...
def trace_kernel(nominal: ndarray, /) -> Kernel: ...
def trajectory_kernel(
    nominal: ndarray,
    series: int,
    length: int,
    spacing: int,
    states: int,
    order: int,
    feature: int,
    bandwidth: float,
    degree: int,
    /,
) -> Kernel: ...
def sparse_shape(matrix: Any, /) -> Shape: ...
def kronecker_shape(left: ndarray, right: ndarray, /) -> Shape: ...
def triangular_shape(factor: ndarray, entries: ndarray, /) -> Shape: ...
def gramian_factors(
    kernel: Kernel, rows: ndarray, columns: ndarray, diagonal: bool, /
) -> tuple[ndarray, ndarray]: ...
def metric_factor(kernel: Kernel, base: Shape, entries: ndarray, threads: int, /) -> ndarray: ...
def spectral_band(
    lower: float, upper: float, size: int, block: ndarray, balance: ndarray, /
) -> Constraint: ...
def distance_band(lower: float, upper: float, kernel: Kernel, /) -> Constraint: ...
def python_constraint(
    lower: float,
    upper: float,
    value: Callable[[ndarray], float],
    gradient: Callable[[ndarray], ndarray],
    /,
) -> Constraint: ...
def program_lifting(
    window: int, instructions: Sequence[tuple[int, int, float]], observables: ndarray, /
) -> Lifting: ...
def python_lifting(
    window: int, count: int, function: Callable[[ndarray, int], ndarray], /
) -> Lifting: ...
