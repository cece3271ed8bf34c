"""Mass matrices, each as a factor W of its inverse: W ξ is a perturbation of the nominal."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._core import Spec, native

_METRIC_ENTRIES = 400  # the metric costs entries² a step
_METRIC_SIZE = 64
_METRIC_LIMIT = 2500
_BUMPS = 16  # lengths over which a perturbed trajectory may change course


def entrywise(free: np.ndarray, scales: np.ndarray | float = 1.0) -> Spec:
    """One coordinate for each free entry."""
    entries = np.flatnonzero(free)
    values = np.broadcast_to(scales, free.shape)[free]
    return Spec("sparse_mass", values=values, entries=entries, starts=np.arange(len(entries) + 1))


def row_by_row(blocks: Iterable[tuple[np.integer, np.ndarray]]) -> Spec:
    """From rows of a square matrix, each with its change under each of its own coordinates."""
    values, entries, counts = [], [], []
    for row, block in blocks:
        values.append(block[block != 0])
        entries.append(row * block.shape[1] + np.nonzero(block)[1])
        counts.append(np.count_nonzero(block, axis=1))
    starts = np.hstack([0, *counts]).cumsum()
    return Spec("sparse_mass", values=np.hstack(values), entries=np.hstack(entries), starts=starts)


def stretched(kernel: Spec, free: np.ndarray, choice: str, threads: int) -> Spec:
    """The metric or the Gramian mass matrix on the free entries of an operator."""
    entries = np.flatnonzero(free)
    if choice == "metric" and len(entries) > _METRIC_LIMIT:
        raise ValueError(
            f"shape='metric' serves up to {_METRIC_LIMIT} free entries, not {len(entries)}; "
            "use shape='gramian'"
        )
    base, sees_all = entrywise(free), True
    inner = kernel.arguments.get("kernel", kernel)
    if inner.factory == "koopman_kernel":
        base = _gramian(inner.arguments, free, threads)
        # The metric would stretch what a partial read-out barely sees almost without bound, and
        # what a linearisation barely sees too.
        initial, readout = inner.arguments["initial"], inner.arguments["readout"]
        sees_all = inner is kernel and initial.any(axis=0).all() and readout.any(axis=1).all()
    small = len(entries) <= _METRIC_ENTRIES and len(free) <= _METRIC_SIZE
    if choice == "gramian" or (choice == "auto" and not (small and sees_all)):
        return base
    try:
        factor = native.metric_factor(inner.build(), base.build(), entries, threads)
    except ValueError:  # its differences are lost to rounding long before the distance itself is
        if choice == "metric":
            raise
        return base
    return Spec("triangular_mass", factor=factor, entries=entries)


def _gramian(kernel: dict[str, Any], free: np.ndarray, threads: int) -> Spec:
    rows, columns = free.any(axis=1), free.any(axis=0)
    rectangle = np.array_equal(free, np.outer(rows, columns))
    left, right = native.gramian_factors(
        transition=kernel["nominal"] * math.exp(-kernel["discount"] / 2),
        **{name: kernel[name] for name in ("initial", "readout", "whitens", "horizons")},
        rows=np.flatnonzero(rows),
        columns=np.flatnonzero(columns),
        diagonal=not rectangle,
        threads=threads,
    )
    if rectangle:
        return Spec("kronecker_mass", left=left, right=right)
    return entrywise(free, np.outer(left.sum(axis=1), right.sum(axis=0)))


def smooth(free: np.ndarray, scales: np.ndarray) -> Spec:
    """Gaussian bumps in time, for a bundle (series, time, states), fading out at held entries."""
    from scipy.ndimage import distance_transform_edt
    from scipy.sparse import block_diag, csc_matrix

    series, length, states = free.shape
    width = max(length / _BUMPS, 1.0)
    times = np.arange(length)
    gaps = np.subtract.outer(times, np.arange(-2, length / width + 2.5) * width) / width
    bumps = np.maximum(np.exp(-0.5 * gaps**2) - np.exp(-18), 0)
    blocks = []
    for k, j in np.ndindex(series, states):
        held = ~free[k, :, j]
        fade = np.ones(length)
        if held.any():
            fade = np.tanh(distance_transform_edt(~held) / width)
        blocks.append(csc_matrix(bumps * fade[:, None] * scales[j]))
    order = np.arange(free.size).reshape(series, states, length).transpose(0, 2, 1).ravel()
    matrix = block_diag(blocks, "csr")[order].tocsc()
    starts = np.unique(matrix.indptr)  # leaves out the empty columns
    return Spec("sparse_mass", values=matrix.data, entries=matrix.indices, starts=starts)
