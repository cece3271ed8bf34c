"""The optimal gain of one linear plant in any units, or the mode that leaves it without one."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import positive

_HIDDEN = 1e-10  # a smaller singular value in a balanced rank test is rounding
_MARGINAL = 1e-7  # about the error of a double eigenvalue
_LEAST_EFFORT = 1e-9  # of an input's whole effect on the cost
_LARGE = 48  # states, from which doubling is tried first, as it is many times quicker than QZ

_ILL = (
    "models is too ill-conditioned for a Riccati solution; "
    "raise the input weight, or fit it with fewer delays or a longer time step"
)


class Optimum(NamedTuple):
    gain: np.ndarray
    cost_to_go: np.ndarray  # P
    curvature: np.ndarray  # R + Bᵀ P B, the price of straying from the gain


def closed(plants: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """A − B gain, for one [A B] or a stack."""
    size = plants.shape[-2]
    return plants[..., :size] - plants[..., size:] @ gain


def radii(loops: np.ndarray) -> Any:
    return np.abs(np.linalg.eigvals(loops)).max(axis=-1, initial=0)


def rescaled(plants: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """[A B] for the coordinates [z; u] / scale."""
    return plants * scale / scale[: plants.shape[-2], None]


def balancing(plant: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Units for [z; u], in which the inputs move each coordinate as much as the cost sees it."""
    size = len(plant)
    a, b = plant[:, :size] / (1.01 * max(1, radii(plant[:, :size]))), plant[:, size:]
    # Step by step, since squaring the operator of a finely sampled delay model loses its stability.
    views = np.flatnonzero(np.diag(weight)[:size] > 0)
    view = np.eye(size)[views] * np.sqrt(np.diag(weight)[views])[:, None]
    pulse, price = b, np.diag(weight)[size:].copy()
    reached, seen = np.zeros(b.shape), np.zeros(size)
    for _ in range(max(128, 2 * size)):
        reached += pulse**2
        seen += (view**2).sum(axis=0)
        pulse, view = a @ pulse, view @ a
    price += np.diag(weight)[:size] @ reached
    inputs = 1 / np.sqrt(positive(price))
    reach, sight = np.sqrt(reached @ inputs**2), np.sqrt(seen)
    sight = np.where(sight > 0, sight, 1 / positive(reach))
    return np.concatenate([np.sqrt(np.where(reach > 0, reach, 1 / sight) / sight), inputs])


def optimum(plant: np.ndarray, weight: np.ndarray) -> Optimum | None:
    """The stabilising minimiser of Σ [z; u]ᵀ weight [z; u], if there is one."""
    from scipy.linalg import solve_discrete_are

    size, scale = len(plant), balancing(plant, weight)
    plant, weight = rescaled(plant, scale), weight * np.outer(scale, scale)
    weight = (weight + weight.T) / 2
    (a, b), q, cross = np.hsplit(plant, [size]), weight[:size, :size], weight[:size, size:]
    # Inputs that cost nothing may have no single optimum, and then the smallest is taken.
    given = weight[size:, size:]
    floored = given + _LEAST_EFFORT * np.eye(len(given))
    solvers: Any = [solve_discrete_are, _by_doubling][:: -1 if size > _LARGE else 1]
    for r, solve in itertools.product((given, floored), solvers):
        try:
            with np.errstate(all="ignore"):
                p = solve(a, b, q, r, s=cross)
            curvature = r + b.T @ p @ b
            gain = np.linalg.solve(curvature, cross.T + b.T @ p @ a)
            sound = np.linalg.cond(curvature) < 1e12 and np.linalg.eigvalsh(p)[0] >= -1e-6 * p.max()
            if sound and radii(closed(plant, gain)) < 1 - 1e-10:
                z, u = scale[:size], scale[size:]
                return Optimum(
                    gain * u[:, None] / z, p / np.outer(z, z), curvature / np.outer(u, u)
                )
        except (np.linalg.LinAlgError, ValueError):
            continue
    return None


class Filter(NamedTuple):
    gain: np.ndarray  # L, in x̂⁺ = A x̂ + B u + L (y − C x̂)
    covariance: np.ndarray  # of x − x̂
    innovation: np.ndarray  # the covariance of y − C x̂


def kalman(a: np.ndarray, c: np.ndarray, e: np.ndarray, f: np.ndarray) -> Filter | None:
    """The steady predictor for x⁺ = A x + E w and y = C x + F w, if there is a stable one.

    It is the optimum of the dual plant [Aᵀ Cᵀ], under the covariance of [E w; F w] as its weight.
    """
    noise = np.vstack([e, f])
    dual = optimum(np.hstack([a.T, c.T]), noise @ noise.T)
    return dual and Filter(dual.gain.T, dual.cost_to_go, dual.curvature)


def _by_doubling(
    a: np.ndarray, b: np.ndarray, q: np.ndarray, r: np.ndarray, s: np.ndarray
) -> np.ndarray:
    """P, by doubling the horizon. It copes with delay models whose pencil QZ cannot reorder.

    Once the cross term is folded into A and Q, the cost to go of a horizon obeys
    P = Q + Aᵀ P⁺ (1 + G P⁺)⁻¹ A, with G = B R⁻¹ Bᵀ. Two such maps compose to one of that form.
    """
    if np.linalg.cond(r) > 1e12:
        raise np.linalg.LinAlgError
    steer = np.linalg.solve(r, b.T).T
    a, g, p = a - steer @ s.T, steer @ b.T, q - s @ np.linalg.solve(r, s.T)
    for _ in range(40):
        step = np.linalg.inv(np.eye(len(a)) + g @ p)
        a, g, p = a @ step @ a, g + a @ step @ g @ a.T, p + a.T @ p @ step @ a
        if not np.abs(a).max() > 1e-9:
            break
    return (p + p.T) / 2


def checked_optimum(
    plant: np.ndarray, weight: np.ndarray, names: Sequence[str], scale: np.ndarray | None = None
) -> Optimum:
    """`optimum`, or an error that names the mode in its way. ``scale`` holds typical sizes."""
    scale = balancing(plant, weight) if scale is None else scale
    margin, complaint = _weakest_mode(
        rescaled(plant, scale), weight * np.outer(scale, scale), names
    )
    if margin < _HIDDEN or (best := optimum(plant, weight)) is None:
        raise ValueError(complaint)
    return best


def _weakest_mode(plant: np.ndarray, weight: np.ndarray, names: Sequence[str]) -> tuple[float, str]:
    """The Hautus tests: how near a lasting mode is to being unreached or unseen, and which."""
    size = len(plant)
    a, b = np.hsplit(plant, [size])
    b, seen = (m / (np.linalg.norm(m) or 1) for m in (b, weight[:size, :size]))
    found, values = [(np.inf, _ILL)], np.linalg.eigvals(a)
    for value in values[(np.abs(values) >= 1 - _MARGINAL) & (values.imag >= 0)]:
        shifted = a - value * np.eye(size)
        margin, mode = _null_mode(np.hstack([shifted, b]), value, names)
        found.append((
            margin,
            f"models cannot be stabilised: the inputs do not reach {mode}, and it does not decay; "
            "add an input that acts on it, or leave it out of the model",
        ))  # fmt: skip
        if abs(value) < 1 + _MARGINAL:
            margin, mode = _null_mode(np.vstack([shifted, seen]).T, value, names)
            found.append((
                max(margin, _HIDDEN),  # a faint weight is still a weight, so let the solver try
                f"cost does not see {mode}, so no optimal gain makes it decay; give it a weight",
            ))  # fmt: skip
    return min(found)


def _null_mode(matrix: np.ndarray, value: complex, names: Sequence[str]) -> tuple[float, str]:
    left, singular, _ = np.linalg.svd(matrix, full_matrices=False)
    parts = np.abs(left[:, -1])
    main = [names[k] for k in np.argsort(-parts)[:3] if parts[k] > 0.3 * parts.max()]
    number = f"{value.real:.6g}"
    if value.imag > _MARGINAL:
        number += f" ± {value.imag:.6g}j (size {abs(value):.6g})"
    return singular[-1], f"the mode with eigenvalue {number}, mostly in {', '.join(main)}"
