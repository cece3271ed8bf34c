"""deeptime models, whose operators act on rows."""

import copy
from typing import Any

import numpy as np

from ... import _checks as check
from ..lifting import Lifting
from ..model import KoopmanModel
from ..stages import Function, Products, Stage
from .classes import class_names, exact_class, unfitted
from .modal import Modal, real_model
from .probing import as_stage, fixed_rows, unweighted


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


def _any_basis(basis: Any, size: int) -> tuple[Function, np.ndarray]:
    """The basis and its decoder. deeptime does not record the number of states, so try each."""
    for states in range(1, size + 1):
        try:
            with np.errstate(all="ignore"):
                stage = as_stage(basis, states)
        except Exception:  # a user's code may reject the wrong width in any way
            continue
        same = (stage.sample[:, :, None] == stage.probe[:, None, :]).all(axis=0)
        if same.shape[1] == size and same.any(axis=1).all():
            return stage, np.eye(size)[same.argmax(axis=1)]
    raise ValueError(
        "nominal has a basis without the state among its functions, so no state can be read from "
        "its forecast; add each state to the basis as a column, and refit"
    )
