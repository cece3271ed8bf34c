"""A set of plausible models."""

import numbers
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._kernels import Kernel
from .._models.model import KoopmanModel
from .._models.residuals import forecast_leverage
from .._models.rollout import forecast
from .._sampling.diagnostics import Diagnostics
from . import archive, exports
from .bands import Band, Ranked, widened
from .calibration import Calibration
from .functions import with_functions


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class UncertaintySet:
    """Models near a nominal one, from `sample`, `calibrate` or `load`.

    A slice, a mask or a list of indices gives a subset, and one index gives a `KoopmanModel`.

    Attributes
    ----------
    operators
        (n, d, d).
    input_matrices
        (n, d, inputs), or None.
    distances
        (n,), from the nominal.
    chain
        (n,): which chain drew each model. A chain's draws keep their order.
    model
        The nominal `KoopmanModel`.
    kernel
        As used, with "auto" and the weights resolved. With inputs it acts on [[K, B], [0, 1]].
    free
        The mask of the entries of [K B] that moved.
    diagnostics, seed, settings
        Of the run that drew the whole set.
    calibration
        What `calibrate` adds to the bands, or None.
    """

    operators: np.ndarray
    input_matrices: np.ndarray | None
    distances: np.ndarray
    chain: np.ndarray
    model: KoopmanModel
    kernel: Kernel
    free: np.ndarray
    diagnostics: Diagnostics
    seed: int
    settings: dict[str, Any]
    calibration: Calibration | None = None

    @property
    def nominal(self) -> np.ndarray:
        """The nominal operator, (d, d)."""
        return self.model.operator

    def __len__(self) -> int:
        return len(self.operators)

    def __repr__(self) -> str:
        spread = f", median distance {np.median(self.distances):.3g}" if len(self) else ""
        return f"UncertaintySet({len(self)} models of size {len(self.nominal)}{spread})"

    def __iter__(self) -> Iterator[KoopmanModel]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        b = None if self.input_matrices is None else self.input_matrices[index]
        if isinstance(index, numbers.Integral):
            fit = self.model.statistics and replace(self.model.statistics, perron_frobenius=None)
            return replace(self.model, operator=self.operators[index], input_matrix=b, _fit=fit)
        if isinstance(index, tuple) or self.distances[index].ndim != 1:
            raise TypeError(f"a set takes an index, a slice, a mask or a list, not {index!r}")
        calibration = self.calibration
        return replace(
            self,
            operators=self.operators[index],
            input_matrices=b,
            distances=self.distances[index],
            chain=self.chain[index],
            calibration=calibration and replace(calibration, offsets=calibration.offsets[index]),
        )

    def within(self, radius: float) -> "UncertaintySet":
        """The models at most ``radius`` from the nominal."""
        return self[self.distances <= check.number(radius, "radius", "[0, inf]")]

    def simulate(
        self, x0: ArrayLike, steps: int, inputs: ArrayLike | None = None, relift: bool = True
    ) -> np.ndarray:
        """Every model's forecast, (n, steps + 1, states), and NaN after a run diverges.

        The arguments are those of `KoopmanModel.simulate`.
        """
        return forecast(
            self.model, self.operators, self.input_matrices, x0, steps, inputs, relift=relift
        )

    def predict(
        self,
        x0: ArrayLike,
        steps: int,
        inputs: ArrayLike | None = None,
        level: float = 0.9,
        relift: bool = True,
    ) -> Band:
        """The band that holds the share ``level`` of the set's forecasts at each step.

        A set from `calibrate` also adds its residual noise and its conformal widening, so that
        the band holds that share of the measurements.
        """
        level = check.number(level, "level", "(0, 1]")
        if not len(self):
            raise ValueError("the set is empty, so it has no band; choose a larger radius or slice")
        ranked = self.ranked_runs(x0, steps, inputs, relift)
        median, (lower, upper), (least, most) = ranked.median(), ranked.band(level), ranked.band(1)
        if self.calibration:
            factors = self.calibration.factors(level, len(median) - 1)
            lower, upper = widened(lower, median, factors), widened(upper, median, factors)
        if np.isnan(median).any():
            step = np.isnan(median[:, 0]).argmax()
            check.notify(
                f"every model has diverged by step {step}, so the median is NaN from there"
            )
        return Band(
            lower=lower,
            median=median,
            upper=upper,
            minimum=np.minimum(least, lower),
            maximum=np.maximum(most, upper),
            diverged=len(self) - int(ranked.alive[-1, 0]),
            level=level,
            dt=self.model.dt,
            state_names=self.model.state_names,
        )

    def ranked_runs(
        self,
        x0: ArrayLike,
        steps: int,
        inputs: ArrayLike | None,
        relift: bool = True,
        leverage: np.ndarray | None = None,
    ) -> Ranked:
        noise, b = None, self.input_matrices
        if self.calibration:
            if leverage is None:
                leverage = forecast_leverage(self.model, x0, steps, inputs, relift)
            check.fits_in_memory(3 * len(self) * len(leverage), "these runs", "use fewer steps")
            noise = self.calibration.disturbances(leverage)
        runs = forecast(
            self.model, self.operators, b, x0, steps, inputs, relift=relift, noise=noise
        )
        return Ranked(runs)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the set to one .npz file, completely or not at all. `load` reads it back.

        A user's callable or transformer cannot be stored. A warning says so, and `load` takes it
        back. A path that ends in .mat gets `to_mat` instead.
        """
        if os.fspath(path).lower().endswith(".mat"):
            self.to_mat(path)
        else:
            archive.write(path, vars(self))

    def to_mat(self, path: str | os.PathLike[str]) -> None:
        """Export for MATLAB, where ``operators(:, :, k)`` is the k-th model."""
        exports.write_mat(path, self.model, self.operators, self.input_matrices, self.distances)

    def to_control(self) -> list[Any]:
        """One discrete python-control ``StateSpace`` a model, with z as its state."""
        return [exports.state_space(model) for model in self]

    def to_arviz(self) -> Any:
        """The draws by chain: ``InferenceData`` for ArviZ 0.x, and ``DataTree`` for 1.x."""
        return exports.inference_data(
            self.chain,
            operator=self.operators,
            input_matrix=self.input_matrices,
            distance=self.distances,
        )


def load(path: str | os.PathLike[str], observables: Any = None) -> UncertaintySet:
    """Read a set that `UncertaintySet.save` wrote.

    If its model has a user's callable or transformer, pass that again as ``observables``, alone or
    in the list that `edmd` got. For a set about a pykoop or deeptime model, pass that model.
    """
    fields = archive.read(path)
    fields["model"] = with_functions(fields["model"], observables, path)
    return UncertaintySet(**fields)
