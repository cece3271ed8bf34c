"""Sets in the forms that MATLAB, python-control and ArviZ take."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import is_dataclass
from typing import Any

import numpy as np

from .._base import checks as check
from .._io.write import write_variables
from .._models.dynamics import plant
from .._models.linearisation import linearise
from .._models.model import KoopmanModel
from .._sampling.diagnostics import by_chain

_MAT_BYTES = 2**31 - 1024  # MATLAB's limit on a variable before version 7.3, less its header
_DIMENSIONS = {"operator": ["row", "column"], "input_matrix": ["row", "input"]}


def write_mat(
    path: str | os.PathLike[str],
    model: KoopmanModel,
    operators: np.ndarray,
    input_matrices: np.ndarray | None,
    distances: np.ndarray,
    calibration: Any = None,
    **others: np.ndarray,
) -> None:
    """Write a version-5 .mat file, with the models along the last axis."""
    if input_matrices is None:
        input_matrices = np.empty((*operators.shape[:2], 0))
    if (size := max(operators.nbytes, input_matrices.nbytes)) > _MAT_BYTES:
        raise ValueError(
            f"the set's matrices take {size / 1e9:.1f} GB, and a .mat variable holds 2.1 GB; "
            "export slices of the set, or save it as .npz"
        )
    c, offset = _readout(model)
    variables: dict[str, Any] = {
        "operators": np.moveaxis(operators, 0, -1),
        "input_matrices": np.moveaxis(input_matrices, 0, -1),
        "distances": distances,
        "nominal": model.operator,
        "B": plant(model)[:, len(model.operator) :],
        "C": c,
        "offset": offset,
        "state_names": model.state_names,
        "input_names": model.input_names,
        "delays": float(model.delays),
        "input_delays": float(model.input_delays),
        "feedthrough": model.feedthrough,
        **others,
    }
    if model.order:
        variables |= {"order": float(model.order), "kalman_gain": model.kalman_gain}
    if calibration is not None:
        variables["calibration"] = _struct(calibration)
    write_variables(path, model.dt, **variables)


def _struct(record: Any) -> dict[str, Any]:
    items = {key: value for key, value in vars(record).items() if value is not None}
    return {key: _struct(value) if is_dataclass(value) else value for key, value in items.items()}


def state_space(model: KoopmanModel) -> Any:
    """z⁺ = K z + B u with the measured state as its output, and in true time under feedthrough."""
    control = check.optional("control", "control")
    system, (c, offset) = linearise(model, relift=False), _readout(model)
    if offset.any():
        check.notify(
            "a StateSpace has no constant term, so its outputs are the states less "
            + np.array2string(offset, threshold=8, max_line_width=1000)
        )
    b, d = system.b, system.d
    if 1 in c.shape and not b.size:  # python-control reads an empty row as a 0 × 0 matrix
        b, d = np.zeros((len(b), 1)), np.zeros((len(d), 1))
    return control.ss(
        system.a,
        b,
        c,
        d,
        model.dt or True,
        inputs=labels(model.input_names) if model.n_inputs and not model.lifting.forcing else None,
        outputs=labels(model.state_names),
        remove_useless_states=False,
    )


def inference_data(chain: np.ndarray, **arrays: np.ndarray | None) -> Any:
    """The arrays as ArviZ's posterior group, cut to the shortest chain."""
    arviz = check.optional("arviz", "arviz")
    if not len(chain):
        raise ValueError("the set is empty, so it has no draws; choose a larger radius or slice")
    posterior = {name: by_chain(x, chain) for name, x in arrays.items() if x is not None}
    dims = {name: axes for name, axes in _DIMENSIONS.items() if name in posterior}
    with warnings.catch_warnings():
        # ArviZ takes many short chains for a transposed array.
        warnings.filterwarnings("ignore", "More chains|Found chain dimension", UserWarning)
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior, dims=dims)
        return arviz.from_dict({"posterior": posterior}, dims=dims)


def _readout(model: KoopmanModel) -> tuple[np.ndarray, np.ndarray]:
    """C, and what the state is beyond C z, which a constant observable takes up."""
    if model.lifting.forcing:
        check.notify("this model lifts its inputs, so the exported B acts on the lifted inputs")
    c, offset = model.output_matrix.copy(), model.output_offset
    if not model.lifting.constant:
        return c, offset
    c[:, -1] += offset
    return c, np.zeros_like(offset)


def labels(names: Sequence[str]) -> list[str] | int:
    """For python-control, which keeps the dot for subsystems, and merges signals of one name."""
    texts = [name.replace(".", "_") for name in names]
    return texts if len(set(texts)) == len(texts) else len(texts)
