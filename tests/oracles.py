"""Definitions, written as plainly as possible, for the tests to compare with."""

from itertools import combinations

import mpmath
import numpy as np


def random_operator(size, radius, seed=0):
    matrix = np.random.default_rng(seed).normal(size=(size, size))
    return matrix * radius / spectral_radii(matrix)


def spectral_radii(operators):
    return np.abs(np.linalg.eigvals(operators)).max(axis=-1)


def rotation(angle, radius=1.0):
    return radius * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def precise(array):
    return np.vectorize(mpmath.mpf, otypes=[object])(np.asarray(array, dtype=float))


def minors(matrix, order):
    """The sum of the principal minors, one determinant at a time."""
    subsets = combinations(range(len(matrix)), order)
    return sum(mpmath.det(mpmath.matrix(matrix[np.ix_(s, s)].tolist())) for s in subsets)


def iterated_sum(a, b, horizon, discount=0.0, initial=None, readout=None):
    """Term by term, in mpmath's working precision."""
    identity = np.eye(len(a))
    left = right = precise(identity if initial is None else initial)
    a, b, readout = precise(a), precise(b), precise(identity if readout is None else readout)
    total = 0
    for t in range(horizon):
        total = total + (readout @ left).T @ (readout @ right) * mpmath.exp(
            -mpmath.mpf(discount) * t
        )
        left, right = a @ left, b @ right
    return total


def kernel_and_distance(a, b, orders, gram=iterated_sum, digits=60, **settings):
    with mpmath.workdps(digits):
        grams = [gram(x, y, **settings) for x, y in ((a, b), (a, a), (b, b))]
        values = [[minors(matrix, order) for matrix in grams] for order in orders]
        return [(float(ab), float(mpmath.sqrt(1 - ab**2 / (aa * bb)))) for ab, aa, bb in values]


def distances_2x2(stack, nominal, horizon):
    """The undiscounted order-2 distance, for many 2×2 matrices at once."""
    a, b = np.broadcast_to(np.eye(2), stack.shape), np.eye(2)
    ab = aa = bb = 0
    for _ in range(horizon):
        ab, aa, bb = ab + a.swapaxes(1, 2) @ b, aa + a.swapaxes(1, 2) @ a, bb + b.T @ b
        a, b = a @ stack, b @ nominal
    det = np.linalg.det
    return np.sqrt(np.maximum(1 - det(ab) ** 2 / (det(aa) * det(bb)), 1e-300))


def finite_differences(distance, point, step=1e-6):
    steps = step * np.eye(point.size).reshape(-1, *point.shape)
    return ((distance(point + steps) - distance(point - steps)) / (2 * step)).reshape(point.shape)
