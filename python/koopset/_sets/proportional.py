"""The proportional mass matrix: each coefficient of G = [K − I, B] moves in proportion to its size.

Row i of a draw changes by Σ_j |G_ij| ξ_ij r_j, so a term that the plant lacks stays out, and units
drop out. Two things would make a coefficient's size mean nothing, and the data mends both.

*An offset.* In a x + c with x near 300, both terms are huge and their sum is not. A regressor that
lies far from zero is therefore taken about its mean, and the constant is what is then left.

*Cancellation.* Many delays, or bumps that overlap, give terms far larger than their sum. The one
direction in which they add up would take the whole mismatch, and leave a set of one parameter. Let
H have the rows |G_ij| F_j, in standard deviations of the row's change, so that ‖ξᵀ H‖ is the change
on the data. Capping the singular values of H makes the draws cancel where the fit does. Capping its
norm then keeps such a row from drowning the others.
"""

import numpy as np

from .._core import Spec
from .._models.dynamics import plant
from .._models.lifting import Role
from .._models.model import KoopmanModel
from .mismatch import Regressors

_FAR = 1.5  # standard deviations from zero. Uniform data that only just excludes zero is at 1.7.
_CAP = 2.0  # the terms of the Duffing and Van der Pol equations stay just below this
_MOST_DENSE = 2**22  # numbers in the blocks of rows that cancel, beyond which only norms are capped


def forecast_rows(model: KoopmanModel, free: np.ndarray) -> np.ndarray:
    """``free`` without the rows of nonlinear terms, which a forecast works out anew from the state.

    Their noise would make up most of the kernel's distance, and leave the other rows unheld.
    """
    mask = free.copy()
    mask[np.flatnonzero(model.lifting.roles == Role.NONLINEAR)] = False
    return mask if mask.any() else free


def proportional_mass(model: KoopmanModel, free: np.ndarray) -> Spec:
    """``free`` is a mask on [[K, B], [0, 1]]. A model without data keeps the plain rule."""
    nominal, data = plant(model), Regressors.of(model)
    changes, rows = nominal - np.eye(*nominal.shape), np.flatnonzero(free.any(axis=1))
    ones = np.flatnonzero(model.lifting.roles == Role.CONSTANT)
    width, constant = len(free), ones[-1] if len(ones) else 0
    spreads, origin = np.zeros(len(nominal)), np.zeros(width)
    if data is not None:
        spreads = data.spread(changes)
        if len(ones):
            origin = np.where(np.abs(data.mean) > _FAR * data.spread(np.eye(width)), data.mean, 0)
            origin[constant] = 0
    dense = np.square(free.sum(axis=1)).sum() <= _MOST_DENSE

    values, entries, counts = [], [], []
    for row in rows:
        shift = origin * free[row, constant]
        sizes = changes[row].copy()
        sizes[constant] += (sizes * shift).sum()
        terms = np.flatnonzero(free[row] & (sizes != 0))
        # Each coordinate's change in the row.
        block = np.zeros((len(terms), width))
        block[:, constant] = -shift[terms]
        block[np.arange(len(terms)), terms] = 1
        block *= np.abs(sizes[terms, None])
        if data is not None and spreads[row] > 0 and len(terms):
            about = data.root[terms] - np.outer(shift[terms], data.root[constant])
            block = _capped(block, about * np.abs(sizes[terms, None]) / spreads[row], dense)
        values.append(block[block != 0])
        entries.append(row * width + np.nonzero(block)[1])
        counts.append(np.count_nonzero(block, axis=1))
    if not any(map(len, values)):
        raise ValueError(
            "shape='proportional' moves each free entry of [K − I, B] in proportion to its size, "
            "and all of them are zero; free other entries, or use shape='gramian'"
        )
    return Spec(
        "sparse_mass",
        values=np.concatenate(values),
        entries=np.concatenate(entries),
        starts=np.r_[0, np.concatenate(counts).cumsum()],
    )


def _capped(block: np.ndarray, effects: np.ndarray, by_direction: bool) -> np.ndarray:
    """``effects`` is H."""
    norm = np.linalg.norm(effects)
    if norm > _CAP and by_direction:
        directions, sizes, _ = np.linalg.svd(effects, full_matrices=False)
        over = sizes > _CAP
        cut = directions[:, over] * (1 - _CAP / sizes[over])
        block = block - cut @ (directions[:, over].T @ block)
        norm = np.linalg.norm(np.minimum(sizes, _CAP))
    return block * _CAP / max(norm, _CAP)
