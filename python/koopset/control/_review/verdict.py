"""The review itself: what it measures, in which order, and its result."""

import sys
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._adapters import as_model
from ..._base import checks as check
from ..._identify.uncertainty import fit_draws
from ..._linear.system import LinearSystem
from ..._models.model import KoopmanModel
from ..._scores.residuals import Residuals, tested
from ..._scores.spectrum import LogMoments, kept_runs
from ..._sets.uncertainty_set import UncertaintySet
from .._controller.base import Controller
from .._controller.linear import LinearController
from .._scenarios import as_scenarios
from . import findings as say
from .drift import drifted
from .evidence import LoggedLoop, LogSizes, logged_feedback_pole, may_run_away
from .findings import Finding, Grade
from .large_steps import runaway
from .laws import LinearLaw, as_law, require_one_rate
from .margins import LoopResponse, Margins
from .runs import StepTest
from .trials import ROUNDING, Trial, affordable, kernel_plants, reachable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH = 100
_SEED = 0x5EED  # not one that a design is likely to have had
_QUIET = 1e-3  # of a sensor's spread: the least noise under which MPC is probed


class ReviewWarning(UserWarning):
    """A design has failed its review. `review` gives the details.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ks.control.ReviewWarning)  # a failed design now raises
    """


@dataclass(eq=False, repr=False)
class Review:
    """What `review` returns. Whatever could not be measured is None, or empty.

    Attributes
    ----------
    findings
        Each check's ``topic``, ``grade`` and ``text``.
    model
        The nominal model.
    controller_poles
        The controller's own.
    margins
        ``gain`` (lower, upper), ``phase`` in degrees, ``delay`` in steps, ``disk``,
        ``peak_sensitivity`` and ``noise_gain``, at the plant's inputs. None for an unstable loop.
    input_noise
        The RMS of each input that it sets, under sensor noise as large as the residuals.
    trials
        For each set, its ``name``, the ``share`` that stays stable, the mask ``stable``, and the
        ``worst`` plant, with the matrices ``a``, ``b``, ``c`` and ``d``.
    residuals
        The model's, on its log.

    Examples
    --------
    >>> model = ks.KoopmanModel([[0.9]], [0.5])
    >>> result = ks.control.review(ks.control.robust_lqr(model, ks.control.Cost(input=1), seed=0))
    >>> result.passed, result.reasons, result.margins.phase > 60
    (True, [], True)
    """

    findings: list[Finding]
    model: KoopmanModel
    controller_poles: np.ndarray | None = None
    margins: Margins | None = None
    input_noise: np.ndarray | None = None
    trials: list[Trial] = field(default_factory=list)
    residuals: Residuals | None = None
    law: LinearLaw | None = None
    loop: LoopResponse | None = None
    logged: LoggedLoop | None = None

    @property
    def reasons(self) -> list[str]:
        """Why it failed, in plain words. Empty if it passed."""
        return [found.text for found in self.findings if found.grade is Grade.FAILED]

    @property
    def cautions(self) -> list[str]:
        """What is worth knowing, and does not fail it."""
        return [found.text for found in self.findings if found.grade is Grade.CAUTION]

    @property
    def passed(self) -> bool:
        """Whether no check failed."""
        return not self.reasons

    @property
    def verdict(self) -> str:
        """The outcome, in one line."""
        if self.reasons:
            more = len(self.reasons) - 1
            return f"Review FAILED: {self.reasons[0]}" + (f" (and {more} more)" if more else "")
        verdict = "Review passed" if self.logged else "Review passed, on the model alone"
        notes = len(self.cautions)
        return f"{verdict}, with {notes} {'note' if notes == 1 else 'notes'}" if notes else verdict

    def __repr__(self) -> str:
        lines = (line for found in self.findings for line in found.lines(_WIDTH))
        return "\n".join([self.verdict if self.passed else "Review FAILED", *lines])

    def plot(self) -> "Figure":
        """One page: the findings, the plant beside its log, the margins, and the other plants.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> model = ks.KoopmanModel([[0.9]], [0.5])
        >>> feedback = ks.control.robust_lqr(model, ks.control.Cost(input=1), seed=0)
        >>> ks.control.review(feedback).plot().savefig("review.png")
        """
        from .page import Page

        return Page(self).draw()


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
    plant, log = reachable(model), LogSizes.of(model)
    residuals = tested(model, kept_runs(model)) if log else None
    noise = _QUIET * (log.spread if log else np.ones(plant.outputs))
    law = as_law(controller, model, plant, np.maximum(residuals.rms, noise) if residuals else noise)
    result = Review([], model, residuals=residuals, law=law)
    if law is None:
        result.findings.append(say.of_instability(None, False))
        return result

    steered, feedback = plant.part(inputs=law.chosen), law.feedback
    poles, result.controller_poles = steered.closed(feedback).poles(), feedback.poles()
    result.loop = loop = LoopResponse.of(steered, feedback, poles)
    moments, ours = LogMoments.of_fit(model), isinstance(controller, Controller)
    if np.abs(poles).max(initial=0) < 1 - ROUNDING:
        result.margins = margins = Margins.of(loop)
        result.findings += [say.of_margins(margins), say.of_own_poles(result.controller_poles)]
        _check_sizes(result, law, loop, steered, log)
        if ours and moments and may_run_away(moments, model.feedthrough):
            target = runaway(controller, model)
            result.findings.append(say.of_large_steps(target, model.state_names))
        _check_other_plants(result, law, steered, margins, given)
        if models is None and isinstance(controller, LinearController):
            result.findings += say.of_own_set(controller.robust.share)
    else:
        negated = replace(feedback, c=-feedback.c, d=-feedback.d)
        holds = not ours and steered.closed(negated).radius() < 1
        result.findings.append(say.of_instability(poles[np.abs(poles).argmax()], bool(holds)))
    _check_log(result, law, loop, plant, moments)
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
    pool = as_scenarios(models) if isinstance(models, UncertaintySet | list | tuple) else None
    if models is None or pool is not None:
        model = controller.model if pool is None else pool.model
    elif control and isinstance(models, control.LTI):
        step = controller.model.dt if ours else controller.dt
        dt = step if models.isctime(strict=True) and step is not True and step else None
        model = as_model(control.ss(models), dt=dt, outputs=True)
    else:
        model = as_model(models, outputs=True)
    if not model.n_inputs:
        raise ValueError("models has no inputs, so no loop can be closed; fit it with inputs=")
    given = None if pool is None else reachable(model, pool.plants)
    if ours:
        own = controller.model
        if (model.n_states, model.n_inputs) != (own.n_states, own.n_inputs):
            raise ValueError(
                f"models has {model.n_states} outputs and {model.n_inputs} inputs, but the "
                f"controller's model has {own.n_states} and {own.n_inputs}; give the same channels"
            )
        require_one_rate(own.dt, model.dt)
        if isinstance(models, list | tuple):  # it has no nominal
            model = own
    return model, given


def _check_sizes(
    result: Review, law: LinearLaw, loop: LoopResponse, plant: LinearSystem, log: LogSizes | None
) -> None:
    """How far noise and set points move the inputs."""
    assert result.margins is not None
    model, errors = result.model, result.residuals.errors if result.residuals else np.empty((0, 0))
    errors = errors[np.isfinite(errors).all(axis=1)]
    if log is None or not len(errors):
        gain = result.margins.noise_gain.max()
        text = f"noise on a sensor reaches an input {gain:.3g} times as large"
        result.findings.append(Finding("noise", Grade.UNKNOWN, text))
        return
    names = [name for name, own in zip(model.input_names, law.chosen, strict=True) if own]
    root = np.transpose(np.linalg.qr(errors, "r")) / np.sqrt(len(errors))
    spread = log.input_spread[law.chosen]
    result.input_noise, change = loop.input_rms(root), loop.input_rms(root, of_change=True)
    result.findings.append(say.of_noise(names, result.input_noise, change, spread, law.bounds))
    if law.tracking:
        test = StepTest.of(law, loop, log.spread)
        size, output = log.spread[test.output], model.state_names[test.output]
        reach = size * test.peak_inputs(plant) / log.input_swing[law.chosen]
        step = f"{size:.2g} in {output}"
        result.findings.append(say.of_amplitude(step, names[reach.argmax()], reach.max()))


def _check_other_plants(
    result: Review,
    law: LinearLaw,
    plant: LinearSystem,
    margins: Margins,
    given: LinearSystem | None,
) -> None:
    model, count = result.model, affordable(plant.order + law.feedback.order)

    def check(name: str, plants: LinearSystem, limits: tuple[float, float] = say.SHARE) -> None:
        result.trials.append(Trial.of(name, plants, law.feedback))
        result.findings.append(say.of_trial(result.trials[-1], limits))

    check("another kind of drift", drifted(plant, margins.peak_frequency, count, _SEED))
    if model.statistics and model.statistics.count:
        draws = fit_draws(model, count // 2, np.random.default_rng(_SEED))
        check("the fit's own uncertainty", reachable(model, draws).part(inputs=law.chosen))
    if given is not None:
        check("the given set", given.part(inputs=law.chosen))
    try:
        kernel = kernel_plants(model, count // 2, _SEED)
    except ValueError as error:  # the kernel cannot measure every model
        result.findings.append(Finding("other plants", Grade.UNKNOWN, f"no kernel set: {error}"))
    else:
        limits = say.KERNEL_SHARE if model.statistics else say.UNWEIGHTED_SHARE
        check("a kernel set", kernel.part(inputs=law.chosen), limits)


def _check_log(
    result: Review,
    law: LinearLaw,
    loop: LoopResponse,
    plant: LinearSystem,
    moments: LogMoments | None,
) -> None:
    model, direct = result.model, result.model.feedthrough
    if moments is None:
        why = (
            "its log is too short, wide or sparse" if kept_runs(model) else "the model keeps no log"
        )
        result.findings.append(Finding("on the log", Grade.UNKNOWN, f"not checked, since {why}"))
    else:
        whole, *levels = (LoggedLoop.of(x, direct, law, loop) for x in (moments, *moments.levels))
        result.logged, feedback = whole, logged_feedback_pole(moments, direct, plant)
        if direct and feedback is not None:  # the feedthrough may be that feedback's inverse
            causal = LoggedLoop.of(moments, False, law, loop)
            whole = causal if causal.lost else whole
        result.findings += [
            say.of_logged_loops(whole, levels, model.state_names),
            say.of_excitation(whole, loop.radians),
            say.of_logged_feedback(feedback, whole, loop),
        ]
    if result.residuals:
        result.findings.append(say.of_residuals(result.residuals))
