"""pykoop pipelines and regressors, whose ``coef_.T`` is [A B].

A window of a pipeline is its last ``delays + 1`` states and then as many inputs, each newest first.
"""

import copy
import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base import checks as check
from .._models.lifting import Lifting
from .._models.model import KoopmanModel
from .._models.stages import Shift, Stage, StoredInputs
from .probing import (
    affine_form,
    as_function,
    as_products,
    attempt,
    class_names,
    exact_class,
    fixed_rows,
    trial_blocks,
    unfitted,
    unweighted,
)

_LANDMARKS = 64  # centres of radial functions that are tried
_MONOMIAL = ("PolynomialLiftingFn", "ConstantLiftingFn", "DelayLiftingFn", "BilinearInputLiftingFn")


@dataclass(frozen=True, eq=False)
class Pipeline:
    """A copy of a pipeline's lifting functions, applied to many windows at once."""

    functions: list[Any]
    first: int  # 1 if they expect a first column of episode numbers
    states: int
    inputs: int
    length: int  # of a window
    size: int  # of the lifted state

    def lift_state(self, windows: np.ndarray) -> np.ndarray:
        unforced = np.pad(windows, ((0, 0), (0, self.inputs * self.length)))
        return self._lift(unforced)[:, : self.size]

    def lift_input(self, windows: np.ndarray) -> np.ndarray:
        return self._lift(windows)[:, self.size :]

    def series(self, windows: np.ndarray) -> np.ndarray:
        """The windows end to end as one episode, since pykoop would loop over separate ones."""
        parts = np.hsplit(windows, [self.states * self.length])
        each = np.dstack([part.reshape(len(part), self.length, -1) for part in parts])
        return np.concatenate(each[:, ::-1])

    def _lift(self, windows: np.ndarray) -> np.ndarray:
        rows = np.pad(self.series(windows), ((0, 0), (self.first, 0)))
        for function in self.functions:
            rows = function.transform(rows)
        return rows[:: self.length, self.first :]


def convert(source: Any, dt: float | None, *, lifts_inputs: bool = False) -> KoopmanModel:
    """With ``lifts_inputs``, B acts on the pipeline's lifted inputs even where it need not."""
    piped = "KoopmanPipeline" in class_names(source, "pykoop")
    regressor: Any = getattr(source, "regressor_", None) if piped else source
    if not hasattr(regressor, "coef_"):
        raise unfitted(source)
    plant, size = check.matrix(regressor.coef_, "nominal.coef_").T, regressor.n_states_in_
    if len(plant) != size:
        raise ValueError(
            f"nominal predicts {len(plant)} values from {size} states, so it cannot be iterated; "
            "refit it with n_inputs set to the number of input columns"
        )
    check.operator_size(size, "nominal")
    states, inputs, first = source.n_states_in_, source.n_inputs_in_, int(source.episode_feature_)
    names = () if source.feature_names_in_ is None else tuple(source.feature_names_in_[first:])
    lifting, fit = Lifting.identity(size), None
    if piped:
        functions = [copy.deepcopy(function) for _, function in source.lifting_functions_]
        pipeline = Pipeline(functions, first, states, inputs, source.min_samples_, size)
        plant, lifting, fixed = _piped(source, pipeline, plant, lifts_inputs)
        fit = unweighted(fixed, states, plant.shape[1] - lifting.size)
    a, b = np.hsplit(plant, [lifting.size])
    return KoopmanModel(
        a, b, state_names=names[:states], input_names=names[states:], _lifting=lifting, _fit=fit
    )


def _piped(
    source: Any, pipeline: Pipeline, plant: np.ndarray, lifts_inputs: bool
) -> tuple[np.ndarray, Lifting, np.ndarray]:
    """[K B], its lifting, and which of its rows are fixed."""
    states, inputs, length = pipeline.states, pipeline.inputs, pipeline.length
    landmarks = _landmarks(pipeline)
    blocks = [*trial_blocks((states + inputs) * length), landmarks]
    stages: list[Stage] = [Shift(length - 1)] if length > 1 else []
    if _gives_monomials(pipeline.functions):
        stages.append(as_products(pipeline.lift_state, states * length))
    else:
        unforced = [*trial_blocks(states * length), landmarks[:, : states * length]]
        stages.append(as_function(pipeline.lift_state, unforced))
    lifting = Lifting(states, tuple(stages), False, *_readout(source, pipeline))
    fixed = fixed_rows(lifting)
    if inputs and not lifts_inputs and (form := _input_form(pipeline, landmarks)):
        plant, lifting = _on_plain_inputs(plant, lifting, *form)
    elif inputs:
        forcing = as_function(pipeline.lift_input, blocks)
        lifting = replace(lifting, forcing=forcing, inputs=inputs)
    for block in blocks:
        if attempt(_differs, source, pipeline, plant, lifting, block[-1:]):
            raise ValueError(
                "nominal forecasts otherwise than its lifting functions and its coef_ imply, so "
                "its conversion cannot be verified; fit its data with koopset.edmd instead"
            )
    return plant, lifting, np.pad(fixed, (0, lifting.size - len(fixed)), constant_values=True)


def _gives_monomials(functions: list[Any]) -> bool:
    """Whether the lifted state is monomials of the window, which a file can hold."""
    return all(
        _gives_monomials([inner for _, inner in function.lifting_functions_state_])
        if exact_class(function, "pykoop") == "SplitPipeline"
        else exact_class(function, "pykoop") in _MONOMIAL
        for function in functions
    )


def _readout(source: Any, pipeline: Pipeline) -> tuple[np.ndarray, np.ndarray]:
    """The decoder and the offset."""

    def retract(lifted: np.ndarray) -> np.ndarray:
        return np.array([source.retract_state(row, False)[-1] for row in lifted[:, None]])

    if readout := affine_form(retract, trial_blocks(pipeline.size, 3)):
        return readout
    found = ", ".join(type(function).__name__ for function in pipeline.functions)
    raise ValueError(
        f"nominal has lifting functions ({found}) from which the state is not recovered "
        "linearly; apply AnglePreprocessor or a nonlinear scaler to the data beforehand"
    )


def _input_form(pipeline: Pipeline, landmarks: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The gain and the bias, if the lifted inputs are an affine function of the inputs alone."""
    if form := affine_form(pipeline.lift_input, [*trial_blocks(landmarks.shape[1], 3), landmarks]):
        of_states, of_inputs = np.hsplit(form[0], [pipeline.states * pipeline.length])
        # A function that is flat on every trial may still have a bump elsewhere.
        if not of_states.any() and of_inputs.any(axis=1).all():
            return of_inputs, form[1]
    return None


def _on_plain_inputs(
    plant: np.ndarray, lifting: Lifting, gain: np.ndarray, bias: np.ndarray
) -> tuple[np.ndarray, Lifting]:
    """For a B that multiplies gain [u_t; u_{t−1}; …] + bias.

    The past inputs become observables that shift, and a bias leaves a constant.
    """
    size, inputs, constant = lifting.size, gain.shape[1] // (lifting.delays + 1), bool(bias.any())
    past = int(np.flatnonzero(gain.any(axis=0))[-1]) // inputs
    added = past * inputs + constant
    lifting = replace(
        lifting,
        stages=(*lifting.stages, StoredInputs(past, inputs)) if past else lifting.stages,
        constant=constant,
        decoder=np.pad(lifting.decoder, ((0, 0), (0, added))),
        inputs=inputs if past else 0,
        # pykoop's own forecasts take the start's history of inputs, and callers may pass it alike.
        leading_inputs=lifting.delays if past or len(gain) != inputs else 0,
    )
    present, stored, _ = np.hsplit(gain, [inputs, (past + 1) * inputs])
    driven = plant[:, size:] @ np.hstack([stored, bias[:, None][:, :constant], present])
    shifts = np.eye(lifting.size + inputs)[[lifting.copies[size + k] for k in range(added)]]
    return np.block([[plant[:, :size], driven], [shifts]]), lifting


def _differs(
    source: Any, pipeline: Pipeline, plant: np.ndarray, lifting: Lifting, window: np.ndarray
) -> bool:
    """Whether one step from a window is other than pykoop's own."""
    x, u = np.hsplit(pipeline.series(window), [pipeline.states])
    with sys.modules["pykoop"].config_context(skip_validation=True):  # of the columns' names
        theirs = source.predict_trajectory(x, np.pad(u, ((0, 1), (0, 0))), episode_feature=False)
    terms = lifting.regressors(np.append(x[::-1], u[-2::-1][: lifting.stored])[None], u[-1:])[0]
    ours = lifting.decoder @ plant @ terms + lifting.offset
    room = np.abs(lifting.decoder) @ np.abs(plant) @ np.abs(terms) + np.abs(lifting.offset)
    return bool((np.abs(ours - theirs[-1]) > 1e-6 * room).any())


def _landmarks(pipeline: Pipeline) -> np.ndarray:
    """Windows at rest near the centres of radial functions, which are flat elsewhere."""
    points = _centres(pipeline.functions, pipeline.states + pipeline.inputs, pipeline.first)
    points = points[:: len(points) // _LANDMARKS + 1]
    points = np.vstack([points, 0.9 * points + 0.1 * np.roll(points, 1, axis=0), 1.001 * points])
    parts = np.hsplit(points, [pipeline.states])
    return np.hstack([np.tile(part, pipeline.length) for part in parts])


def _centres(functions: list[Any], width: int, first: int) -> np.ndarray:
    """The centres of these functions, each in the coordinates that enter the first of them."""
    points = [np.empty((0, width))]
    for k, function in enumerate(functions):
        entering = function.n_states_in_ + function.n_inputs_in_
        if hasattr(function, "lifting_functions_state_"):
            inner = [f for _, f in function.lifting_functions_state_]
            centres = _centres(inner, function.n_states_in_, first)
        else:
            centres = getattr(getattr(function, "centers_", None), "centers_", np.empty((0, 0)))
        centres = np.pad(centres, ((0, 0), (first, entering - centres.shape[1])))
        for rows in centres[:: len(centres) // _LANDMARKS + 1, None]:
            for earlier in reversed(functions[:k]):
                rows = attempt(earlier.inverse_transform, rows)
            if rows is not None:
                points.append(rows[-1:, first:])
    return np.vstack(points)
