"""From complex modes to a real operator in the coordinates that they span."""

from dataclasses import dataclass, replace

import numpy as np

from .._base import checks as check
from .._models.lifting import Lifting
from .._models.model import KoopmanModel
from .._models.observables import channel_spread
from .._models.reduction import Reduction
from .._models.regression.streaming import Regression
from .._models.stages import Projection, Shift, Stage
from .._models.statistics import Fit
from .probing import unweighted

_FIELD = 64  # channels, from which bands are better made in the components
_IMAGINARY = 1e-5  # dropping this much changes the real part of a forecast by its square


@dataclass(frozen=True, eq=False)
class Modal:
    """w⁺ − mean = modes · step · modes⁺ (w − mean) + B u, where w is a window, newest first."""

    modes: np.ndarray  # (window, modes)
    step: np.ndarray  # (modes, modes)
    delays: int = 0
    mean: np.ndarray | None = None
    input_matrix: np.ndarray | None = None
    snapshots: np.ndarray | None = None  # a column for each window of the data
    inputs: np.ndarray | None = None  # and for the input that followed it


def real_model(modal: Modal, dt: float | None, way_out: str) -> KoopmanModel:
    """``way_out`` says how to make the library fit modes in conjugate pairs."""
    if not (modal.modes.any() and np.isfinite(modal.modes).all() and np.isfinite(modal.step).all()):
        raise ValueError(
            "nominal has no modes, or NaN or infinite ones; refit it with another rank"
        )
    modal = replace(modal, modes=modal.modes.astype(complex))  # in double precision
    basis = _real_basis(modal, way_out)
    window, size = basis.shape
    states = window // (modal.delays + 1)
    basis = np.eye(size) if size == window else basis
    operator = _restricted(modal, basis).real
    b = np.empty((size, 0)) if modal.input_matrix is None else basis.T @ modal.input_matrix

    stages: tuple[Stage, ...] = (Shift(modal.delays),) if modal.delays else ()
    # A window that the operator does not merely shift must not be rebuilt from the forecast.
    shifts = np.allclose(operator[states:], np.eye(size)[:-states], rtol=0, atol=1e-9)
    if size < window or not shifts:
        stages += (Projection(basis.T.copy()),)
    decoder, offset = basis[:states], np.zeros(states)
    if modal.mean is not None:
        center = basis.T @ modal.mean
        offset = modal.mean[:states] - decoder @ center
        operator = np.block([[operator, (center - operator @ center)[:, None]], [0 * center, 1]])
        decoder, b = np.pad(decoder, ((0, 0), (0, 1))), np.pad(b, ((0, 1), (0, 0)))
    lifting = Lifting(states, stages, modal.mean is not None, decoder, offset)
    fit = _fit(modal, lifting, np.hstack([operator, b]))
    model = KoopmanModel(operator, b, dt=dt, _lifting=lifting, _fit=fit)
    return _with_reduction(model, basis) if states >= _FIELD and size < window else model


def _with_reduction(model: KoopmanModel, basis: np.ndarray) -> KoopmanModel:
    """The same model, lifting only the components of a field that its modes span at any delay."""
    lifting, fit = model.lifting, model.statistics
    lags = np.split(basis, lifting.delays + 1)
    span = _span(np.hstack(lags), np.tile(basis, len(lags))) if lifting.delays else basis
    rank = span.shape[1]
    if rank > min(lifting.states // 2, check.MAX_SIZE):
        return model
    stages: tuple[Stage, ...] = ()
    decoder, offset = np.eye(rank, lifting.size), np.zeros(rank)
    if lifting.delays:
        stages = Shift(lifting.delays), Projection(np.hstack([lag.T @ span for lag in lags]))
        decoder, offset = span.T @ lifting.decoder, span.T @ lifting.offset
    # The mean lies outside the span, so that the observables stay as they are.
    reduction = Reduction(np.ascontiguousarray(span), lifting.offset - span @ offset)
    if fit:
        fit = replace(fit, scale=np.full(rank, fit.scale.max() * np.sqrt(lifting.states)))
    lifting = Lifting(rank, stages, lifting.constant, decoder, offset)
    return replace(model, _lifting=lifting, _fit=fit, _reduction=reduction)


def _restricted(modal: Modal, basis: np.ndarray) -> np.ndarray:
    return (basis.T @ modal.modes) @ modal.step @ (np.linalg.pinv(modal.modes) @ basis)


def _real_basis(modal: Modal, way_out: str) -> np.ndarray:
    """Orthonormal columns that span the modes and the reach of the inputs."""
    basis = _span(np.hstack([modal.modes.real, modal.modes.imag]), np.tile(modal.modes, 2))
    operator = _restricted(modal, basis)
    imaginary = np.abs(operator.imag).max() / (np.abs(operator).max() or 1)
    if imaginary > _IMAGINARY:
        raise ValueError(
            f"nominal is a complex model: its modes are not in conjugate pairs, and its operator "
            f"has imaginary parts up to {imaginary:.2g} of its size; {way_out}"
        )
    basis = basis[:, : modal.modes.shape[1]]  # the rest is the mismatch within pairs
    if modal.input_matrix is not None:
        both = np.hstack([basis, modal.input_matrix])
        basis = _span(both, both)
    check.operator_size(basis.shape[1], "nominal")
    return basis


def _span(columns: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The leading directions first, with each column measured against that of ``units``."""
    lengths = np.linalg.norm(units, axis=0)
    vectors, values, _ = np.linalg.svd(columns / np.where(lengths, lengths, 1), False)
    return vectors[:, values > 1e-14 * values[0]]


def _fit(modal: Modal, lifting: Lifting, plant: np.ndarray) -> Fit | None:
    """What the snapshots tell, if the library has kept them."""
    fixed = np.isin(np.arange(lifting.size), list(lifting.copies))
    if modal.snapshots is None:
        return unweighted(fixed, lifting.states, plant.shape[1] - lifting.size)
    z = lifting.of_windows(modal.snapshots.T).T
    x = z if modal.inputs is None else np.vstack([z, modal.inputs])
    after = plant @ x
    regression = Regression(x, lifting.size)
    # As in edmd, each snapshot counts by the length of its step.
    lengths = np.linalg.norm((after - z).T / channel_spread(z.T), axis=1)
    regression.add(x, after, lengths + 1e-12)
    # One scale for all, since rounding in a mode would dwarf a state that is nearly zero.
    scale = np.full(lifting.states, np.abs(modal.snapshots).max())
    return regression.statistics(fixed, scale)
