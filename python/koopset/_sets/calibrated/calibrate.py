"""Shapes and sizes a set on held-out runs, so that its bands hold what they claim."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._adapters import as_model
from ..._base import checks as check
from ..._core import Spec
from ..._forecast.calibration import Calibration
from ..._forecast.error_model import ErrorModel
from ..._forecast.spread import Channels, Dispersion, forecast_spread
from ..._models.model import KoopmanModel
from ..._models.rollout import rollout
from ..._sampling.chains import Sampler
from ..._sampling.constraints import as_constraints
from ..._sampling.diagnostics import SamplingWarning
from ..._sampling.laws import Beta
from ..._sampling.methods import Rays
from ..kernel import augmented, draw_set, free_entries
from ..origins import CalibratedOrigin
from ..uncertainty_set import UncertaintySet
from .conformal import conformal_scores, shorter_histories, truncation_error
from .inference import infer, typical
from .shape import data_mass
from .validation import Trials, as_log, moving_channels, start_counts

_SAMPLER = ("radius", "method", "chains", "threads", "executor", "progress")
_SET = ("kernel", "constraints", "free")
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
    if unknown := sorted(options.keys() - {*_SAMPLER, *_SET}):
        raise TypeError(f"calibrate has no option {unknown[0]!r}; it takes those of sample")
    options["constraints"] = as_constraints(options.get("constraints", ()))  # a generator is spent
    if options.get("method") is None and not (options["constraints"] or options.get("chains")):
        options["method"] = Rays()  # chains are needed only to reflect off constraints
    data = as_log(model, validation, inputs, "validation")
    counts, needed = start_counts(model, data, steps), math.ceil(level / (1 - level) - 1e-9)
    if counts.sum() < needed:
        raise ValueError(
            f"validation holds {counts.sum()} stretches of {model.lifting.history + steps + 1} "
            f"rows to forecast on, and level {level} needs at least {needed}; give more data, "
            "or lower steps or level"
        )
    trials = Trials.of(model, data, steps, max(_trial_count(model, n, steps), needed + 1))
    study = _Study.of(model, trials, counts.sum(), relift, options)

    mass = None
    if getattr(options.get("method"), "shape", "auto") == "auto":
        free = free_entries(options.get("free"), model, len(augmented(model)))
        mass = data_mass(model, study.trials.starts, study.measured[:, 0], free)
    distance = _mean_distance(study, mass, seed, options)
    models = _draw(model, n, distance, mass, seed, options)

    forecasts, errors = study.explain(models)
    truncation = truncation_error(model, data)
    moving = moving_channels(data)
    moving |= not moving.any()
    histories = None
    if model.order:
        histories = shorter_histories(model, study.trials.starts, study.measured, relift)
    scores = conformal_scores(
        model, study.trials, forecasts, errors, truncation, counts, moving, histories
    )
    if shortfall := scores.shortfall(level, steps):
        check.notify(f"the band's coverage is not assured: {shortfall}")
    mean = float(models.distances.mean())
    calibration = Calibration(study.units, errors, truncation, scores, relift, n, mean, histories)
    share = calibration.model_share
    chosen = {"level": level, "steps": steps, "model_share": share}
    origin = CalibratedOrigin(
        kernel=models.kernel,
        free=models.free,
        seed=seed,
        settings={**models.settings, "calibration": chosen | {"noise_gain": math.sqrt(1 - share)}},
        run=models.diagnostics,
        level=level,
        steps=steps,
    )
    return replace(models, origin=origin, calibration=calibration)


def _trial_count(model: KoopmanModel, n: int, steps: int) -> int:
    states = model.lifting.states
    work = steps * (n * states * len(model.operator) + 100 * model.n_states)
    return int(min(np.clip(_WORK / work, *_TRIALS), max(100, _FLOATS / (steps * states))))


@dataclass(frozen=True, eq=False)
class _Study:
    """The validation forecasts on which the nominal stays finite, and its errors on them."""

    model: KoopmanModel
    trials: Trials
    measured: np.ndarray  # (forecasts, steps, states or rank)
    errors: np.ndarray
    units: Channels
    independent: float
    relift: bool
    threads: int

    @classmethod
    def of(
        cls, model: KoopmanModel, trials: Trials, starts: int, relift: bool, options: dict[str, Any]
    ) -> "_Study":
        threads = check.thread_count(options.get("threads"))
        nominal = rollout(model, trials.starts, relift=relift, threads=threads)[0, :, 1:]
        finite = np.flatnonzero(np.isfinite(nominal[:, -1, 0]))
        if not len(finite):
            raise ValueError(
                f"the model diverges within {trials.starts.steps} steps from every start in "
                "validation; lower steps, or refit it with steps= or stable=True"
            )
        trials = trials[finite]  # elsewhere the band is infinite, and so covers
        measured = trials.components(model)
        if len(unread := np.argwhere(np.isnan(measured).all(axis=0))):
            step, state = unread[0]
            raise ValueError(
                f"validation has no reading of {model.state_names[state]} at {step + 1} steps "
                "after a start; give more data, or fit with order='auto', which can start anywhere"
            )
        rounding = 1e-11 * np.nanmax(np.abs(measured), axis=(0, 1))
        errors = np.maximum(
            np.abs(measured - nominal[finite]), np.where(rounding, rounding, 1e-100)
        )
        excerpt = model.statistics and model.statistics.excerpt
        fitted = [np.hstack([run.states, run.inputs]) for run in excerpt.runs] if excerpt else []
        units = Channels.of(measured, trials.starts.inputs, fitted)
        # Half a forecast on, the errors at its many steps are largely new.
        independent = min(len(trials), max(1, 2 * starts / trials.starts.steps))
        return cls(model, trials, measured, errors, units, independent, relift, threads)

    def explain(
        self, models: UncertaintySet, some: slice = slice(None)
    ) -> tuple[Dispersion, ErrorModel]:
        """The set's forecasts, and how the errors follow their spread."""
        starts, fit = self.trials.starts[some], self.model.statistics
        forecasts = forecast_spread(models, starts, self.units, self.relift, self.threads)
        # Sampling error alone gives a least-squares fit this share.
        least = models.free.any(axis=0).sum() / fit.count if fit and fit.count else 0
        independent = min(self.independent, len(starts))
        return forecasts, infer(forecasts, self.errors[some], independent, least)


def _draw(
    model: KoopmanModel, n: int, mean: float, mass: Spec | None, seed: int, options: dict[str, Any]
) -> UncertaintySet:
    law = Beta(_LAW_SHAPE, float(f"{_LAW_SHAPE * (1 / mean - 1):.3g}"))
    sampler = Sampler(n, law, seed=seed, **{key: options.get(key) for key in _SAMPLER})
    return draw_set(model, sampler, mass=mass, **{k: options[k] for k in _SET if k in options})


def _mean_distance(study: _Study, mass: Spec | None, seed: int, options: dict[str, Any]) -> float:
    """That at which the models' spread is as large as their share of the errors."""
    quiet = {**options, "progress": False, "chains": _PILOT_CHAINS}
    some = slice(0, None, -(-len(study.trials) // _PILOT_TRIALS))
    distance = _PILOT_DISTANCE
    for _ in range(2):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SamplingWarning)  # the final set speaks for itself
            pilots = _draw(study.model, _PILOTS, distance, mass, seed, quiet)
        forecasts, errors = study.explain(pilots, some)
        found, wanted = typical(forecasts.spread), typical(errors.parts(forecasts)[1])
        if not (moved := found > 0).any():
            break
        factor = math.exp(np.median(np.log(wanted[moved] / found[moved])))
        # A distance is the sine of an angle, whose tangent grows with the perturbation.
        angle = math.atan(factor * math.tan(math.asin(pilots.distances.mean())))
        distance = min(max(math.sin(angle), _NEAREST), _FARTHEST)
        if distance < _LINEAR and factor > _LINEAR:
            break
    return distance
