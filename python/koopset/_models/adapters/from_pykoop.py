"""pykoop pipelines and regressors, whose ``coef_.T`` is [A B]."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import _checks as check
from ..lifting import Lifting
from ..model import KoopmanModel
from ..stages import Products, Shift, Stage
from .classes import class_names, exact_class, unfitted
from .probing import affine_form, as_stage, fixed_rows, unweighted


def is_model(names: list[str]) -> bool:
    return not {"KoopmanPipeline", "KoopmanRegressor", "LmiHinfZpkMeta"}.isdisjoint(names)


def convert(source: Any, dt: float | None) -> KoopmanModel:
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
    lifting = Lifting.identity(size)
    if piped:
        functions = tuple(copy.deepcopy(f) for _, f in source.lifting_functions_)
        episodes, delays = bool(source.episode_feature_), source.min_samples_ - 1
        a, b, lifting = _lifted(_Pipeline(functions, episodes, states, inputs, delays, size), a, b)
    return KoopmanModel(
        a,
        b,
        state_names=names[:states],
        input_names=names[states:],
        _lifting=lifting,
        _fit=unweighted(fixed_rows(lifting), states, b.shape[1]),
    )


@dataclass(frozen=True, eq=False)
class _Pipeline:
    """A pipeline's lifting functions, applied to many windows at once."""

    functions: tuple[Any, ...]
    episodes: bool  # whether they expect a first column of episode numbers
    states: int
    inputs: int
    delays: int
    size: int

    def lift_state(self, windows: np.ndarray) -> np.ndarray:
        unforced = np.pad(windows, ((0, 0), (0, self.inputs * (self.delays + 1))))
        return self._lift(unforced)[:, : self.size]

    def lift_input(self, windows: np.ndarray) -> np.ndarray:
        return self._lift(windows)[:, self.size :]

    def _lift(self, windows: np.ndarray) -> np.ndarray:
        # Windows go end to end as one episode, as pykoop would loop over separate ones.
        count, length = len(windows), self.delays + 1
        parts = np.split(windows, [self.states * length], axis=1)
        series = np.dstack([x.reshape(count, length, x.shape[1] // length) for x in parts])
        rows = series[:, ::-1].reshape(count * length, -1)
        rows = np.pad(rows, ((0, 0), (int(self.episodes), 0)))
        for function in self.functions:
            rows = function.transform(rows)
        return rows[::length, int(self.episodes) :]

    def retract(self, lifted: np.ndarray) -> np.ndarray:
        first = int(self.episodes)
        drives = self.functions[-1].n_inputs_out_ if self.functions else self.inputs
        states = []
        for rows in np.pad(lifted, ((0, 0), (first, drives)))[:, None]:
            for function in reversed(self.functions):
                rows = function.inverse_transform(rows)
            states.append(rows[-1, first : first + self.states])
        return np.array(states)


def _lifted(
    pipeline: _Pipeline, a: np.ndarray, b: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Lifting]:
    readout = affine_form(pipeline.retract, pipeline.size)
    if readout is None:
        found = ", ".join(type(function).__name__ for function in pipeline.functions)
        raise ValueError(
            f"nominal has lifting functions ({found}) from which the state is not recovered "
            "linearly; apply AnglePreprocessor or a nonlinear scaler to the data beforehand"
        )
    decoder, offset = readout
    states, inputs, length = pipeline.states, pipeline.inputs, pipeline.delays + 1
    stages = _state_stages(pipeline)
    scaling = _input_scaling(pipeline) if b.shape[1] == inputs else None
    if scaling is None:
        forcing = as_stage(pipeline.lift_input, (states + inputs) * length)
        return a, b, Lifting(states, stages, False, decoder, offset, forcing, inputs)
    gain, bias = scaling
    if bias.any():  # centred inputs leave a constant drive
        a = np.block([[a, (b @ bias)[:, None]], [np.zeros(len(a)), 1]])
        b, decoder = np.pad(b, ((0, 1), (0, 0))), np.pad(decoder, ((0, 0), (0, 1)))
    return a, b @ gain, Lifting(states, stages, bool(bias.any()), decoder, offset)


def _input_scaling(pipeline: _Pipeline) -> tuple[np.ndarray, np.ndarray] | None:
    """G and c, if B multiplies no more than G u + c of the present input."""
    if not pipeline.inputs:
        return np.empty((0, 0)), np.empty(0)
    length = pipeline.delays + 1
    form = affine_form(pipeline.lift_input, (pipeline.states + pipeline.inputs) * length)
    present = pipeline.states * length + np.arange(pipeline.inputs)
    if form is None or np.delete(form[0], present, axis=1).any():
        return None
    return form[0][:, present], form[1]


def _state_stages(pipeline: _Pipeline) -> tuple[Stage, ...]:
    stages, states = _storable(pipeline.functions), pipeline.states
    if stages is None:
        function = as_stage(pipeline.lift_state, states * (pipeline.delays + 1))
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
