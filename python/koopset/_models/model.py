"""One linear model in lifted coordinates."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._kernels import KoopmanKernel
from .._records import storable
from .lifting import Lifting
from .rollout import forecast


@storable("fit")
@dataclass(frozen=True, eq=False)
class Fit:
    """What a fit learnt of its data, beside the operator."""

    fixed_rows: np.ndarray  # true by construction
    initial: np.ndarray  # I Iᵀ is the weighted second moment of [z; u]
    readout: np.ndarray  # I⁻¹
    scale: np.ndarray  # the largest size of each state
    perron_frobenius: np.ndarray | None = None


@storable("model")
@dataclass(frozen=True, eq=False, repr=False)
class KoopmanModel:
    """z⁺ = K z + B u, where z holds the observables of the state.

    `edmd` fits one, and `as_model` converts another library's. Made directly from matrices, its
    observables are the state itself.

    Attributes
    ----------
    operator
        K, of shape (d, d).
    input_matrix
        B, of shape (d, inputs), or None.
    dt
        The time step, or None.
    state_names, input_names
        From the data's columns, or else x0, x1, … and u0, u1, ….
    """

    operator: np.ndarray
    input_matrix: np.ndarray | None = None
    _: KW_ONLY
    dt: float | None = None
    state_names: tuple[str, ...] = ()
    input_names: tuple[str, ...] = ()
    _lifting: Lifting = None  # type: ignore[assignment]
    _fit: Fit | None = None

    def __post_init__(self) -> None:
        operator = check.square_matrix(self.operator, "operator").copy()
        size, b = len(operator), self.input_matrix
        if b is not None:
            b = check.real_array(b, "input_matrix").copy()
            b = b[:, None] if b.ndim == 1 else b
            if b.ndim != 2 or len(b) != size:
                raise ValueError(
                    f"input_matrix has shape {b.shape}, but the operator has size {size}; "
                    f"it needs shape ({size}, inputs)"
                )
            check.operator_size(size + b.shape[1], "the model")
        lifting = self._lifting or Lifting.identity(size)
        if lifting.size != size:
            raise ValueError(f"operator has size {size}, but there are {lifting.size} observables")
        check.settle(
            self,
            operator=operator,
            input_matrix=b if b is not None and b.size else None,
            dt=None if self.dt is None else check.number(self.dt, "dt", "(0, inf)"),
            _lifting=lifting,
        )
        check.settle(
            self,
            state_names=_names(self.state_names, self.n_states, "x", "state_names"),
            input_names=_names(self.input_names, self.n_inputs, "u", "input_names"),
        )

    def __repr__(self) -> str:
        return (
            f"KoopmanModel({len(self.operator)} observables, {self.n_states} states, "
            f"{self.n_inputs} inputs, {self.delays} delays)"
        )

    @property
    def lifting(self) -> Lifting:
        """The fitted observables, which map recent states to z and z back to the state."""
        return self._lifting

    @property
    def statistics(self) -> Fit | None:
        """What the fit learnt of its data, or None for a model that has kept nothing."""
        return self._fit

    @property
    def n_states(self) -> int:
        """The number of measured channels."""
        return self._lifting.states

    @property
    def n_inputs(self) -> int:
        """The number of input channels."""
        if self._lifting.forcing:
            return self._lifting.inputs
        return 0 if self.input_matrix is None else self.input_matrix.shape[1]

    @property
    def delays(self) -> int:
        """How many states a forecast needs before the present one."""
        return self._lifting.delays

    @property
    def perron_frobenius(self) -> np.ndarray:
        """The Perron–Frobenius estimate C_XY C_XX⁻¹, as ``operator`` is C_YX C_XX⁻¹."""
        if self._fit is None or self._fit.perron_frobenius is None:
            raise AttributeError("only a model fitted by edmd has a Perron-Frobenius estimate")
        return self._fit.perron_frobenius

    def lift(self, x: ArrayLike) -> np.ndarray:
        """The observables of one state, (d,), or of a run, (T − delays, d)."""
        array = check.real_array(x, "x")
        single = array.ndim < 2 and array.size == self.n_states and not self.delays
        series = (
            array.reshape(-1, self.n_states)
            if single or array.ndim == self.n_states == 1
            else array
        )
        if series.ndim < 2 or series.shape[-1] != self.n_states or series.shape[-2] <= self.delays:
            raise ValueError(
                f"x has shape {array.shape}, but this model lifts runs of shape "
                f"(T, {self.n_states}) with T at least {self.delays + 1}"
            )
        z = np.ascontiguousarray(self._lifting(series.T).T)
        if not np.isfinite(z).all():
            raise ValueError("the observables are NaN or infinite at x")
        return z[0].copy() if single else z.copy()

    def simulate(
        self, x0: ArrayLike, steps: int, inputs: ArrayLike | None = None, relift: bool = True
    ) -> np.ndarray:
        """The forecast from ``x0``, of shape (steps + 1, states), and NaN after it diverges.

        With ``relift``, the predicted state is lifted anew at each step. Without, z evolves
        linearly. A run has diverged once it is 1e9 times the size of the data and of ``x0``.
        """
        b = None if self.input_matrix is None else self.input_matrix[None]
        run = forecast(self, self.operator[None], b, x0, steps, inputs, relift=relift)[0]
        if np.isnan(run[-1, 0]):
            step = np.isnan(run[:, 0]).argmax()
            check.notify(f"the model diverged at step {step}, and its forecast is NaN from there")
        return run

    def weighted_kernel(
        self, order: int = 2, horizon: float = 80, discount: float | Literal["auto"] = "auto"
    ) -> KoopmanKernel:
        """The Koopman kernel weighted by this model's data, which makes it free of units.

        It is the default of `sample`. For a model with inputs it acts on [[K, B], [0, 1]].
        """
        if self._fit is None:
            raise ValueError("this model has no data to weight by; use KoopmanKernel instead")
        return KoopmanKernel(order, horizon, discount, self._fit.initial, self._fit.readout)


def _names(given: Any, count: int, letter: str, name: str) -> tuple[str, ...]:
    names = tuple(map(str, given)) or tuple(f"{letter}{k}" for k in range(count))
    if len(names) != count:
        raise ValueError(f"{name} has {len(names)} names for {count} channels")
    return names
