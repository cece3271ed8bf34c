"""Checks that the parts of a loaded set fit together, since the core trusts the shapes it gets."""

from typing import Any

import numpy as np

from .._base import checks as check
from .._forecast.calibration import Calibration
from .._forecast.replay import Replay
from .._identify.state_space.choice import StateSpaceChoice
from .._kernels import Kernel
from .._models.lifting import Lifting, Observer
from .._models.model import KoopmanModel
from .._models.stages import (
    Bumps,
    Function,
    Products,
    Projection,
    Ramps,
    Shift,
    Stage,
    StoredInputs,
    Units,
    Waves,
)
from .._models.statistics import Excerpt
from .._sampling.diagnostics import Diagnostics
from .origins import CalibratedOrigin, Origin, SampledOrigin


def expect(array: Any, name: str, *shape: int, kind: str = "f") -> None:
    if not isinstance(array, np.ndarray) or array.shape != shape or array.dtype.kind != kind:
        raise ValueError(f"{name} is not an array of shape {shape} and of the right type")
    if kind == "f" and not np.isfinite(array).all():
        raise ValueError(f"{name} is not finite")


def _stage(stage: Stage, channels: int) -> None:
    match stage:
        case Products(exponents, center):
            expect(exponents, "exponents", len(exponents), channels, kind="i")
            expect(center, "center", channels)
        case Bumps(centers, widths):
            expect(centers, "centers", len(centers), channels)
            expect(widths, "widths", channels)
            check.number(widths.min(), "a width", "(0, inf)")
        case Waves(frequencies, phases):
            expect(frequencies, "frequencies", len(phases), channels)
            expect(phases, "phases", len(phases))
        case Units(weights, biases):
            expect(weights, "weights", len(biases), channels)
            expect(biases, "biases", len(biases))
        case Projection(matrix):
            expect(matrix, "a projection", len(matrix), channels)
        case Function(_, columns, keeps_input, sample, probe):
            expect(columns, "columns", len(columns), kind="i")
            expect(sample, "sample", len(sample), channels)
            expect(probe, "probe", min(len(probe), len(sample)), probe.shape[1])
            if (
                not isinstance(keeps_input, bool)
                or not np.isin(columns, range(probe.shape[1])).all()
            ):
                raise ValueError("a function's columns are out of range")
        case Ramps(sources, centers, scales, lower, upper, baselines):
            expect(sources, "sources", len(sources), kind="i")
            for part in (centers, scales, lower, upper):
                expect(part, "a ramp's setting", len(sources))
            if not np.isin(sources, range(channels)).all():
                raise ValueError("a ramp's source is out of range")
            if baselines is not None:
                expect(baselines, "baselines", len(sources), kind="i")
                if baselines.max(initial=0) >= channels:
                    raise ValueError("a ramp's baseline is out of range")
        case Shift(int()) | StoredInputs(int(), int()):
            pass
        case _:
            raise ValueError("a step of the observables is unknown")


def _observer(lifting: Lifting, drives: int) -> None:
    """The core's filter takes z to start with the hidden state, and B to act on the inputs."""
    observer, order, outputs = lifting.observer, lifting.fresh, lifting.states
    if not isinstance(observer, Observer) or not order or lifting.forcing:
        raise ValueError("the observer does not fit the model")
    expect(observer.gain, "gain", order, outputs)
    expect(observer.correction, "correction", order, outputs)
    expect(observer.noise_root, "noise_root", outputs, outputs)
    expect(observer.mean, "mean", order)
    expect(observer.prior_root, "prior_root", order, order)
    for name, most in (("delays", check.MAX_SIZE), ("drifts", order)):
        if type(count := getattr(observer, name)) is not int or not 0 <= count <= most:
            raise ValueError(f"the observer's {name} are out of range")
    kinds = [type(stage) for stage in lifting.stages]
    if (
        kinds not in ([], [StoredInputs], [Units], [StoredInputs, Units])
        or lifting.inputs != drives
    ):
        raise ValueError("the observables do not fit a hidden state")


def _excerpt(excerpt: Excerpt, states: int, inputs: int) -> None:
    rows, lengths = len(excerpt.values), excerpt.lengths
    expect(excerpt.values, "the excerpt", rows, states + inputs)
    expect(excerpt.lost, "lost", rows, states, kind="b")
    expect(lengths, "lengths", len(lengths), kind="i")
    if not (lengths.min() > 0 and lengths.max() <= rows and lengths.sum() == rows):
        raise ValueError("the excerpt's runs do not add up to its rows")


def _lifting(lifting: Lifting, drives: int) -> None:
    if type(lifting.states) is not int or type(lifting.inputs) is not int:
        raise ValueError("the numbers of states and inputs are not integers")
    check.integer(lifting.delays, "delays", 0, check.MAX_SIZE)
    check.integer(lifting.leading_inputs, "leading_inputs", 0, check.MAX_SIZE)
    kinds = [type(stage) for stage in lifting.stages]
    if StoredInputs in kinds:
        first = kinds.index(StoredInputs)
        counts = {getattr(lifting.stages[first], "inputs", 0), lifting.inputs, drives}
        if {Shift, StoredInputs} & set(kinds[first + 1 :]) or len(counts) > 1 or lifting.forcing:
            raise ValueError("the stored inputs do not fit the model")
    if not isinstance(lifting.feedthrough, bool) or lifting.feedthrough > lifting.stored:
        raise ValueError("the feedthrough does not fit the model")
    if lifting.observer is not None:
        _observer(lifting, drives)
    channels = lifting.fresh
    for stage in lifting.stages:
        _stage(stage, channels)
        channels = stage.width(channels)
    expect(lifting.decoder, "decoder", lifting.states, channels + (lifting.constant is True))
    expect(lifting.offset, "offset", lifting.states)
    if lifting.forcing is not None:
        channels = (lifting.states + lifting.inputs) * (lifting.delays + 1)
        _stage(lifting.forcing, channels)
        if not isinstance(lifting.forcing, Function) or lifting.forcing.width(channels) != drives:
            raise ValueError("the lifted inputs do not fit the input matrix")


def check_model(model: KoopmanModel) -> None:
    """Raise unless the records of a loaded model fit together."""
    if not isinstance(model, KoopmanModel):
        raise ValueError("its model is missing")
    d, states = len(model.operator), model.lifting.states
    drives = 0 if model.input_matrix is None else model.input_matrix.shape[1]
    _lifting(model.lifting, drives)
    if (fit := model.statistics) is not None:
        expect(fit.fixed_rows, "fixed_rows", d, kind="b")
        expect(fit.initial, "initial", d + drives, d + drives)
        expect(fit.readout, "readout", d + drives, d + drives)
        expect(fit.scale, "scale", states)
        if fit.terms is not None:
            expect(fit.terms, "terms", d + drives, kind="b")
        if (root := fit.precision_root) is not None:
            expect(root, "precision_root", d + drives, root.shape[1])
        if fit.residual is not None:
            expect(fit.residual, "residual", d)
        if (root := fit.moment_root) is not None:
            expect(root, "moment_root", d + drives, root.shape[1])
        if fit.mean is not None:
            expect(fit.mean, "mean", d + drives)
        if isinstance(choice := fit.selection, StateSpaceChoice):
            expect(choice.entries, "entries", len(choice.entries), kind="i")
            expect(choice.root, "root", len(choice.entries), choice.root.shape[1])
            if not ((choice.entries >= 0) & (choice.entries < d * (d + drives))).all():
                raise ValueError("the covariance's entries are out of range")
        if fit.excerpt is not None:
            _excerpt(fit.excerpt, states, model.n_inputs)
    repr(model)  # reads what the fit chose
    if model.reduction is not None:
        expect(model.reduction.basis, "basis", model.n_states, states)
        expect(model.reduction.mean, "mean", model.n_states)


def _origin(origin: Origin, rows: int, columns: int) -> None:
    parts: list[tuple[Any, type]] = [(origin, Origin), (origin.kernel, Kernel)]
    parts += [(origin.settings, dict), (origin.seed, int)]
    if isinstance(origin, SampledOrigin):
        parts.append((origin.run, Diagnostics))
    for part, kind in parts:
        if not isinstance(part, kind):
            raise ValueError(f"its {kind.__name__} is missing")
    expect(origin.free, "free", rows, columns, kind="b")
    if isinstance(origin, CalibratedOrigin):
        check.integer(origin.steps, "steps")
        check.number(origin.level, "level", "(0, 1)")
    repr((origin, origin.diagnostics(np.zeros(1))))  # reads every field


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
    check_model(model)
    n, d, states = len(operators), len(model.operator), model.lifting.states
    drives = 0 if model.input_matrix is None else model.input_matrix.shape[1]
    expect(operators, "operators", n, d, d)
    if drives or input_matrices is not None:
        expect(input_matrices, "input_matrices", n, d, drives or -1)
    expect(distances, "distances", n)
    expect(chain, "chain", n, kind="i")
    _origin(origin, d, d + drives)
    if calibration is not None:
        calibration.check(n, states, model.n_inputs, model.n_states if model.reduction else None)
