"""The proportional mass matrix: each coefficient of G = [K − I, B] moves in proportion to its size.

Row i of a draw changes by Σ_j |G_ij| ξ_ij r_j, so a term that the plant lacks stays out, and units
drop out. Two things would make a coefficient's size mean nothing, and the data mends both.

*An offset.* In a x + c with x near 300, both terms are huge and their sum is not, and a cubic about
the wrong point has every term. So each row is written in whichever basis makes its terms smallest:
the model's own, that with its far regressors about their means, or that of monomials about the
middle of the data.

*Cancellation.* Many delays, or bumps that overlap, give terms far larger than their sum. The one
direction in which they add up would take the whole mismatch, and leave a set of one parameter. Let
H have the rows |G_ij| F_j, in standard deviations of the row's change, so that ‖ξᵀ H‖ is the change
on the data. Capping the singular values of H makes the draws cancel where the fit does. Capping its
norm then keeps such a row from drowning the others.
"""

from collections.abc import Iterator

import numpy as np

from .._core import Spec
from .._models.dynamics import plant
from .._models.lifting import Role
from .._models.linearisation import fitted_windows, roles, the_constant
from .._models.model import KoopmanModel
from .._models.stages import Products, Shift, StoredInputs
from .._sampling.mass_matrices import row_by_row
from .moments import Regressors

_FAR = 1.5  # standard deviations from zero. Uniform data that only just excludes zero is at 1.7.
_CAP = 2.0  # the terms of the Duffing and Van der Pol equations stay just below this
_WINDOWS = 4096  # of the log, among which its middle is found
_MOST_DENSE = 2**22  # numbers in the blocks of rows that cancel, beyond which only norms are capped


def forecast_rows(model: KoopmanModel, free: np.ndarray) -> np.ndarray:
    """``free`` without the rows of nonlinear terms, which a forecast works out anew from the state.

    Their noise would make up most of the kernel's distance, and leave the other rows unheld.
    """
    mask = free & (roles(model) != Role.NONLINEAR)[:, None]
    return mask if mask.any() else free


def proportional_mass(model: KoopmanModel, free: np.ndarray) -> Spec:
    """``free`` is a mask on [[K, B], [0, 1]]. A model without data keeps the plain rule."""
    mass = row_by_row(_blocks(model, free))
    if not len(mass.arguments["values"]):
        raise ValueError(
            "shape='proportional' moves each free entry of [K − I, B] in proportion to its size, "
            "and all of them are zero; free other entries, or use shape='gramian'"
        )
    return mass


def _blocks(model: KoopmanModel, free: np.ndarray) -> Iterator[tuple[np.integer, np.ndarray]]:
    nominal, data, identity = plant(model), Regressors.of(model), np.eye(len(free))
    changes = nominal - identity[: len(nominal)]
    spreads = data.spread(changes) if data else np.zeros(len(nominal))
    dense = np.square(free.sum(axis=1)).sum() <= _MOST_DENSE
    bases = [(identity, identity)]  # each T and its inverse, for the regressors T r in place of r
    if data and (one := the_constant(model)).any():
        far = np.abs(data.mean) > _FAR * data.spread(identity)
        shear = np.outer(data.mean * far * (1 - one), one)
        bases.append((identity - shear, identity + shear))
        if dense and (middle := _about_the_middle(model, len(free))):
            bases.append(middle)
    roots = [forward @ data.root if data else forward for forward, _ in bases]
    sizes = np.abs([changes @ back for _, back in bases])  # (bases, rows, regressors)
    totals = np.einsum("brj,bj->rb", sizes, np.linalg.norm(roots, axis=2))

    for row in np.flatnonzero(free.any(axis=1)):
        # A basis may not bring in an entry that is held.
        own = free[row]
        best = next(
            k for k in totals[row].argsort(kind="stable") if not bases[k][0][own][:, ~own].any()
        )
        terms = sizes[best, row, own, None]
        block = bases[best][0][own] * terms  # each coordinate's change in the row
        if spreads[row] > 0:
            block = _capped(block, roots[best][own] * terms / spreads[row], dense)
        yield row, block


def _about_the_middle(model: KoopmanModel, width: int) -> tuple[np.ndarray, np.ndarray] | None:
    """T and its inverse, for a polynomial of the window that has all its lower terms."""
    lifting = model.lifting
    *front, products = lifting.stages or [None]
    plain = all(isinstance(stage, Shift | StoredInputs) for stage in front)
    if not (plain and lifting.constant and isinstance(products, Products)):
        return None
    powers = np.pad(products.exponents, ((0, 1), (0, 0)))  # the constant's too
    divides = np.array([(powers <= monomial).all(axis=1) for monomial in powers])
    windows = fitted_windows(model, _WINDOWS)
    if not len(windows) or (divides.sum(axis=1) != (powers + 1).prod(axis=1)).any():
        return None
    from scipy.special import comb

    def shifted(offset: np.ndarray) -> np.ndarray:
        """The monomials of x + offset in those of x, by the binomial theorem."""
        factors = divides.astype(float)
        for own, by in zip(powers.T, offset, strict=True):
            factors *= comb(own[:, None], own) * by ** np.maximum(own[:, None] - own, 0)
        matrix = np.eye(width)
        matrix[: len(powers), : len(powers)] = factors
        return matrix

    # A monomial of degree 1 is the channel itself, and the others are about the stage's center.
    shear = np.zeros((width, width))
    shear[: len(powers), len(powers) - 1] = (powers.sum(axis=1) == 1) * (powers @ products.center)
    offset = products.center - (windows.min(axis=0) + windows.max(axis=0)) / 2
    return shifted(offset) @ (np.eye(width) - shear), (np.eye(width) + shear) @ shifted(-offset)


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
