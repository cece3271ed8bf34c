"""A model as the core steps it. cpp/dynamics/dynamics.hpp has the equations."""

from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from .._base import checks as check
from .._core import native
from .._data.labels import numbered
from .._data.runs import Run
from .lifting import Lifting
from .program import Program
from .reduction import Reduction
from .statistics import Fit

_SHORT_WORK = 2_000_000  # multiplications for which starting threads would not pay


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """The contents of a `KoopmanModel`, which are all that the parts below it read."""

    operator: np.ndarray
    input_matrix: np.ndarray | None = None
    _: KW_ONLY
    dt: float | None = None
    state_names: tuple[str, ...] = ()
    input_names: tuple[str, ...] = ()
    _lifting: Lifting = None  # type: ignore[assignment]
    _fit: Fit | None = None
    _reduction: Reduction | None = None

    @property
    def lifting(self) -> Lifting:
        """The fitted observables, which map recent states to z and z back to the state."""
        return self._lifting

    @property
    def statistics(self) -> Fit | None:
        """What the fit learnt of its data, or None for a model that has kept nothing."""
        return self._fit

    @property
    def reduction(self) -> Reduction | None:
        """The principal components that a model with a rank lifts, as ``basis`` and ``mean``."""
        return self._reduction

    @property
    def n_states(self) -> int:
        """The number of measured channels."""
        return len(self._reduction.basis) if self._reduction else self._lifting.states

    @property
    def n_inputs(self) -> int:
        """The number of input channels."""
        if self._lifting.forcing:
            return self._lifting.inputs
        return 0 if self.input_matrix is None else self.input_matrix.shape[1]


@dataclass(frozen=True)
class Dynamics:
    """The state is the lifting's window, lifted anew at every step, or if ``linear``, z."""

    lifting: Lifting
    drives: int
    linear: bool
    observed: bool  # the outputs are all of z, in place of the readings

    @classmethod
    def of(cls, model: Model, relift: bool = True, observed: bool = False) -> "Dynamics":
        if model.lifting.forcing and not relift:
            raise ValueError(
                "this model lifts its inputs together with its state, so it needs relift=True"
            )
        return cls(model.lifting, model.n_inputs, model.lifting.reduces or not relift, observed)

    @property
    def compiled(self) -> bool:
        """Whether the core can run it without calling Python."""
        return self.linear or not self.lifting.functions

    @property
    def affine(self) -> bool:
        """Whether Θ starts with a column for 1, which adds the decoder's offset."""
        return not (self.linear or self.lifting.observer) and bool(self.lifting.offset.any())

    @property
    def core(self) -> Any:
        return _core(self)

    def rows(self, matrices: np.ndarray) -> np.ndarray:
        """The part of a stack of K or B that gives the fresh entries."""
        lifting = self.lifting
        if self.linear:
            return matrices
        return matrices[:, : lifting.fresh] if lifting.observer else lifting.decoder @ matrices

    def coefficients(self, *stacks: np.ndarray) -> np.ndarray:
        """Θ, (models, fresh, terms + drives), from a stack of [K B], or from one of each."""
        parts = list(map(self.rows, stacks))
        if self.affine:
            parts.insert(0, np.tile(self.lifting.offset[:, None], (len(parts[0]), 1, 1)))
        return np.concatenate(parts, axis=2)

    def run(
        self,
        stacks: list[np.ndarray],
        windows: np.ndarray,
        u: np.ndarray,
        limits: Any,
        threads: int | None = None,
        **options: Any,
    ) -> np.ndarray:
        """The readings of each model from each window. cpp/dynamics/rollout.hpp has the options."""
        lifting, theta = self.lifting, self.coefficients(*stacks)
        starts = lift_windows(lifting, windows) if self.linear else windows
        outside = None if self.compiled else lifting.regressors
        short = theta.size * len(starts) * u.shape[1] < _SHORT_WORK
        threads = 0 if short else 1 if outside else check.thread_count(threads)
        limits = np.full(lifting.states, limits)
        return self.core.rollout(outside, theta, starts, u, limits, threads, **options)


@lru_cache(maxsize=16)  # outside the model, which could not be pickled with the core's object
def _core(dynamics: Dynamics) -> Any:
    lifting, program = dynamics.lifting, Program(dynamics.lifting.window)
    fresh, stored = lifting.fresh, lifting.stored * lifting.inputs
    if dynamics.linear:
        fresh, stored = lifting.size, 0
        program, terms = Program(fresh), list(range(fresh))
    elif dynamics.compiled:
        terms = lifting.compile(program, np.arange(lifting.window))
    else:
        terms = program.outside(
            lifting.size + (len(lifting.forcing.columns) if lifting.forcing else dynamics.drives)
        )
    outputs = terms if dynamics.observed else list(range(fresh))
    if not dynamics.observed and (dynamics.linear or lifting.observer):
        readings = zip(lifting.decoder, lifting.offset, strict=True)
        outputs = [program.sum(terms, row, offset) for row, offset in readings]
    terms = [program.one, *terms] if dynamics.affine else terms
    return native.Dynamics(program.core(), terms, outputs, fresh, stored, dynamics.drives)


def only_shifts(lifting: Lifting, *stacks: np.ndarray) -> bool:
    """Whether lifting anew gives the linear forecast, without its products by 0 and 1.

    It does if all rows of [K B] but the fresh ones are plain delays in every model.
    """
    copies = lifting.copies
    if not lifting.linear or len(copies) != lifting.size - lifting.fresh:
        return False
    rows = np.concatenate([stack[:, list(copies)] for stack in stacks], axis=2)
    return bool((rows == np.eye(rows.shape[2])[list(copies.values())]).all())


def lift_windows(lifting: Lifting, windows: np.ndarray) -> np.ndarray:
    z = lifting.of_windows(windows)
    if not np.isfinite(z).all():
        raise ValueError("the observables are NaN or infinite at x0; start elsewhere")
    return z


def plant(model: Model) -> np.ndarray:
    """[K B]."""
    b = model.input_matrix
    return model.operator if b is None else np.hstack([model.operator, b])


def encode(model: Model, states: np.ndarray) -> np.ndarray:
    """What the lifting takes for these states: under a rank, their components."""
    return model.reduction.encode(states) if model.reduction else states


def encoded_names(model: Model) -> tuple[str, ...]:
    return numbered("c", model.lifting.states) if model.reduction else model.state_names


def decode(model: Model, components: np.ndarray) -> np.ndarray:
    return model.reduction.decode(components) if model.reduction else components


def fitted_runs(model: Model) -> list[Run]:
    """What it keeps of its log, if anything. Under a rank, the states are its components."""
    return model.statistics.excerpt.runs if model.statistics and model.statistics.excerpt else []


def require_plain_inputs(model: Model, name: str = "this model") -> None:
    if model.lifting.forcing:
        raise ValueError(
            f"{name} lifts its inputs together with its state, so it is not linear in them; fit "
            "one whose inputs enter as B u, with koopset.fit or koopset.edmd"
        )
