"""PyDMD models, whose forecast is modes · eigenvalues · modes⁺ with snapshots in columns."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base import checks as check
from .._models.model import KoopmanModel
from .modal import Modal, real_model
from .probing import class_names, exact_class, unfitted

_DISCRETE = ("DMD", "FbDMD", "CDMD", "RDMD", "PiDMD", "SubspaceDMD", "DMDc")
_CONTINUOUS = ("BOPDMD", "VarProDMD")
_HANKEL = ("HankelDMD", "HODMD")


def convert(source: Any, dt: float | None) -> KoopmanModel:
    dmd, wrappers = source, []  # the innermost model, and the preprocessing around it
    while (name := _name(dmd)) in (*_HANKEL, "PrePostProcessingDMD"):
        if name not in _HANKEL:
            wrappers.append(dmd)
        dmd = dmd._sub_dmd if name in _HANKEL else dmd.pre_post_processed_dmd
    if name not in _DISCRETE + _CONTINUOUS:
        raise TypeError(
            f"nominal is a PyDMD {name}, whose forecast koopset cannot reproduce with one linear "
            f"operator; use one of {', '.join(_DISCRETE + _CONTINUOUS + _HANKEL)}, or koopset.edmd"
        )
    if not dmd.fitted:
        raise unfitted(source)
    if name in _CONTINUOUS:
        dt = dt or _even_step(dmd.time if name == "BOPDMD" else dmd.original_time)
        eigenvalues = np.exp(dmd.eigs.astype(complex) * dt)  # constrained ones may be complex64
    else:
        # A wrapper passes on the time of the outermost model, which need not be the innermost's.
        steps = [layer.original_time["dt"] for layer in (source, dmd)]
        dt = next((step for step in steps if step != 1), None)  # 1 is unset
        eigenvalues = dmd.eigs
    snapshots = None if dmd.snapshots is None else _real(dmd.snapshots)
    modal = Modal(dmd.modes, np.diag(eigenvalues), snapshots=snapshots)
    if name == "DMDc":
        modal = _with_inputs(modal, dmd, bool(wrappers))
    for wrapper in reversed(wrappers):
        modal = _undo(wrapper, modal)
    way_out = "keep both modes of each pair, or refit it with another svd_rank"
    if name == "BOPDMD":
        way_out = (
            'refit it with eig_constraints={"conjugate_pairs"}, a lower svd_rank or no bagging'
        )
    return real_model(modal, dt, way_out)


def _name(dmd: Any) -> str:
    return (class_names(dmd, "pydmd") or [type(dmd).__name__])[0]


def _real(data: Any) -> np.ndarray:
    data = np.asarray(data)
    if np.abs(data.imag).max() > 1e-12 * np.abs(data).max():
        raise ValueError(
            "nominal was fitted to complex data, and koopset's models are real; "
            "refit it to numpy.vstack([X.real, X.imag])"
        )
    return data.real.astype(np.float64, copy=False)


def _even_step(time: np.ndarray) -> float:
    steps = np.diff(time)
    if not (steps.min() > 0 and np.ptp(steps) <= 1e-6 * steps.mean()):
        raise ValueError(
            "nominal is a continuous-time model fitted at uneven times, so it needs a time step; "
            "give one with koopset.as_model(model, dt=...)"
        )
    return float(steps.mean())


def _with_inputs(modal: Modal, dmd: Any, wrapped: bool) -> Modal:
    if wrapped or dmd._lag != 1:
        raise ValueError(
            f"nominal is a DMDc with {'preprocessing' if wrapped else f'lag={dmd._lag}'}; "
            "refit it without, or use koopset.edmd with inputs="
        )
    return replace(
        modal,
        input_matrix=check.matrix(dmd.B, "nominal.B"),
        snapshots=_real(dmd.snapshots[:, :-1]),
        inputs=_real(dmd._controlin),
    )


def _undo(wrapper: Any, modal: Modal) -> Modal:
    """The same model in the coordinates from before one step of preprocessing."""
    step = wrapper._pre_post_processing
    kind, lags = exact_class(step, "pydmd"), modal.delays + 1
    if kind == "_HankelPrePostProcessing" and lags == 1:
        if not (isinstance(method := step._reconstruction_method, str) and method == "first"):
            raise ValueError(
                f"nominal has reconstruction_method={method!r}, which averages each state over "
                'later steps; refit it with reconstruction_method="first"'
            )
        newest_first = np.arange(len(modal.modes)).reshape(step._d, -1)[::-1].ravel()
        return replace(_mapped(modal, lambda w: w[newest_first]), delays=step._d - 1)
    if kind in ("_SvdProjectionPrePostProcessing", "_RandomizedPrePostProcessing"):
        basis = _real(wrapper._pre_processing_output)
        basis = basis.T if kind == "_RandomizedPrePostProcessing" else basis
        return _mapped(modal, lambda w: np.concatenate([basis @ x for x in np.split(w, lags)]))
    if kind == "_ZeroMeanPrePostProcessing" and wrapper._pre_processing_output.shape[1:] == (1,):
        shape = (lags, len(modal.modes) // lags)
        mean = np.broadcast_to(_real(wrapper._pre_processing_output).T, shape).ravel()
        return replace(
            modal,
            mean=mean if modal.mean is None else mean + modal.mean,
            snapshots=None if modal.snapshots is None else modal.snapshots + mean[:, None],
        )
    raise TypeError(
        f"nominal has preprocessing that koopset cannot undo, {type(step).__name__}; pass the "
        "inner model, nominal.pre_post_processed_dmd, to work in the preprocessed coordinates"
    )


def _mapped(modal: Modal, linear: Any) -> Modal:
    return replace(
        modal,
        modes=linear(modal.modes),
        mean=None if modal.mean is None else linear(modal.mean),
        snapshots=None if modal.snapshots is None else linear(modal.snapshots),
    )
