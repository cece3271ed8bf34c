"""A model as the core steps it. cpp/dynamics/dynamics.hpp has the equations."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._core import native
from .lifting import Lifting
from .program import Program
from .reduction import Reduction
from .statistics import Fit


class Model(Protocol):
    """What the parts below `KoopmanModel` may read of one."""

    @property
    def operator(self) -> np.ndarray: ...
    @property
    def input_matrix(self) -> np.ndarray | None: ...
    @property
    def lifting(self) -> Lifting: ...
    @property
    def reduction(self) -> Reduction | None: ...
    @property
    def statistics(self) -> Fit | None: ...
    @property
    def n_states(self) -> int: ...
    @property
    def n_inputs(self) -> int: ...
    @property
    def state_names(self) -> tuple[str, ...]: ...
    @property
    def input_names(self) -> tuple[str, ...]: ...
    @property
    def dt(self) -> float | None: ...


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The state is the lifting's window, lifted anew at every step, or if ``linear``, z."""

    model: Model
    linear: bool
    observed: bool  # the outputs are all of z, in place of the readings

    @classmethod
    def of(cls, model: Model, relift: bool = True, observed: bool = False) -> "Dynamics":
        if model.lifting.forcing and not relift:
            raise ValueError(
                "this model lifts its inputs together with its state, so it needs relift=True"
            )
        return cls(model, model.lifting.reduces or not relift, observed)

    @property
    def compiled(self) -> bool:
        """Whether the core can run it without calling Python."""
        return self.linear or not self.model.lifting.functions

    @property
    def _affine(self) -> bool:
        """Whether Θ starts with a column for 1, which adds the decoder's offset."""
        lifting = self.model.lifting
        return not (self.linear or lifting.observer) and bool(lifting.offset.any())

    @property
    def core(self) -> Any:
        lifting = self.model.lifting
        fresh, stored = lifting.fresh, lifting.stored * lifting.inputs
        if self.linear:
            fresh, stored = lifting.size, 0
            program, terms = Program(fresh), list(range(fresh))
        elif lifting.program:
            program, terms = lifting.program[0].copy(), lifting.program[1]
        else:  # Python gives the regressors, which follow the program's values
            program = Program(lifting.window)
            terms = [program.one + 1 + k for k in range(plant(self.model).shape[1])]
        outputs = list(range(fresh))
        if self.observed:
            outputs = terms
        elif self.linear or lifting.observer:
            readings = zip(lifting.decoder, lifting.offset, strict=True)
            outputs = [program.sum(terms, row, offset) for row, offset in readings]
        terms = [program.one, *terms] if self._affine else terms
        return native.Dynamics(program.core(), terms, outputs, fresh, stored, self.model.n_inputs)

    def rows(self, matrices: np.ndarray) -> np.ndarray:
        """The part of a stack of K or B that gives the fresh entries."""
        lifting = self.model.lifting
        if self.linear:
            return matrices
        return matrices[:, : lifting.fresh] if lifting.observer else lifting.decoder @ matrices

    def coefficients(self, *stacks: np.ndarray) -> np.ndarray:
        """Θ, (models, fresh, terms + drives), from a stack of [K B], or from one of each."""
        parts = list(map(self.rows, stacks))
        if self._affine:
            parts.insert(0, np.tile(self.model.lifting.offset[:, None], (len(parts[0]), 1, 1)))
        return np.concatenate(parts, axis=2)

    def run(
        self, stacks: list[np.ndarray], windows: np.ndarray, *arguments: Any, **options: Any
    ) -> np.ndarray:
        """Each model from each window. The other arguments are those of the core's rollout."""
        lifting = self.model.lifting
        starts = lift_windows(lifting, windows) if self.linear else windows
        outside = None if self.compiled else lifting.regressors
        return self.core.rollout(outside, self.coefficients(*stacks), starts, *arguments, **options)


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


def decode(model: Model, components: np.ndarray) -> np.ndarray:
    return model.reduction.decode(components) if model.reduction else components
