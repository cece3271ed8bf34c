"""pykoop pipelines and regressors, whose ``coef_.T`` is [A B]."""

import copy
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from .._base import checks as check
from .._models.lifting import Lifting
from .._models.model import KoopmanModel
from .._models.stages import Products, Shift, Stage, StoredInputs
from .classes import class_names, exact_class, unfitted
from .probing import affine_form, as_stage, attempt, fixed_rows, trial_blocks, unweighted
from .pykoop_pipeline import Pipeline


def is_model(names: list[str]) -> bool:
    return not {"KoopmanPipeline", "KoopmanRegressor", "LmiHinfZpkMeta"}.isdisjoint(names)


def convert(source: Any, dt: float | None, *, lifts_inputs: bool = False) -> KoopmanModel:
    """With ``lifts_inputs``, B acts on the pipeline's lifted inputs even where it need not."""
    piped = "KoopmanPipeline" in class_names(source, "pykoop")
    regressor = getattr(source, "regressor_", None) if piped else source
    if regressor is None or not hasattr(regressor, "coef_"):
        raise unfitted(source)
    both, size = check.matrix(regressor.coef_, "nominal.coef_").T, regressor.n_states_in_
    if len(both) != size:
        raise ValueError(
            f"nominal predicts {len(both)} values from {size} states, so it cannot be iterated; "
            "refit it with n_inputs set to the number of input columns"
        )
    check.operator_size(size, "nominal")
    states, inputs = source.n_states_in_, source.n_inputs_in_
    columns = source.feature_names_in_
    names = () if columns is None else tuple(columns[int(source.episode_feature_) :])
    a, b = both[:, :size], both[:, size:]
    labels: dict[str, Any] = {"state_names": names[:states], "input_names": names[states:]}
    if not piped:
        return KoopmanModel(a, b, **labels)
    functions = tuple(copy.deepcopy(f) for _, f in source.lifting_functions_)
    episodes, delays = bool(source.episode_feature_), source.min_samples_ - 1
    pipeline = Pipeline(functions, episodes, states, inputs, delays, size)
    decoder, offset = _readout(pipeline)
    lifting = Lifting(states, _state_stages(pipeline), False, decoder, offset)
    fixed = fixed_rows(lifting)
    if form := None if lifts_inputs else _input_form(pipeline, b.shape[1]):
        a, b, lifting = _on_plain_inputs(a, b, lifting, *form)
    else:
        window = (states + inputs) * (delays + 1)
        forcing = as_stage(pipeline.lift_input, window, pipeline.landmarks)
        lifting = replace(lifting, forcing=forcing, inputs=inputs)
    _verify(source, pipeline, np.hstack([a, b]), lifting)
    fixed = np.pad(fixed, (0, len(a) - size), constant_values=True)
    fit = unweighted(fixed, states, b.shape[1])
    return KoopmanModel(a, b, **labels, _lifting=lifting, _fit=fit)


def _readout(pipeline: Pipeline) -> tuple[np.ndarray, np.ndarray]:
    if readout := affine_form(pipeline.retract, pipeline.size):
        return readout
    found = ", ".join(type(function).__name__ for function in pipeline.functions)
    raise ValueError(
        f"nominal has lifting functions ({found}) from which the state is not recovered "
        "linearly; apply AnglePreprocessor or a nonlinear scaler to the data beforehand"
    )


def _input_form(pipeline: Pipeline, drives: int) -> tuple[list[np.ndarray], np.ndarray] | None:
    """Each G_k and c, if B multiplies no more than Σ G_k u_{t−k} + c."""
    length = pipeline.delays + 1
    if not drives:
        return [np.empty((0, 0))], np.empty(0)
    window = (pipeline.states + pipeline.inputs) * length
    if not (form := affine_form(pipeline.lift_input, window, pipeline.landmarks)):
        return None
    of_states, of_inputs = np.hsplit(form[0], [pipeline.states * length])
    # A function that is flat on every trial may still have a bump elsewhere.
    if of_states.any() or not of_inputs.any(axis=1).all():
        return None
    gains = np.hsplit(of_inputs, length)
    return gains[: max(k for k, gain in enumerate(gains) if gain.any()) + 1], form[1]


def _on_plain_inputs(
    a: np.ndarray, b: np.ndarray, lifting: Lifting, gains: list[np.ndarray], bias: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Lifting]:
    """Past inputs become observables that shift, and centred inputs leave a constant."""
    size, past, inputs, constant = len(a), len(gains) - 1, gains[0].shape[1], bool(bias.any())
    stored = past * inputs
    total = size + stored + constant
    both = np.zeros((total, total + inputs))
    drifts = [(b @ bias)[:, None]] if constant else []
    both[:size] = np.hstack([a, *(b @ gain for gain in gains[1:]), *drifts, b @ gains[0]])
    sources = np.r_[total : total + inputs, size : size + stored][:stored]
    both[size + np.arange(stored), sources] = 1
    if constant:
        both[-1, total - 1] = 1
    # pykoop's own forecasts take the start's history of inputs, and callers may pass it alike.
    delayed = past or b.shape[1] != inputs
    lifting = replace(
        lifting,
        stages=(*lifting.stages, StoredInputs(past, inputs)) if past else lifting.stages,
        constant=constant,
        decoder=np.pad(lifting.decoder, ((0, 0), (0, total - size))),
        inputs=inputs if past else 0,
        leading_inputs=lifting.delays if delayed else 0,
    )
    return both[:, :total], both[:, total:], lifting


def _verify(source: Any, pipeline: Pipeline, both: np.ndarray, lifting: Lifting) -> None:
    """Compare one step with pykoop's own, from windows of every size."""
    length, inputs = pipeline.delays + 1, pipeline.inputs

    def differ(window: np.ndarray) -> bool:
        x, u = np.split(window, [pipeline.states * length])
        with sys.modules["pykoop"].config_context(skip_validation=True):  # of the columns' names
            drives = np.pad(u.reshape(length, inputs)[::-1], ((0, 1), (0, 0)))
            history = x.reshape(length, -1)[::-1]
            theirs = source.predict_trajectory(history, drives, episode_feature=False)[-1]
        stored = u[inputs : inputs * (lifting.stored + 1)]
        terms = lifting.regressors(np.r_[x, stored][None], u[None, :inputs])[0]
        ours = lifting.decoder @ both @ terms + lifting.offset
        room = np.abs(lifting.decoder) @ np.abs(both) @ np.abs(terms) + np.abs(lifting.offset)
        return bool((np.abs(ours - theirs) > 1e-6 * room).any())

    blocks = [*trial_blocks((pipeline.states + inputs) * length), pipeline.landmarks]
    if any(attempt(differ, block[-1]) for block in blocks if len(block)):
        raise ValueError(
            "nominal forecasts otherwise than its lifting functions and its coef_ imply, so its "
            "conversion cannot be verified; fit its data with koopset.edmd instead"
        )


def _state_stages(pipeline: Pipeline) -> tuple[Stage, ...]:
    stages, states = _storable(pipeline.functions), pipeline.states
    if stages is None:
        window = states * (pipeline.delays + 1)
        function = as_stage(pipeline.lift_state, window, pipeline.landmarks[:, :window])
        return (Shift(pipeline.delays), function) if pipeline.delays else (function,)
    spare = pipeline.delays - sum(stage.count for stage in stages if isinstance(stage, Shift))
    if spare:  # the inputs reach further back than the states, and both windows have one length
        stages = [Shift(spare), _monomials(np.eye(states, states * (spare + 1))), *stages]
    return tuple(stages)


def _storable(functions: Any) -> list[Stage] | None:
    """What the functions do to the state, as stages that a file can hold, or None."""
    stages: list[Stage] = []
    for function in functions:
        kind, states = exact_class(function, "pykoop"), function.n_states_in_
        if kind == "SplitPipeline":
            inner = _storable(f for _, f in function.lifting_functions_state_)
            if inner is None:
                return None
            stages += inner
        elif kind == "PolynomialLiftingFn":
            rows = function.transform_order_[: function.n_states_out_]
            stages.append(_monomials(function.transformer_.powers_[rows, :states]))
        elif kind == "ConstantLiftingFn":
            stages.append(_monomials(np.eye(states + 1, states)))
        elif kind == "DelayLiftingFn":
            stages.append(Shift(function.n_states_out_ // states - 1))
        elif kind != "BilinearInputLiftingFn":
            return None
    return stages


def _monomials(exponents: np.ndarray) -> Products:
    return Products(exponents.astype(np.int64), np.zeros(exponents.shape[1]))
