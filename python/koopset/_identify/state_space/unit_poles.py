"""Makes a pole near 1 into what it stands for: an exact integrator, or a drift."""

from dataclasses import replace

import numpy as np

from .realisation import Realisation

_NEAR = 0.05  # how far from 1 a pole may be, and still be tried as one at 1
_DRIFT_GAIN = 0.02  # with which a new drift starts to follow the errors


def with_integrator(model: Realisation) -> Realisation | None:
    """The direction that A most nearly keeps becomes the next of the leading states."""
    first, end = model.integrators, model.order - model.drifts
    block = model.a[first:end, first:end]
    if not _has_pole_near_one(block):
        return None
    directions = np.linalg.svd(block - np.eye(end - first))[2]
    moved = _rotated(model, directions[::-1].T)
    moved.a[first:, first] = np.eye(model.order - first)[0]
    return replace(moved, integrators=first + 1).exact()


def with_drift(model: Realisation, decaying: bool) -> Realisation | None:
    """The combination of states that A and B most nearly leave alone becomes a drift.

    That is the Popov–Belevitch–Hautus test for a mode at 1 that no input reaches.
    """
    first, end = model.integrators, model.order - model.drifts
    block = model.a[first:end, first:end]
    if end < 2 or not _has_pole_near_one(block):
        return None
    pencil = np.hstack([block - np.eye(end - first), model.b[first:end]])
    moved, last = _rotated(model, np.linalg.svd(pencil)[0]), end - 1
    pole = min(moved.a[last, last], 1 - 1e-4) if decaying else 1
    moved.theta[last, : -model.outputs] = 0
    moved.a[last, last] = pole
    return replace(moved, drifts=model.drifts + 1, decaying=decaying).exact()


def with_new_drift(model: Realisation, errors: np.ndarray) -> Realisation:
    """One more state, which follows the slowest part of the ``errors``.

    It is a load on the state in the filter's own direction, as well as a bias of the outputs. The
    filter cannot absorb that, whether or not the plant integrates.
    """
    order, outputs = model.order, model.outputs
    errors = np.nan_to_num(errors)
    slow = np.cumsum(errors, axis=0)
    direction = np.linalg.eigh(slow.T @ slow)[1][:, -1]
    size = np.std(errors @ direction) + 1e-9
    theta = np.insert(np.insert(model.theta, order, 0, axis=0), order, 0, axis=1)
    theta[:order, order] = model.gain @ direction * size
    theta[order + 1 : order + 1 + outputs, order] = direction * size
    theta[order, order], theta[order, -outputs:] = 1, _DRIFT_GAIN * direction / size
    return replace(model, theta=theta, order=order + 1, drifts=model.drifts + 1)


def _has_pole_near_one(block: np.ndarray) -> bool:
    return bool((np.abs(np.linalg.eigvals(block) - 1) < _NEAR).any())


def _rotated(model: Realisation, rotation: np.ndarray) -> Realisation:
    """``rotation`` acts on the states that are neither integrators nor drifts."""
    basis, plain = np.eye(model.order), slice(model.integrators, model.order - model.drifts)
    basis[plain, plain] = rotation
    return model.in_basis(basis)
