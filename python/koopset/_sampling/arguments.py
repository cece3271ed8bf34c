"""The checks that sets of operators and sets of trajectories share."""

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks as check
from .._core import Spec
from .._kernels import Kernel


def as_mask(free: ArrayLike, allowed: list[tuple[int, ...]]) -> np.ndarray:
    mask = check.real_array(free, "free")
    if mask.shape not in allowed or not np.isin(mask, (0, 1)).all():
        found = f"shape {mask.shape}" if mask.shape not in allowed else "other values"
        wanted = " or ".join(map(str, dict.fromkeys(allowed)))
        raise ValueError(f"free must be a boolean mask of shape {wanted}, but it has {found}")
    if not mask.any():
        raise ValueError("free is False everywhere, so nothing may move; free at least one entry")
    return mask.astype(bool)


def measurable(kernel: Kernel, nominal: np.ndarray, free_rows: ArrayLike | None = None) -> Spec:
    """The compiled kernel, once it is clear that the nominal has a direction to compare with."""
    spec = kernel.core(nominal, free_rows)
    if np.isnan(spec.build().distances(nominal.reshape(1, -1), 1)[0]):
        raise ValueError(f"the kernel cannot be evaluated at the nominal: {kernel.failure_hint()}")
    return spec
