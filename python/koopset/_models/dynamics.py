"""A model as the core steps it. cpp/dynamics/dynamics.hpp has the equations."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core import native
from .lifting import Lifting
from .program import Program
from .view import Model


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The state is the lifting's window, lifted anew at every step, or if ``linear``, z."""

    lifting: Lifting
    drives: int
    linear: bool
    observed: bool = False  # the outputs are all of z, in place of the readings

    @classmethod
    def of(cls, model: Model, relift: bool = True, observed: bool = False) -> "Dynamics":
        lifting = model.lifting
        if lifting.forcing and not relift:
            raise ValueError(
                "this model lifts its inputs together with its state, so it needs relift=True"
            )
        return cls(lifting, model.n_inputs, lifting.reduces or not relift, observed)

    @property
    def compiled(self) -> bool:
        """Whether the core can run it without calling Python."""
        return self.linear or self.lifting.program is not None

    @property
    def _affine(self) -> bool:
        """Whether Θ has a column for 1 beside those of z."""
        return not self.linear and not self.lifting.observer and bool(self.lifting.offset.any())

    @property
    def core(self) -> Any:
        """The core's Dynamics, or None for observables that only Python can compute."""
        return self.with_outside()[0] if self.compiled else None

    def with_outside(self) -> tuple[Any, Any]:
        """The core's Dynamics, and the function that gives any values which its program lacks."""
        lifting, outside = self.lifting, None
        fresh, stored = lifting.fresh, lifting.stored * lifting.inputs
        if self.linear:
            fresh, stored = lifting.size, 0
            program, terms = Program(fresh), list(range(fresh))
        elif lifting.program is not None:
            program, terms = lifting.program[0].copy(), lifting.program[1]
        else:
            lifted = lifting.size
            if lifting.forcing:  # the window also holds the inputs to lift, which a drive refills
                stored = (lifting.lags + 1) * lifting.inputs
                lifted += lifting.forcing.width(lifting.window + stored)
            program, outside = Program(fresh * (lifting.lags + 1) + stored), self._lifted
            terms = [program.one + 1 + k for k in range(lifted)]
        outputs = list(range(fresh))
        if self.observed:
            outputs = terms
        elif self.linear or lifting.observer:
            readings = zip(lifting.decoder, lifting.offset, strict=True)
            outputs = [program.sum(terms, row, offset) for row, offset in readings]
        terms = [program.one, *terms] if self._affine else terms
        return native.Dynamics(program.core(), terms, outputs, fresh, stored, self.drives), outside

    def _lifted(self, windows: np.ndarray) -> np.ndarray:
        lifting = self.lifting
        z = lifting.of_windows(windows[:, : lifting.window])
        return np.hstack([z, lifting.forcing(windows.T).T]) if lifting.forcing else z

    def coefficients(self, plants: np.ndarray) -> np.ndarray:
        """Θ, (models, fresh, terms + drives), from a stack of [K B]."""
        return plants if self.linear else self.columns(self.rows(plants))

    def rows(self, matrices: np.ndarray) -> np.ndarray:
        """The part of a stack of K or B that gives the fresh entries."""
        if self.linear:
            return matrices
        if self.lifting.observer:
            return matrices[:, : self.lifting.fresh]
        return self.lifting.decoder @ matrices

    def columns(self, rows: np.ndarray) -> np.ndarray:
        """Those rows of [K B], with any other columns that Θ has."""
        lifting, parts = self.lifting, [rows]
        if self._affine:
            parts.insert(0, np.broadcast_to(lifting.offset[:, None], (*rows.shape[:2], 1)))
        if lifting.forcing:
            parts.append(np.zeros((*rows.shape[:2], self.drives)))
        return np.concatenate(parts, axis=2) if len(parts) > 1 else rows

    def state(self, windows: np.ndarray) -> np.ndarray:
        """The state at each of the lifting's windows, a row each."""
        return lift_windows(self.lifting, windows) if self.linear else windows


def lift_windows(lifting: Lifting, windows: np.ndarray) -> np.ndarray:
    z = lifting.of_windows(windows)
    if not np.isfinite(z).all():
        raise ValueError("the observables are NaN or infinite at x0; start elsewhere")
    return z


def plant(model: Model) -> np.ndarray:
    """[K B]."""
    b = model.input_matrix
    return model.operator if b is None else np.hstack([model.operator, b])
