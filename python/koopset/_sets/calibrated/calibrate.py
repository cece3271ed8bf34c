"""Shapes and sizes a set on held-out runs, so that its bands hold what they claim."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._adapters import as_model
from ..._base import checks as check
from ..._forecast.calibration import Calibration, ExpectedError
from ..._forecast.error_model import ErrorModel, infer, typical
from ..._forecast.spread import Channels, Dispersion, forecast_spread
from ..._models.dynamics import encode, fitted_runs
from ..._models.model import KoopmanModel
from ..._models.rollout import rollout
from ..._models.trials import Trials, as_log, start_counts
from ..._sampling.chains import Sampler
from ..._sampling.constraints import as_constraints
from ..._sampling.diagnostics import warn_of
from ..._sampling.laws import Beta
from ..._sampling.methods import Rays
from ..kernel import draw_set, free_entries
from ..origins import CalibratedOrigin
from ..uncertainty_set import UncertaintySet
from .conformal import conformal_scores, shorter_histories, truncation_error
from .shape import data_mass

_SAMPLER = ("radius", "method", "chains", "threads", "executor", "progress")
_PILOTS, _PILOT_CHAINS, _PILOT_TRIALS = 64, 16, 400  # which stand in while the size is chosen
_PILOT_DISTANCE = 0.01
_LINEAR = 0.1  # up to this mean distance, forecasts spread in proportion to it
_NEAREST, _FARTHEST = 1e-5, 0.6  # mean distances at which the kernel still tells models apart
_LAW_SHAPE = 8  # the distances of Beta(8, b) scatter about as much as a Gaussian's
_TRIALS, _WORK, _FLOATS = (400, 2000), 1e9, 2**22  # fewest and most forecasts, and their budgets


def calibrate(
    model: Any,
    validation: Any,
    inputs: Any = None,
    *,
    steps: int,
    level: float = 0.9,
    seed: int | None = None,
    n: int = 1000,
    relift: bool = True,
    **options: Any,
) -> UncertaintySet:
    """A set that stands for the model's error, and whose bands cover held-out data.

    The set has the shape of the fit's own covariance, Σ ⊗ (XᵀX)⁻¹, so its forecasts spread with the
    amplitude, the input and the distance from the fitted data. The validation errors say what share
    w of their variance follows that spread, which gives the set its size. A band is the nominal's
    forecast ± q σ, where

        σ² = s² (1 − w + w m),

    m is the squared spread over its mean, and the scale s and the conformal factor q belong to each
    step and state. Where errors outgrow the spread, m is amplified with the amplitude, and σ grows
    further where a nonlinear model leaves its data. Skewed errors get a q for each side.

    Parameters
    ----------
    model
        As for `sample`.
    validation, inputs
        Runs that the model was not fitted on, in any form that `edmd` takes. NaN marks a missing
        reading.
    steps
        How far ahead bands must hold.
    level
        The data must hold level / (1 − level) forecasts that do not overlap, or a warning says that
        it cannot vouch for this level. `UncertaintySet.predict` takes any level.
    seed, n
        As for `sample`.
    relift
        Which kind of forecast to calibrate, as in `KoopmanModel.simulate`.
    options
        Those of `sample`, but for ``distance``. The default ``method`` is `Rays`, or
        `CalibratedHMC` if ``constraints`` or ``chains`` are given.

    Returns
    -------
    UncertaintySet
        ``settings["calibration"]["model_share"]`` is w, averaged over the states.

    References
    ----------
    Lei, G'Sell, Rinaldo, Tibshirani and Wasserman (2018), "Distribution-Free Predictive Inference
    for Regression", JASA 113. The locally weighted split conformal band.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=2000)
    >>> x = np.convolve(noise, 0.8 ** np.arange(50), "valid")
    >>> models = ks.calibrate(ks.edmd(x[:1000]), x[1000:], steps=5, n=100, seed=0)
    >>> models.predict(x[-1], 5).calibrated
    True
    """
    model = as_model(model)
    steps, level = check.integer(steps, "steps"), check.number(level, "level", "(0, 1)")
    n, seed, relift = check.integer(n, "n", 20), check.seed(seed), bool(relift)
    if "distance" in options:
        raise TypeError("calibrate chooses the distance law itself; to choose it, call sample")
    kernel, free = options.pop("kernel", None), options.pop("free", None)
    constraints = as_constraints(options.pop("constraints", ()))  # a generator is spent
    if unknown := sorted(options.keys() - _SAMPLER):
        raise TypeError(f"calibrate has no option {unknown[0]!r}; it takes those of sample")
    if options.get("method") is None and not (constraints or options.get("chains")):
        options["method"] = Rays()  # chains are needed only to reflect off constraints
    data = as_log(model, validation, inputs, "validation")
    count, needed = start_counts(model, data, steps).sum(), math.ceil(level / (1 - level) - 1e-9)
    if count < needed:
        raise ValueError(
            f"validation holds {count} stretches of {model.lifting.history + steps + 1} "
            f"rows to forecast on, and level {level} needs at least {needed}; give more data, "
            "or lower steps or level"
        )
    trials = Trials.of(model, data, steps, max(_trial_count(model, n, steps), needed + 1))
    study = _Study(model, trials, count, relift, options.get("threads"))
    starts, mass = study.trials.starts, None
    if getattr(options.get("method"), "shape", "auto") == "auto":
        mass = data_mass(model, starts, study.measured[:, 0], free_entries(free, model))

    def draw(n: int, mean: float, **changes: Any) -> UncertaintySet:
        nonlocal kernel  # the default is worked out once
        law = Beta(_LAW_SHAPE, float(f"{_LAW_SHAPE * (1 / mean - 1):.3g}"))
        sampler = Sampler(n, law, seed=seed, **options | changes)
        drawn = draw_set(model, sampler, kernel, constraints, free, mass)
        kernel = drawn.kernel
        return drawn

    models = draw(n, study.mean_distance(draw))
    warn_of(models.diagnostics)
    forecasts, errors = study.explain(models)
    histories = shorter_histories(model, starts, study.measured, relift) if model.order else None
    expected = ExpectedError(study.units, errors, truncation_error(model, data), histories)
    scores = conformal_scores(model, data, study.trials, forecasts, expected)
    if shortfall := scores.shortfall(level, steps):
        check.notify(f"the band's coverage is not assured: {shortfall}")
    calibration = Calibration(
        **vars(expected), scores=scores, relift=relift, size=n, distance=models.distances.mean()
    )
    share = calibration.model_share
    chosen = {
        "level": level,
        "steps": steps,
        "model_share": share,
        "noise_gain": (1 - share) ** 0.5,
    }
    origin = CalibratedOrigin(
        kernel=models.kernel,
        free=models.free,
        seed=seed,
        settings=models.settings | {"calibration": chosen},
        run=models.diagnostics,
        level=level,
        steps=steps,
    )
    return replace(models, origin=origin, calibration=calibration)


def _trial_count(model: KoopmanModel, n: int, steps: int) -> int:
    states = model.lifting.states
    work = steps * (n * states * len(model.operator) + 100 * model.n_states)
    return int(min(np.clip(_WORK / work, *_TRIALS), max(100, _FLOATS / (steps * states))))


class _Study:
    """The validation forecasts on which the nominal stays finite, and its errors on them."""

    def __init__(
        self, model: KoopmanModel, trials: Trials, count: int, relift: bool, threads: Any
    ) -> None:
        """The ``trials`` are some of the ``count`` forecasts that the data holds."""
        self.relift, self.threads, steps = relift, check.thread_count(threads), trials.starts.steps
        nominal = rollout(model, trials.starts, relift=relift, threads=threads)[0, :, 1:]
        finite = np.flatnonzero(np.isfinite(nominal[:, -1, 0]))
        if not len(finite):
            raise ValueError(
                f"the model diverges within {steps} steps from every start in "
                "validation; lower steps, or refit it with steps= or stable=True"
            )
        self.trials = trials = trials[finite]  # elsewhere the band is infinite, and so covers
        self.measured = measured = np.array(
            [encode(model, states[1:]) for states in trials.measured]
        )
        if len(unread := np.argwhere(np.isnan(measured).all(axis=0))):
            step, state = unread[0]
            raise ValueError(
                f"validation has no reading of {model.state_names[state]} at {step + 1} steps "
                "after a start; give more data, or fit with order='auto', which can start anywhere"
            )
        rounding = 1e-11 * np.nanmax(np.abs(measured), axis=(0, 1))
        self.errors = np.maximum(
            np.abs(measured - nominal[finite]), np.where(rounding, rounding, 1e-100)
        )
        fitted = [np.hstack([run.states, run.inputs]) for run in fitted_runs(model)]
        self.units = Channels.of(measured, trials.starts.inputs, fitted)
        # Half a forecast on, the errors at its many steps are largely new.
        self.independent = max(1, 2 * count / steps)

    def explain(self, models: UncertaintySet, stride: int = 1) -> tuple[Dispersion, ErrorModel]:
        """The set's forecasts, and how the errors follow their spread."""
        starts = self.trials.starts[::stride]
        forecasts = forecast_spread(models, starts, self.units, self.relift, self.threads)
        independent = min(self.independent, len(starts))
        return forecasts, infer(forecasts, self.errors[::stride], independent)

    def mean_distance(self, draw: Callable[..., UncertaintySet]) -> float:
        """That at which the models' spread is as large as their share of the errors."""
        distance = _PILOT_DISTANCE
        for _ in range(2):
            pilots = draw(_PILOTS, distance, progress=False, chains=_PILOT_CHAINS)
            forecasts, errors = self.explain(pilots, math.ceil(len(self.trials) / _PILOT_TRIALS))
            found, wanted = typical(forecasts.spread), typical(errors.parts(forecasts)[1])
            if not (moved := found > 0).any():
                break
            factor = math.exp(np.median(np.log(wanted[moved] / found[moved])))
            # A distance is the sine of an angle, whose tangent grows with the perturbation.
            angle = math.atan(factor * math.tan(math.asin(pilots.distances.mean())))
            distance = min(max(math.sin(angle), _NEAREST), _FARTHEST)
            if distance < _LINEAR < factor:
                break
        return distance
