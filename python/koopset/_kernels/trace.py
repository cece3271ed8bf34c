"""The kernel that compares operators by their entries."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._base.records import storable
from .._core import Spec
from .kernel import OperatorKernel


@storable("trace_kernel")
@dataclass(frozen=True)
class TraceKernel(OperatorKernel):
    """The baseline k(A, B) = Tr(AᵀB), which compares entries and ignores behaviour.

    Its distance is the sine of the angle between the two matrices.

    Examples
    --------
    >>> round(ks.TraceKernel().distance(np.diag([1.0, 0.0]), np.eye(2)), 4)
    0.7071
    """

    def core(self, nominal: np.ndarray, free_rows: ArrayLike | None = None) -> Spec:
        return Spec("trace_kernel", nominal=nominal.ravel())

    def failure_hint(self) -> str:
        return "a zero matrix has no direction, and a huge one overflows; use KoopmanKernel"
