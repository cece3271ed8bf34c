"""Kernels on operators and on trajectories, and the distance that each induces."""

from .kernel import Kernel, OperatorKernel
from .koopman import KoopmanKernel
from .trace import TraceKernel
from .trajectory import TrajectoryKernel

__all__ = ["Kernel", "KoopmanKernel", "OperatorKernel", "TraceKernel", "TrajectoryKernel"]
