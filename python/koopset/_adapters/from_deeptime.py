"""deeptime models, whose operators act on rows."""

import copy
from typing import Any

import numpy as np

from .._base import checks as check
from .._models.lifting import Lifting
from .._models.model import KoopmanModel
from .._models.stages import Function, Products, Stage, call_on_rows
from .classes import class_names, exact_class, unfitted
from .modal import Modal, real_model
from .probing import as_stage, attempt, fixed_rows, trial_blocks, tried, unweighted


def is_model(names: list[str]) -> bool:
    return "Estimator" in names or "Model" in names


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
    kind = (class_names(model, "deeptime") or [""])[0]
    if kind == "DMDModel":
        return _dmd(model)
    if kind == "EDMDModel":
        return _edmd(model)
    if kind == "CovarianceKoopmanModel":
        return _tica(model)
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
    stage: Stage
    if kind == "Monomials":
        # At 2 in one channel and 1 in the others, a monomial is 2 to that channel's exponent.
        exponents = np.log2(model.basis(1 + np.eye(model.basis.d))).T.round().astype(np.int64)
        stage = Products(exponents, np.zeros(model.basis.d))
        decoder = (exponents.T == 1) * (exponents.sum(axis=1) == 1) * 1.0
    else:
        stage, decoder = _any_basis(copy.deepcopy(model.basis), size)
    states = len(decoder)
    lifting = Lifting(states, (stage,), False, decoder, np.zeros(states))
    fit = unweighted(fixed_rows(lifting), states, 0)
    return KoopmanModel(operator, _lifting=lifting, _fit=fit)


def _state_columns(basis: Any, states: int, size: int) -> np.ndarray | None:
    """Where the basis holds each of this many states, if it does for every trial state."""
    blocks = trial_blocks(states)
    # Each wrong width is dismissed on a few rows, since it may give a great many columns.
    first = attempt(lambda rows: call_on_rows(basis, rows), blocks[0][:3])
    if (first is not None and first.shape[1] != size) or (found := tried(basis, blocks)) is None:
        return None
    rows, values = found
    same = np.array([(values == state[:, None]).all(axis=0) for state in rows.T])
    return same.argmax(axis=1) if same.shape[1] == size and same.any(axis=1).all() else None


def _any_basis(basis: Any, size: int) -> tuple[Function, np.ndarray]:
    """The basis and its decoder. deeptime does not record the number of states, so try each."""
    columns = None
    for states in range(1, size + 1):
        found = _state_columns(basis, states, size)
        if found is None and columns is not None:  # too few states can pass, as with x[:, -1]
            break
        columns = found
    if columns is None:
        raise ValueError(
            "nominal has a basis without the state among its functions, at states of either sign "
            "and any size, so no state can be read from its forecast; add each state to the basis "
            "as a column, and refit"
        )
    return as_stage(basis, len(columns)), np.eye(size)[columns]
