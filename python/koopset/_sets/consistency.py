"""Checks that the parts of a loaded set fit together, since the core trusts the shapes it gets.

A table gives each array of a record by its path, and its shape by the names of its axes: "n d" is a
matrix of floats, and "d+inputs:b" a mask. An axis takes its length where it is first met. A "?" in
a path marks a part that may be None.
"""

from collections.abc import Iterator
from math import inf
from typing import Any

import numpy as np

from .._base import checks as check
from .._forecast.calibration import Calibration
from .._forecast.replay import Replay
from .._identify.state_space.choice import StateSpaceChoice
from .._kernels import Kernel
from .._models import stages
from .._models.lifting import Lifting
from .._models.model import KoopmanModel
from .._models.stages import Function, Shift, StoredInputs, Units
from .origins import CalibratedOrigin, Origin

_STAGES: dict[type, dict[str, str]] = {
    Shift: {},
    StoredInputs: {},
    stages.Products: {"exponents": "k channels:i", "center": "channels"},
    stages.Bumps: {"centers": "k channels", "widths": "channels"},
    stages.Waves: {"frequencies": "k channels", "phases": "k"},
    Units: {"weights": "k channels", "biases": "k"},
    stages.Projection: {"matrix": "k channels"},
    Function: {"columns": "k:i", "sample": "rows channels", "probe": "probes results"},
    stages.Ramps: {
        "sources": "k:i",
        "centers": "k",
        "scales": "k",
        "lower": "k",
        "upper": "k",
        "baselines?": "k:i",
    },
}
_MODEL = {
    "operator": "d d",
    "input_matrix?": "d drives",
    "lifting.decoder": "states d",
    "lifting.offset": "states",
    "lifting.observer?.mean": "order",
    "lifting.observer?.gain": "order states",
    "lifting.observer?.correction": "order states",
    "lifting.observer?.noise_root": "states states",
    "lifting.observer?.prior_root": "order order",
    "reduction?.basis": "channels states",
    "reduction?.mean": "channels",
    "statistics?.fixed_rows": "d:b",
    "statistics?.initial": "d+drives d+drives",
    "statistics?.readout": "d+drives d+drives",
    "statistics?.scale": "states",
    "statistics?.terms?": "d+drives:b",
    "statistics?.precision_root?": "d+drives terms",
    "statistics?.residual?": "d",
    "statistics?.moment_root?": "d+drives moments",
    "statistics?.mean?": "d+drives",
    "statistics?.excerpt?.values": "rows states+inputs",
    "statistics?.excerpt?.lost": "rows states:b",
    "statistics?.excerpt?.lengths": "runs:i",
}
_CALIBRATION = {
    "units.center": "states+inputs",
    "units.scale": "states+inputs",
    "units.extent?": "sides states+inputs",
    "errors.scale": "steps states",
    "errors.spread_unit": "steps states",
    "errors.mean_term": "steps states",
    "errors.share": "states",
    "errors.growth": "states",
    "errors.amplitude_unit": "steps",
    "errors.most_excess": "steps",
    "truncation?": "channels",
    "scores.levels": "levels",
    "scores.pointwise": "levels steps columns",
    "scores.constant": "levels steps columns",
    "scores.path": "levels steps",
    "scores.independent": "steps:i",
    "scores.sides?.skewed": "columns:b",
    "scores.sides?.pointwise": "sides levels steps columns",
    "scores.sides?.balance": "sides steps columns",
    "histories?.lengths": "lengths:i",
    "histories?.ratios": "lengths steps states",
    "histories?.ages": "states:i",
}
_POSITIVE = (
    "errors.scale",
    "errors.spread_unit",
    "errors.mean_term",
    "errors.amplitude_unit",
    "errors.trusted",
    "scores.levels",
    "scores.independent",
    "scores.count",
    "histories?.read",
    "histories?.ratios",
    "size",
    "distance",
)
_REPLAY = {
    "noise": "rows states",
    "offsets": "n:i",
    "levels": "levels",
    "widening": "levels times states",
}


def expect(array: Any, name: str, *shape: int, kind: str = "f") -> None:
    if not isinstance(array, np.ndarray) or array.shape != shape or array.dtype.kind != kind:
        raise ValueError(f"{name} is not an array of shape {shape} and of the right type")
    if kind == "f" and not np.isfinite(array).all():
        raise ValueError(f"{name} is not finite")


def expect_shapes(record: Any, table: dict[str, str], **sizes: int) -> dict[str, int]:
    """Raise unless a record has the arrays of a table. Returns the length of every axis."""
    for path, shape in table.items():
        axes, _, kind = shape.partition(":")
        for array in _at(record, path):
            sizes = dict(zip(axes.split(), np.shape(array), strict=False)) | sizes
            lengths = [sum(sizes.get(n, -1) for n in axis.split("+")) for axis in axes.split()]
            expect(array, path.replace("?", ""), *lengths, kind=kind or "f")
    return sizes


def _at(record: Any, path: str) -> Iterator[Any]:
    """The part of a record at that path, unless it is left out."""
    for name in path.split("."):
        record = getattr(record, name.rstrip("?"))
        if record is None and name.endswith("?"):
            return
    yield record


def _between(record: Any, path: str, low: float, high: float = inf) -> None:
    for values in _at(record, path):
        inside = (low < values) & (values < high)
        _require(np.all(inside), f"{path.replace('?', '')} is out of range")


def _require(holds: Any, otherwise: str) -> None:
    if not holds:
        raise ValueError(otherwise)


def _stage(stage: Any, channels: int) -> int:
    """Returns the stage's width."""
    _require(type(stage) in _STAGES, "a step of the observables is unknown")
    sizes = expect_shapes(stage, _STAGES[type(stage)], channels=channels)
    match stage:
        case stages.Bumps():
            _between(stage, "widths", 0)
        case stages.Ramps():
            _between(stage, "sources", -1, channels)
            _between(stage, "baselines?", -inf, channels)
        case Function():
            check.flag(stage.keeps_input, "keeps_input")
            _between(stage, "columns", -1, sizes["results"])
            _require(sizes["probes"] <= sizes["rows"], "a function's probe exceeds its sample")
    return stage.width(channels)


def _lifting(lifting: Lifting, drives: int) -> None:
    kinds, observer = list(map(type, lifting.stages)), lifting.observer
    counts = lifting.states, lifting.inputs, lifting.delays, lifting.window
    _require(set(map(type, counts)) == {int}, "the lifting's counts are not integers")
    check.integer(lifting.delays, "delays", 0, check.MAX_SIZE)
    check.integer(lifting.leading_inputs, "leading_inputs", 0, check.MAX_SIZE)
    check.flag(lifting.constant, "constant")
    feedthrough = check.flag(lifting.feedthrough, "feedthrough")
    _require(feedthrough <= lifting.stored, "the feedthrough does not fit the model")
    if StoredInputs in kinds:
        first = kinds.index(StoredInputs)
        alike = getattr(lifting.stages[first], "inputs", 0) == lifting.inputs == drives
        later = {Shift, StoredInputs} & set(kinds[first + 1 :])
        _require(
            alike and not later and not lifting.forcing, "the stored inputs do not fit the model"
        )
    if observer:  # the core's filter takes z to start with the hidden state, and B to act on u
        plain = (
            kinds in ([], [StoredInputs], [Units], [StoredInputs, Units]) and not lifting.forcing
        )
        _require(plain and lifting.fresh and lifting.inputs == drives, "the observer does not fit")
        _require(type(observer.drifts) is int, "the observer's drifts are not an integer")
        _between(observer, "drifts", -1, lifting.fresh + 1)
    channels = lifting.fresh
    for stage in lifting.stages:
        channels = _stage(stage, channels)
    if lifting.forcing is not None:
        lifted = _stage(lifting.forcing, (lifting.states + lifting.inputs) * (lifting.delays + 1))
        fits = isinstance(lifting.forcing, Function) and lifted == drives
        _require(fits, "the lifted inputs do not fit the input matrix")


def check_model(model: KoopmanModel) -> dict[str, int]:
    """Raise unless the records of a loaded model fit together. Returns the length of every axis."""
    _require(isinstance(model, KoopmanModel), "its model is missing")
    drives = 0 if model.input_matrix is None else model.input_matrix.shape[1]
    _lifting(model.lifting, drives)
    sizes = expect_shapes(model, _MODEL, drives=drives, inputs=model.n_inputs)
    for lengths in _at(model, "statistics?.excerpt?.lengths"):
        adds_up = lengths.min() > 0 and sum(lengths.tolist()) == sizes["rows"]
        _require(adds_up, "the excerpt's runs do not add up to its rows")
    if model.statistics and isinstance(choice := model.statistics.selection, StateSpaceChoice):
        expect_shapes(choice, {"entries": "k:i", "root": "k rank"})
        _between(choice, "entries", -1, sizes["d"] * (sizes["d"] + drives))
    repr(model)  # reads what the fit chose
    return sizes


def check_set(
    *,
    operators: np.ndarray,
    input_matrices: np.ndarray | None,
    distances: np.ndarray,
    chain: np.ndarray,
    model: KoopmanModel,
    origin: Origin,
    calibration: Calibration | Replay | None,
) -> None:
    sizes, n = check_model(model), len(operators)
    d, drives, states = sizes["d"], sizes["drives"], sizes["states"]
    expect(operators, "operators", n, d, d)
    if drives or input_matrices is not None:
        expect(input_matrices, "input_matrices", n, d, drives or -1)
    expect(distances, "distances", n)
    expect(chain, "chain", n, kind="i")

    parts = origin, origin.kernel, origin.settings, origin.seed
    _require(all(map(isinstance, parts, (Origin, Kernel, dict, int))), "its origin is incomplete")
    expect(origin.free, "free", d, d + drives, kind="b")
    if isinstance(origin, CalibratedOrigin):
        check.integer(origin.steps, "steps")
        check.number(origin.level, "level", "(0, 1)")
    run = origin.diagnostics(np.zeros(1))
    repr((origin, run, run.warnings))  # reads every field

    if isinstance(calibration, Replay):
        found = expect_shapes(calibration, _REPLAY, n=n, states=states)
        _require(
            found["rows"] and found["levels"] and calibration.steps > 0, "its calibration is empty"
        )
        _between(calibration, "least_leverage", 0)
        _between(calibration, "offsets", -1, found["rows"])
    elif calibration is not None:
        known = {"states": states, "inputs": model.n_inputs, "channels": model.n_states}
        found = expect_shapes(calibration, _CALIBRATION, sides=2, **known)
        columns = found["columns"] in (1, 1 if model.reduction else states)
        truncated = (calibration.truncation is None) == (model.reduction is None)
        filled = found["steps"] and found["levels"] and found.get("lengths", 1)
        _require(columns and truncated and filled, "the calibration does not fit its model")
        _between(calibration, "errors.share", 0, 1)
        for path in _POSITIVE:
            _between(calibration, path, 0)
