"""deeptime models, whose operators act on rows."""

import copy
from typing import Any

import numpy as np

from .._base import checks as check
from .._models.lifting import Lifting
from .._models.model import KoopmanModel
from .._models.stages import Function, Products, call_on_rows
from .modal import Modal, real_model
from .probing import (
    as_function,
    as_products,
    attempt,
    class_names,
    exact_class,
    fixed_rows,
    trial_blocks,
    tried,
    unfitted,
    unweighted,
)


def convert(source: Any, dt: float | None) -> KoopmanModel:
    names = class_names(source, "deeptime")
    if "EDMD" in names and source.operator != "koopman":
        raise ValueError(
            f"nominal has operator={source.operator!r}, which moves densities and not states; "
            'refit it with operator="koopman"'
        )
    model = source.fetch_model() if "Estimator" in names else source
    if model is None:
        raise unfitted(source)
    for kind in class_names(model, "deeptime")[:1]:
        if kind in _MODELS:
            return _MODELS[kind](model)
    raise TypeError(
        f"nominal is a deeptime {names[0]}, which gives no forecast of the state by one linear "
        "operator; use DMD, EDMD or TICA"
    )


def _dmd(model: Any) -> KoopmanModel:
    modes, step = model.modes.T, np.diag(model.eigenvalues)
    if model.mode != "exact":  # it then projects by the adjoint, not the pseudo-inverse
        step = step @ modes.conj().T @ modes
    way_out = "refit it to real data, such as numpy.hstack([X.real, X.imag])"
    return real_model(Modal(modes, step), None, way_out)


def _tica(model: Any) -> KoopmanModel:
    left, right = model.instantaneous_coefficients, model.timelagged_coefficients
    if not np.array_equal(left, right):
        raise TypeError(
            "nominal is a deeptime VAMP model, whose operator maps one basis to another and so "
            "cannot be iterated; use EDMD, or TICA for reversible dynamics"
        )
    if exact_class(model.instantaneous_obs.obs2, "deeptime") != "Identity":
        raise ValueError(
            "nominal has an observable_transform, so it forecasts features and not states; "
            "fit TICA to the transformed data, or use EDMD"
        )
    values = model.singular_values
    modes = np.linalg.pinv(left).T
    step = np.diag(np.where(np.arange(len(values)) < model.output_dimension, values, 0))
    mean = model.mean_0 if model.cov.data_mean_removed else None
    return real_model(Modal(modes, step, mean=mean), None, "refit it to real data")


def _edmd(model: Any) -> KoopmanModel:
    operator = check.square_matrix(model.operator, "nominal.operator").T
    size, kind = len(operator), exact_class(model.basis, "deeptime")
    if kind == "Identity":
        return KoopmanModel(operator)
    columns = _state_columns(model.basis, size)
    states = len(columns)
    stage: Function | Products
    if kind == "Monomials":
        stage = as_products(model.basis, states)
    else:
        stage = as_function(copy.deepcopy(model.basis), trial_blocks(states))
    lifting = Lifting(states, (stage,), False, np.eye(size)[columns], np.zeros(states))
    return KoopmanModel(operator, _lifting=lifting, _fit=unweighted(fixed_rows(lifting), states))


def _state_columns(basis: Any, size: int) -> np.ndarray:
    """Where the basis holds each state. deeptime does not record their number, so try each."""
    columns = None
    for states in range(1, size + 1):
        blocks = trial_blocks(states)
        # Each wrong width is dismissed on a few rows, since it may give a great many columns.
        first = attempt(call_on_rows, basis, blocks[0][:3])
        found = tried(basis, blocks) if first is None or first.shape[1] == size else None
        rows, values = found or (blocks[0], blocks[0][:, :0])
        same = (values[:, None] == rows[..., None]).all(axis=0)
        if values.shape[1] == size and same.any(axis=1).all():
            columns = same.argmax(axis=1)  # too few states can pass, as with x[:, -1], so go on
        elif columns is not None:
            break
    if columns is None:
        raise ValueError(
            "nominal has a basis without the state among its functions, at states of either sign "
            "and any size, so no state can be read from its forecast; add each state to the basis "
            "as a column, and refit"
        )
    return columns


_MODELS = {"DMDModel": _dmd, "EDMDModel": _edmd, "CovarianceKoopmanModel": _tica}
