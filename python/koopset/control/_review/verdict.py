"""The review itself: what it checks, and in which order."""

import sys
from typing import Any

import numpy as np

from ..._adapters import as_model
from ..._base import checks as check
from ..._linear.system import LinearSystem
from ..._models.model import KoopmanModel
from ..._scores.residuals import tested
from ..._scores.spectrum import LogMoments, kept_runs
from ..._sets.uncertainty_set import UncertaintySet
from .._controller.base import Controller
from .._controller.linear import LinearController
from .._scenarios import as_scenarios
from . import nominal
from .evidence import LoggedLoop, large_steps, on_the_log
from .findings import Finding, Grade
from .loop import STABLE, as_loop, reachable
from .margins import Margins
from .page import Review
from .trials import SHARE, other_plants

_UNEXPLAINED = 0.1  # the share of the residuals' variance that earns a caution


class ReviewWarning(UserWarning):
    """A design has failed its review. `review` gives the details.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ks.control.ReviewWarning)  # a failed design now raises
    """


def review(controller: Any, models: Any = None) -> Review:
    """Check a controller as an engineer would before switching it on.

    It measures the loop's margins and noise, and tries it on sets that no design has seen. Where
    the model keeps its log, it also asks whether the loop is stable on the response that the log
    itself shows, whether the log excited what the loop leans on, whether any feedback in the log
    stabilises the model, and whether the residuals are sound.

    That is for small signals, while no bound acts. Where the log shows a plant that is unstable and
    not linear, one of our controllers is also run, with its bounds, through steps across the log's
    range. One controller and model always get the same review.

    Parameters
    ----------
    controller
        A result of `robust_lqg` or `robust_lqr`, an `MPC`, or a linear python-control system. That
        takes the measured outputs, and then perhaps their references, and carries its own sign.
    models
        The plant: a model, a python-control system, or a set or a list of models, each of which is
        tried too. By default the controller's own model.

    Returns
    -------
    Review
        With ``passed``, ``reasons`` and ``plot()``. It prints each finding.

    Examples
    --------
    >>> model = ks.KoopmanModel([[0.9]], [0.5])
    >>> feedback = ks.control.robust_lqr(model, ks.control.Cost(input=1), seed=0)
    >>> ks.control.review(feedback).verdict
    'Review passed, on the model alone'
    >>> ks.control.review(feedback, ks.KoopmanModel([[0.9]], [-0.5])).passed
    False
    """
    model, given = _subject(controller, models)
    runs, ours = kept_runs(model), isinstance(controller, Controller)
    residuals = tested(model, runs) if runs else None
    loop = as_loop(controller, model, residuals.rms if residuals else 0)
    result = Review(found := [], model, residuals=residuals, loop=loop)
    if loop is None:
        found.append(nominal.instability(None, False))
        return result

    moments, result.controller_poles = LogMoments.of_fit(model), loop.law.poles()
    if loop.plant.closed(loop.law).radius() < STABLE:
        result.margins = margins = Margins.of(loop.response)
        found += [nominal.of_margins(margins), nominal.own_poles(result.controller_poles)]
        if residuals and len(errors := residuals.errors[np.isfinite(residuals.errors).all(axis=1)]):
            result.input_noise = (noise := loop.response.input_noise(errors))[0]
            found += nominal.input_sizes(loop, noise, controller.limits if ours else None)
        else:
            text = (
                f"noise on a sensor reaches an input {margins.noise_gain.max():.3g} times as large"
            )
            found.append(Finding("noise", Grade.UNKNOWN, text))
        if ours and moments:
            found += large_steps(controller, loop, moments)
        found += other_plants(loop, margins.peak_frequency, given, result.trials)
        # A design's own set can alarm, but it cannot reassure.
        designed = models is None and isinstance(controller, LinearController)
        if designed and (share := controller.robust.share) < SHARE[0]:
            text = f"only {share:.0%} of the models of its own set stay stable"
            found.append(Finding("other plants", Grade.FAILED, text))
    else:
        found.append(nominal.instability(loop, not ours))

    if moments:
        result.logged = LoggedLoop.of(loop, moments.plant(model.feedthrough))
        found += on_the_log(loop, moments, result.logged)
    else:
        why = "its log is too short, wide or sparse" if runs else "the model keeps no log"
        found.append(Finding("on the log", Grade.UNKNOWN, f"not checked, since {why}"))
    if residuals:
        minor = residuals.passed or residuals.explained.max() < _UNEXPLAINED
        grade = Grade.SOUND if minor else Grade.CAUTION
        found.append(Finding("residuals", grade, residuals.verdict))
    return result


def warn_unless_passed(controller: Controller) -> Review:
    """The last step of every design."""
    result = review(controller)
    if not result.passed:
        reasons = "; and ".join(result.reasons)
        check.notify(f"the controller fails its review, so do not run it: {reasons}", ReviewWarning)
    return result


def _subject(controller: Any, models: Any) -> tuple[KoopmanModel, LinearSystem | None]:
    """The nominal model, and the plants of a set that was given."""
    control = sys.modules.get("control")
    ours = isinstance(controller, Controller)
    if not (ours or isinstance(controller, getattr(control, "LTI", ()))):
        raise TypeError(
            "controller must come from robust_lqg, robust_lqr or MPC, or be a linear "
            f"python-control system, not {type(controller).__name__}; for a bare gain, use "
            "control.stability"
        )
    if models is None and not ours:
        raise ValueError("a python-control system holds no model of its plant; pass one as models")
    step = controller.model.dt if ours else None if controller.dt is True else controller.dt
    given = None
    if isinstance(models, UncertaintySet | list | tuple):
        pool = as_scenarios(models)
        model, given = pool.model, reachable(pool.model, pool.plants)
    elif control and isinstance(models, control.LTI):
        dt = step if step and models.isctime(strict=True) else None
        model = as_model(control.ss(models), dt=dt, outputs=True)
    else:
        model = controller.model if models is None else as_model(models, outputs=True)
    if not model.n_inputs:
        raise ValueError("models has no inputs, so no loop can be closed; fit it with inputs=")
    own = controller.model if ours else model
    if (model.n_states, model.n_inputs) != (own.n_states, own.n_inputs):
        raise ValueError(
            f"models has {model.n_states} outputs and {model.n_inputs} inputs, but the "
            f"controller's model has {own.n_states} and {own.n_inputs}; give the same channels"
        )
    if step and model.dt and not np.isclose(step, model.dt, rtol=1e-3, atol=0):
        raise ValueError(
            f"controller steps every {step:g}, and models every {model.dt:g}; review it on a model "
            "of its own rate"
        )
    return own if isinstance(models, list | tuple) else model, given  # a list has no nominal
