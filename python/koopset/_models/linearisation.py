"""A model, or a stack of matrices in its coordinates, as linear systems for small signals.

A forecast lifts its window anew at each step, so K has modes that it never shows. The state of the
linear system is the window s instead. With z ≈ T s + const, the fresh entries step by Θ T.
"""

import numpy as np

from .._base.arrays import positive
from .._linear.system import LinearSystem, joined
from .dynamics import Dynamics, Model, decode, fitted_runs, plant, require_plain_inputs
from .estimator import Estimator, along_run
from .lifting import Role
from .stages import Projection
from .starts import every_start, windows

_NUDGE = 1e-5  # of a central difference, in sizes of the entry
_SAMPLES = 64  # windows of the fitted log over which a slope is averaged


def roles(model: Model) -> np.ndarray:
    """Of each of the regressors r = [z; u]."""
    inputs = plant(model).shape[1] - len(model.operator)
    return np.append(model.lifting.roles, np.full(inputs, Role.INPUT))


def the_constant(model: Model) -> np.ndarray:
    """The row that picks the constant out of r. Without a constant, it is zero."""
    constants = roles(model) == Role.CONSTANT
    return 1.0 * (constants & (constants.cumsum() == constants.sum()))  # the last of several


def about_the_mean(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The mean of r under the kernel's weights, and a factor of the covariance about it.

    Without a constant there is nothing to hold a mean, which then counts as zero.
    """
    assert model.statistics is not None
    root = model.statistics.initial
    one = the_constant(model) @ root
    mean = root @ one / (one @ one or 1)
    return mean, root - np.outer(mean, one)


def centre(model: Model) -> np.ndarray:
    """The mean of r in the fitted data, or 0 where no constant lets it matter."""
    fit, one = model.statistics, the_constant(model)
    if fit is None or not one.any():
        return 0 * one
    return about_the_mean(model)[0] if fit.mean is None else fit.mean


def operating_point(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The output and the input at the `centre`."""
    z, u = np.split(centre(model), [model.lifting.size])
    return decode(model, model.lifting.read(z)), u


def slopes(model: Model) -> np.ndarray:
    """T = ∂z/∂s, (d, window): its mean over the fitted log, or else at the operating point."""
    lifting = model.lifting
    if isinstance(projection := lifting.reduces and lifting.stages[-1], Projection):
        return projection.matrix
    exact = lifting.sources[:, None] == np.arange(lifting.window)
    computed = (lifting.sources < 0) & (lifting.roles != Role.CONSTANT)
    if not computed.any():
        return exact.astype(float)
    points = fitted_windows(model, _SAMPLES)
    if not len(points):
        points = Estimator(model).update(*operating_point(model)).window[None]
    sizes = np.maximum(np.ptp(points, axis=0), _NUDGE * np.abs(points).max(axis=0))
    if len(points) == 1:  # which has no spread, so take the size of each entry in the data
        fit = model.statistics
        z = np.linalg.norm(fit.initial[: lifting.size], axis=1, keepdims=True) if fit else 0
        sizes = np.maximum(np.abs(points[0]), (exact * z).max(axis=0))
    steps = _NUDGE * positive(sizes)
    nudges = np.diag(steps)
    change = sum(lifting.of_windows(s + nudges) - lifting.of_windows(s - nudges) for s in points)
    return np.where(computed[:, None], np.transpose(change) / (2 * steps * len(points)), exact)


def fitted_windows(model: Model, most: int) -> np.ndarray:
    """Up to ``most`` windows, evenly spread over what the model keeps of its log."""
    lifting, runs = model.lifting, fitted_runs(model)
    runs = runs[:: -(-len(runs) // most) or 1]
    stride = max(1, sum(len(run.states) for run in runs) // most)
    found = [np.empty((0, lifting.window))]
    for run in runs:
        if lifting.observer:
            found.append(along_run(model, run)[0][lifting.history :: stride])
        else:
            found.append(windows(model, every_start(lifting, run, 0)[::stride]))
    spread = np.concatenate(found)
    spread = spread[np.isfinite(spread).all(axis=1)]
    return spread[:: -(-len(spread) // most) or 1]


def linearise(model: Model, plants: np.ndarray | None = None, relift: bool = True) -> LinearSystem:
    """From u_t to y_t, for the model itself or for each [K B] of a stack.

    The state is the window, with any hidden state first. Under feedthrough the window holds the
    present input. That entry is left out, and so D appears and the system keeps true time.
    Without ``relift`` the state is all of z, and B acts on the lifted inputs of a forcing.
    """
    lifting = model.lifting
    if relift:
        require_plain_inputs(model)
    stack = plant(model)[None] if plants is None else plants[:, : lifting.size]
    (a, b), c = np.dsplit(stack, [lifting.size]), lifting.decoder
    if relift and not lifting.reduces:
        a, b = np.dsplit(Dynamics.of(model).rows(stack), [lifting.size])
        t, window = slopes(model), lifting.window
        moves = np.eye(window + model.n_inputs)[lifting.shifts]
        a, b = np.dsplit(joined(np.dstack([a @ t, b]), moves), [window])
        c = c @ t if lifting.observer else np.eye(lifting.states, window)
    d, present = np.zeros((len(c), b.shape[2])), np.arange(0)
    if lifting.feedthrough:  # ξ = s − B u steps by ξ⁺ = A ξ + A B u, and y = C ξ + C B u
        b, d = a @ b, c @ b
        present = lifting.first_input + np.arange(model.n_inputs if relift else 0)
    if model.reduction:
        c, d = model.reduction.basis @ c, model.reduction.basis @ d
    system = LinearSystem(a, b, c, d, model.dt).without(present)
    return system[0] if plants is None else system
