"""The set that the linear designs draw about one model."""

from typing import Any

import numpy as np

from ..._adapters import as_model
from ..._base import checks as check
from ..._identify.uncertainty import fit_draws
from ..._kernels import KoopmanKernel
from ..._linear.riccati import rescaled
from ..._models.dynamics import plant
from ..._models.lifting import Role
from ..._models.linearisation import the_constant
from ..moments import augmented
from ..origins import DriftOrigin
from ..uncertainty_set import UncertaintySet, make_set
from .hidden import hidden_change
from .moving import MovingPart
from .physical import physical_basis, scaling_change
from .window import window_change

SPREAD = 0.15
_CENTRES = 16  # draws of a hidden state's fit that are drifted, since each takes a logarithm
_HORIZONS = (5, 20, 80)  # of the kernel that measures the draws


def sample_drift(
    model: Any,
    n: int = 1000,
    *,
    spread: float = SPREAD,
    seed: int | None = None,
    threads: int | None = None,
) -> UncertaintySet:
    """Draw the plants that a model may turn out to be, or drift into.

    `robust_lqg` and `robust_lqr` design on this set. Each draw has an error of the size that the
    fit leaves open, and then physical errors. For a state-space model those are in its clock, its
    dead times and the gains of its actuators and sensors. Where the state is measured, they are in
    each rate and coupling. Of a model with delays, the modes that stand out of the noise vary.

    Parameters
    ----------
    model
        A `KoopmanModel`, or anything that `as_model` takes. A python-control system keeps its C
        and D.
    n
        How many models to draw. They are independent.
    spread
        The standard deviation of the relative errors. The default suits physical parameters that
        are off by up to 20% to 40%. At 0, only the fit's own uncertainty is left.
    seed, threads
        As in `sample`.

    Returns
    -------
    UncertaintySet

    Examples
    --------
    >>> models = ks.sample_drift(ks.KoopmanModel([[0.9]], [0.5]), 400, seed=0)
    >>> print(np.quantile(models.operators, [0.1, 0.9]).round(2))
    [0.87 0.92]
    """
    if isinstance(model, UncertaintySet):
        raise TypeError("model is a set already; pass its nominal, models.model")
    part, count = MovingPart(as_model(model, outputs=True)), check.integer(n, "n", 1, 10**7)
    size = check.number(spread, "spread", "[0, 1]")
    return drift_set(part, count, size, check.seed(seed), check.thread_count(threads))


def drift_set(
    part: MovingPart, count: int, spread: float, seed: int, threads: int, fitted: bool = True
) -> UncertaintySet:
    """``fitted`` is whether the fit's own uncertainty counts."""
    model, scale = part.model, part.sizes
    check.fits_in_memory(12 * count * len(part.kept) ** 2, "the set", "ask for fewer models")
    random, nominal = np.random.default_rng(seed), plant(model)
    hidden = np.flatnonzero(part.roles == Role.HIDDEN)
    distinct = min(count, _CENTRES) if len(hidden) and spread else count
    # A drifted window leaves the directions that its data took, and meets coefficients that the
    # data left open. The errors of `window_change` then stand for the fit's uncertainty.
    fitted = fitted and not (spread and not len(hidden) and model.lifting.history)
    draws = fit_draws(model, distinct, random) if fitted else nominal[None]

    change = np.zeros((count, *part.plant.shape))
    if spread and len(hidden):
        centres = rescaled(draws[:, part.moving] @ part.fold[:, part.kept], scale)[:, hidden]
        change[:, hidden] = hidden_change(part, centres, count, spread, random)
    elif spread:
        change = _measured_change(part, count, spread, random)

    # About the mean of the data, so that a change of the dynamics does not move the plant away.
    kept = np.eye(len(part.kept))[part.kept]
    centred = kept - np.outer(part.mean, the_constant(model))
    plants = draws[np.arange(count) % len(draws)]
    plants[:, part.moving] += rescaled(change, 1 / scale) @ centred
    kernel = KoopmanKernel(
        min(2, len(kept)), _HORIZONS, initial=kept.T * scale, readout=centred / scale[:, None]
    )
    origin = DriftOrigin(
        kernel=kernel.resolve(augmented(model)),
        free=(plants != nominal).any(axis=0),
        seed=seed,
        settings={"method": "sample_drift", "spread": spread},
        spread=spread,
    )
    return make_set(model, plants, origin, threads=threads)


def _measured_change(
    part: MovingPart, count: int, spread: float, random: np.random.Generator
) -> np.ndarray:
    """Errors in the rates and couplings of the measured states, in units of ``part.sizes``."""
    model, lifting, scale, taps = part.model, part.model.lifting, part.sizes, part.taps
    width, change = len(scale), np.zeros((count, *part.plant.shape))
    lags = part.places[: lifting.first_input].reshape(-1, lifting.fresh)
    if len(lags) > 1 and (lags >= 0).all():
        change[:, lags[0]] = window_change(part, lags, count, spread, random)
    elif len(rows := np.flatnonzero(part.roles == Role.MEASURED)):
        # Any other observable acts as a held input. A stored input shares its original's error.
        order = np.concatenate([rows, np.setdiff1d(np.arange(width), rows)])
        left, right = np.exp(spread * random.standard_normal((2, count, width)))
        right[:, taps] = right[:, None, taps[0]]
        block = rescaled(part.plant, scale)[np.ix_(rows, order)]
        basis = physical_basis(block, np.eye(len(rows)))
        change[:, rows[:, None], order] = scaling_change(
            block, basis, left[:, rows], right[:, order]
        )
    if model.statistics and model.statistics.terms is not None:
        change *= model.statistics.terms[part.kept]
    return change
