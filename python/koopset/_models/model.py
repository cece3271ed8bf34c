"""One linear model in lifted coordinates."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks as check
from .._base.records import storable
from .._data import Run, by_name, named_matrices
from .._data.labels import numbered
from .._data.runs import Data, as_data
from .._kernels import KoopmanKernel
from .dynamics import Model, decode, encode
from .estimator import along_run
from .lifting import Lifting
from .reduction import Reduction
from .regression.least_squares import regress
from .rollout import forecast
from .starts import as_inputs, as_rows, as_starts
from .trials import require_columns


@storable("model")
@dataclass(frozen=True, eq=False, repr=False)
class KoopmanModel(Model):
    """z⁺ = K z + B u, where z holds the observables of the state.

    `fit` and `edmd` fit one, and `as_model` converts another library's. Made directly from
    matrices, its observables are the state itself. With feedthrough, z holds the present input, and
    u is the next one. For a model with an `order`, z holds a hidden state, which a Kalman filter
    estimates from the readings.

    Parameters
    ----------
    operator
        K, of shape (d, d).
    input_matrix
        B, of shape (d, inputs), or None.
    dt
        The time step, or None.
    state_names, input_names
        From the data's columns, or else x0, x1, … and u0, u1, ….

    Examples
    --------
    >>> ks.KoopmanModel([[0.9, 0.1], [0, 0.8]], [0, 1], dt=0.1)
    KoopmanModel(2 observables, 2 states, 1 inputs, 0 delays)
    """

    def __post_init__(self) -> None:
        operator, b, states, inputs = named_matrices(self.operator, self.input_matrix)
        operator = check.square_matrix(operator, "operator").copy()
        size = len(operator)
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
            state_names=_names(self.state_names, states, self.n_states, "x", "state_names"),
            input_names=_names(self.input_names, inputs, self.n_inputs, "u", "input_names"),
        )

    def __repr__(self) -> str:
        lifting = self._lifting
        parts = [
            f"{len(self.operator)} observables",
            f"{self.n_states} states",
            f"{self.n_inputs} inputs",
            f"order {self.order}" if self.order else f"{self.delays} delays",
        ]
        if self.input_delays and not (self.order or lifting.forcing):
            parts.append(f"{self.input_delays} past inputs")
        if self.feedthrough:
            parts.append("feedthrough")
        if self._reduction:
            parts.append(f"rank {lifting.states}")
        selection = self._fit and self._fit.selection
        return f"KoopmanModel({', '.join(parts)})" + (f"\n{selection}" if selection else "")

    @property
    def output_matrix(self) -> np.ndarray:
        """C, (states, d). The state is C z + `output_offset`."""
        decoder = self._lifting.decoder
        return self._reduction.basis @ decoder if self._reduction else decoder

    @property
    def output_offset(self) -> np.ndarray:
        """What the state is beyond C z, (states,)."""
        return decode(self, self._lifting.offset)

    @property
    def order(self) -> int | None:
        """The number of hidden states, or None for a model of the measured ones."""
        return self._lifting.fresh if self._lifting.observer else None

    @property
    def kalman_gain(self) -> np.ndarray | None:
        """L, (order, states): what a forecast's error adds to the next hidden state, or None."""
        return self._lifting.observer.gain if self._lifting.observer else None

    @property
    def covariance(self) -> np.ndarray | None:
        """Of the entries of [K B], row by row, for a hidden state from `fit`, and else None."""
        choice = self._fit.selection if self._fit and self.order else None
        return choice.covariance(self) if choice else None

    @property
    def delays(self) -> int:
        """How many states a forecast needs before the present one."""
        return self._lifting.delays

    @property
    def input_delays(self) -> int:
        """How many inputs a forecast needs before the present one."""
        return self._lifting.input_delays

    @property
    def feedthrough(self) -> bool:
        """Whether the input at t + 1 acts on the state at t + 1."""
        return self._lifting.feedthrough

    @property
    def perron_frobenius(self) -> np.ndarray:
        """The Perron–Frobenius estimate C_XY C_XX⁻¹, as ``operator`` is C_YX C_XX⁻¹."""
        if self._fit is None or self._fit.perron_frobenius is None:
            raise AttributeError("only a model fitted by edmd has a Perron-Frobenius estimate")
        return self._fit.perron_frobenius

    def lift(self, x: ArrayLike, inputs: ArrayLike | None = None) -> np.ndarray:
        """The observables of one state, or along a run.

        Parameters
        ----------
        x
            One state, or a run (T, states).
        inputs
            The run's inputs, for a model with past inputs or feedthrough.

        Returns
        -------
        numpy.ndarray
            (d,), or a row for each time that has the delays before it. With a hidden state, a
            shorter run gives one row, for its end.

        Examples
        --------
        >>> ks.edmd([1, -2, 3, 1, 0], ks.Polynomial(2)).lift([3.0]).tolist()
        [3.0, 9.0, 1.0]
        """
        lifting = self._lifting
        array = check.real_array(by_name(x, self.state_names, "x"), "x", finite=not self.order)
        series = as_rows(array, self.n_states)
        history = min(lifting.history, len(series) - 1) if self.order else lifting.history
        if series.shape[-1] != self.n_states or series.shape[-2] <= history:
            raise ValueError(
                f"x has shape {array.shape}, but this model lifts runs of shape "
                f"(T, {self.n_states}) with T at least {history + 1}"
            )
        series = encode(self, series)
        if lifting.observer or (lifting.stored and not lifting.forcing):
            rows = len(check.matrix(np.nan_to_num(series), "x")) - (not self.feedthrough)
            if inputs is None and lifting.leading_inputs:  # pykoop lifts states as if unforced
                inputs = np.zeros((rows, self.n_inputs))
            u = as_inputs(by_name(inputs, self.input_names, "inputs"), rows, self.n_inputs)
            if lifting.observer:
                z = lifting.of_windows(along_run(self, Run(series, u))[0][history:])
            else:
                z = lifting.of_series(series.T, u.T).T
        else:
            z = lifting(series.T).T
        if not np.isfinite(z).all():
            raise ValueError("the observables are NaN or infinite at x")
        return np.array(z[0] if array.ndim < 2 and len(series) == 1 else z, order="C")

    def refit(self, trajectories: Any, inputs: Any = None) -> "KoopmanModel":
        """Fit other data with the same observables and options, so that the matrices compare.

        Parameters
        ----------
        trajectories, inputs
            As for `edmd`.

        Returns
        -------
        KoopmanModel

        Examples
        --------
        >>> ks.edmd([8, 4, 2, 1]).refit([16, 4, 1]).operator.round(6).tolist()
        [[0.25]]
        """
        if self._lifting.forcing:
            raise ValueError("this model lifts its inputs, so refit it with its own library")
        names, fit, reduction = (self.state_names, self.input_names), self._fit, self._reduction
        wide, gaps = bool(reduction), bool(self.order)
        data = as_data(trajectories, inputs, "trajectories", names, wide=wide, gaps=gaps)
        require_columns(self, data, "trajectories")
        data = replace(data, dt=data.dt or self.dt, state_names=names[0], input_names=names[1])
        data = reduction.reduced(data) if reduction else data
        if fit and fit.selection:
            return fit.selection.refit(self, data)
        if self.order:
            raise ValueError("this model was not fitted here; use koopset.fit(order=...)")
        options, terms = (fit.options, fit.terms) if fit else ({}, None)
        return regressed(self._lifting, data, options, terms, reduction)

    def simulate(
        self,
        x0: ArrayLike,
        steps: int,
        inputs: ArrayLike | None = None,
        relift: bool = True,
        *,
        past_inputs: ArrayLike | None = None,
    ) -> np.ndarray:
        """Forecast from a start.

        Parameters
        ----------
        x0
            The present state, or with delays the last ``delays + 1`` states, oldest first. A
            hidden state takes a longer or a shorter history too, in which NaN is a lost reading.
        steps
            How far ahead.
        inputs
            A row for each step, and one more with feedthrough. Row 0 is the present, and further
            rows are ignored.
        relift
            Whether the predicted state is lifted anew at each step. If not, z evolves linearly.
        past_inputs
            The ``input_delays`` rows of input before the present, oldest first. With a history of
            another length, one row fewer than ``x0``.

        Returns
        -------
        numpy.ndarray
            (steps + 1, states). It is NaN, with a warning, once the run has diverged to 1e9 times
            the size of the data and of ``x0``.

        Examples
        --------
        >>> ks.KoopmanModel([[0.5]], [[1.0]]).simulate([4], 2, [0, 1]).ravel().tolist()
        [4.0, 2.0, 2.0]
        """
        run = forecast(self, as_starts(self, x0, steps, inputs, past_inputs), relift=relift)[0]
        if np.isnan(run[-1, 0]):
            step = np.isnan(run[:, 0]).argmax()
            check.notify(f"the model diverged at step {step}, and its forecast is NaN from there")
        return run

    def weighted_kernel(
        self,
        order: int = 2,
        horizon: float | tuple[float, ...] = 80,
        discount: float | Literal["auto"] = "auto",
    ) -> KoopmanKernel:
        """The Koopman kernel weighted by this model's data, which makes it free of units.

        It is the default of `sample`. For a model with inputs it acts on [[K, B], [0, 1]].

        Parameters
        ----------
        order, horizon, discount
            As for `KoopmanKernel`.

        Returns
        -------
        KoopmanKernel

        Examples
        --------
        >>> ks.edmd([8, 4, 2, 1]).weighted_kernel(order=1, horizon=20).horizon
        20
        """
        if self._fit is None:
            raise ValueError("this model has no data to weight by; use KoopmanKernel instead")
        return KoopmanKernel(order, horizon, discount, self._fit.initial, self._fit.readout)


def regressed(
    lifting: Lifting,
    data: Data,
    options: dict[str, Any],
    terms: np.ndarray | None,
    reduction: Reduction | None,
    following: list[np.ndarray] | None = None,
) -> KoopmanModel:
    """The least-squares model on a lifting. Under a ``reduction``, the data is its components."""
    fitted, statistics = regress(lifting, data, options, terms, bool(reduction), following)
    return KoopmanModel(
        fitted[:, : lifting.size],
        fitted[:, lifting.size :],
        dt=data.dt,
        state_names=data.state_names,
        input_names=data.input_names,
        _lifting=lifting,
        _fit=statistics,
        _reduction=reduction,
    )


def _names(
    given: Any, labels: tuple[str, ...], count: int, letter: str, name: str
) -> tuple[str, ...]:
    names = tuple(map(str, given)) or labels or numbered(letter, count)
    if len(names) != count:
        raise ValueError(f"{name} has {len(names)} names for {count} channels")
    return names
