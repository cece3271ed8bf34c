"""A set of plausible models."""

import numbers
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks as check
from .._forecast.bands import bands, note_extrapolation, note_objection
from .._forecast.calibration import Calibration
from .._forecast.fields import FieldView
from .._forecast.replay import Replay
from .._forecast.spread import Ensemble
from .._kernels import Kernel
from .._models.model import KoopmanModel
from .._models.rollout import forecast
from .._models.starts import as_starts
from .._sampling.diagnostics import Diagnostics
from . import exports, storage
from .mismatch import mismatch
from .moments import augmented
from .origins import ATTRIBUTES, Origin, from_attributes
from .storage import with_functions


@dataclass(frozen=True, eq=False, repr=False, init=False)
class UncertaintySet(Ensemble):
    """Models near a nominal one, from `sample`, `calibrate`, `sample_family` or `sample_drift`.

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
    origin
        How the models were drawn. It holds `kernel`, `free`, `diagnostics`, `seed` and `settings`,
        which the constructor also takes in its place.
    calibration
        What `calibrate` learnt of the errors, or None.

    Examples
    --------
    >>> models = ks.sample(0.9 * np.eye(2), 50, seed=0)
    >>> models[:10].operators.shape
    (10, 2, 2)
    >>> models[0]
    KoopmanModel(2 observables, 2 states, 0 inputs, 0 delays)
    """

    chain: np.ndarray
    origin: Origin
    calibration: Calibration | Replay | None

    def __init__(
        self,
        *,
        operators: np.ndarray,
        input_matrices: np.ndarray | None,
        distances: np.ndarray,
        chain: np.ndarray,
        model: KoopmanModel,
        origin: Origin | None = None,
        calibration: Calibration | Replay | None = None,
        kernel: Kernel | None = None,
        free: np.ndarray | None = None,
        diagnostics: Diagnostics | None = None,
        seed: int | None = None,
        settings: dict[str, Any] | None = None,
    ) -> None:
        check.settle(self, operators=operators, input_matrices=input_matrices, model=model)
        check.settle(self, distances=distances, chain=chain, origin=origin, calibration=calibration)
        values = kernel, free, diagnostics, seed, settings
        parts = dict(zip(ATTRIBUTES, values, strict=True))
        given: dict[str, Any] = {name: part for name, part in parts.items() if part is not None}
        if origin is None and len(given) < len(parts):
            raise TypeError(f"a set needs an origin, or all of {', '.join(parts)}")
        if given:
            kept = {name: getattr(self, name) for name in parts.keys() - given.keys()}
            check.settle(self, origin=from_attributes(**kept, **given))

    @property
    def nominal(self) -> np.ndarray:
        """The nominal operator, (d, d)."""
        return self.model.operator

    @property
    def plants(self) -> np.ndarray:
        """[K B] of each model, (n, d, d + inputs)."""
        if self.input_matrices is None:
            return self.operators
        return np.concatenate([self.operators, self.input_matrices], axis=2)

    @property
    def mismatch(self) -> np.ndarray | None:
        """How far each model's one-step change is off on the fitted data, (n,), as in `sample`.

        It is None for a set about a model without data.
        """
        return mismatch(self.model, self.plants)

    @property
    def kernel(self) -> Kernel:
        """That of the distances, resolved. With inputs it acts on [[K, B], [0, 1]]."""
        return self.origin.kernel

    @property
    def free(self) -> np.ndarray:
        """The mask of the entries of [K B] that moved."""
        return self.origin.free

    @property
    def diagnostics(self) -> Diagnostics:
        """Of the sampler's run that drew the whole set, or else of these independent draws."""
        return self.origin.diagnostics(self.distances)

    @property
    def seed(self) -> int:
        """The seed that draws the set again."""
        return self.origin.seed

    @property
    def settings(self) -> dict[str, Any]:
        """What the generator was given, and what it chose."""
        return self.origin.settings

    def __len__(self) -> int:
        return len(self.operators)

    def __repr__(self) -> str:
        parts = [f"{len(self)} models of size {len(self.nominal)}", repr(self.origin)]
        if len(self):
            parts.append(f"median distance {np.median(self.distances):.3g}")
            if (sizes := self.mismatch) is not None:
                parts.append(f"median mismatch {np.median(sizes):.3g}")
        if isinstance(self.calibration, Calibration):
            share = self.calibration.model_share
            parts.append(f"where the models give {share:.0%} of the variance and noise the rest")
        return f"UncertaintySet({', '.join(parts)})"

    def __iter__(self) -> Iterator[KoopmanModel]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        b = None if self.input_matrices is None else self.input_matrices[index]
        if isinstance(index, numbers.Integral):
            fit = self.model.statistics  # less what would be taken for this model's own
            fit = fit and replace(fit, perron_frobenius=None, excerpt=None)
            return replace(self.model, operator=self.operators[index], input_matrix=b, _fit=fit)
        if isinstance(index, tuple) or self.distances[index].ndim != 1:
            raise TypeError(f"a set takes an index, a slice, a mask or a list, not {index!r}")
        calibration = self.calibration
        if isinstance(calibration, Replay):
            offsets = calibration.offsets[index]
            whole = calibration.whole and len(offsets) == len(self)
            calibration = replace(calibration, offsets=offsets, whole=whole)
        return replace(
            self,
            operators=self.operators[index],
            input_matrices=b,
            distances=self.distances[index],
            chain=self.chain[index],
            calibration=calibration,
        )

    def within(self, radius: float) -> "UncertaintySet":
        """The models near the nominal.

        Parameters
        ----------
        radius
            The largest distance that is kept.

        Returns
        -------
        UncertaintySet

        Examples
        --------
        >>> float(ks.sample(0.9 * np.eye(2), 50, seed=0).within(0.1).distances.max()) <= 0.1
        True
        """
        return self[self.distances <= check.number(radius, "radius", "[0, inf]")]

    def simulate(
        self,
        x0: ArrayLike,
        steps: int,
        inputs: ArrayLike | None = None,
        relift: bool = True,
        *,
        past_inputs: ArrayLike | None = None,
    ) -> np.ndarray:
        """Every model's forecast, without any noise.

        Parameters
        ----------
        x0, steps, inputs, relift, past_inputs
            As in `KoopmanModel.simulate`.

        Returns
        -------
        numpy.ndarray
            (n, steps + 1, states), and NaN after a run diverges.

        Examples
        --------
        >>> ks.sample(0.9 * np.eye(2), 50, seed=0).simulate([1, 2], 10).shape
        (50, 11, 2)
        """
        starts = as_starts(self.model, x0, steps, inputs, past_inputs)
        return forecast(self.model, starts, self.operators, self.input_matrices, relift=relift)

    def predict(
        self,
        x0: ArrayLike,
        steps: int,
        inputs: ArrayLike | None = None,
        level: float | Sequence[float] = 0.9,
        relift: bool = True,
        *,
        past_inputs: ArrayLike | None = None,
        path: bool = False,
    ) -> Any:
        """A forecast with its error band.

        The band of a set from `calibrate` holds the share ``level`` of the measurements, and a
        warning says when its calibration does not reach this use. The band of any other set holds
        that share of the set's own forecasts.

        Parameters
        ----------
        x0, steps, inputs, relift, past_inputs
            As in `KoopmanModel.simulate`. ``x0`` may be a stack of starts. The inputs then serve
            them all, or are stacked alike as (starts, rows, inputs).
        level
            One level, or a list of them.
        path
            Whether that share must lie inside at every step and state at once.

        Returns
        -------
        Band or list of Band
            A list has one for each level.

        Examples
        --------
        >>> models = ks.sample(0.9 * np.eye(2), 50, seed=0)
        >>> narrow, wide = models.predict([[1, 2], [3, 4], [5, 6]], 10, level=[0.5, 0.9])
        >>> wide.upper.shape, bool((narrow.upper <= wide.upper).all())
        ((3, 11, 2), True)
        """
        given = np.array(level, dtype=object)
        levels = [check.number(item, "level", "(0, 1]") for item in given.flat]
        if not levels:
            raise ValueError("level is empty; give a number, or a list of at least one")
        starts = as_starts(self.model, x0, steps, inputs, past_inputs, many=True)
        assert starts.present is not None
        options = {"relift": bool(relift), "path": bool(path)}
        note_objection(self, max(levels), starts.steps, **options)
        field = FieldView.whole(self.model)
        found = bands(self, starts, np.atleast_2d(starts.present), levels, field, **options)
        note_extrapolation(found[0].extrapolated)
        if (lost := np.isnan(found[0].median[..., 0]).any(axis=0)).any():
            who = "the nominal" if isinstance(self.calibration, Calibration) else "every model"
            check.notify(
                f"{who} has diverged by step {lost.argmax()}, so the median is NaN from there"
            )
        found = found if starts.present.ndim > 1 else [band[0] for band in found]
        return found if given.ndim else found[0]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the set to one .npz file, completely or not at all. `load` reads it back.

        A user's callable or transformer cannot be stored. A warning says so, and `load` takes it
        back.

        Parameters
        ----------
        path
            One that ends in .mat gets `to_mat` instead.

        Examples
        --------
        >>> ks.sample(0.9 * np.eye(2), 10, seed=0).save("set.npz")
        """
        if os.fspath(path).lower().endswith(".mat"):
            self.to_mat(path)
        else:
            storage.write_with_model(path, "set", storage.packed(vars(self)))

    def to_mat(self, path: str | os.PathLike[str]) -> None:
        """Export for MATLAB, where ``operators(:, :, k)`` is the k-th model. `load` reads it back.

        Parameters
        ----------
        path
            The .mat file to write.

        Examples
        --------
        >>> ks.sample(0.9 * np.eye(2), 10, seed=0).to_mat("set.mat")
        """
        matrices = self.operators, self.input_matrices
        rest = storage.mat_variable(vars(self))
        exports.write_mat(path, self.model, *matrices, self.distances, self.calibration, **rest)

    def to_control(self) -> list[Any]:
        """Export for python-control.

        Returns
        -------
        list of control.StateSpace
            One discrete system a model, with z as its state.

        Examples
        --------
        >>> model = ks.KoopmanModel([[0.9]], [[1.0]], dt=0.1)
        >>> ks.sample(model, 10, seed=0).to_control()[0].dt
        0.1
        """
        return [exports.state_space(model) for model in self]

    def to_arviz(self) -> Any:
        """Export the draws by chain, for ArviZ.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The first for ArviZ 0.x, and the second for 1.x.

        Examples
        --------
        >>> draws = ks.sample(0.9 * np.eye(2), 40, method=ks.Rays(), seed=0).to_arviz()
        >>> draws.posterior["operator"].shape
        (1, 40, 2, 2)
        """
        return exports.inference_data(
            self.chain * self.diagnostics.has_chains,
            operator=self.operators,
            input_matrix=self.input_matrices,
            distance=self.distances,
        )


def make_set(
    model: KoopmanModel,
    plants: np.ndarray,
    origin: Origin,
    *,
    distances: np.ndarray | None = None,
    chain: np.ndarray | None = None,
    threads: int | None = None,
) -> UncertaintySet:
    """Where every generator ends. ``plants`` is a stack of [K B] or of [[K, B], [0, 1]].

    By default the origin's kernel measures the distances, and the draws are independent.
    """
    size, (count, _, width) = len(model.operator), plants.shape
    if distances is None:
        points = np.tile(np.eye(width), (count, 1, 1))
        points[:, :size] = plants[:, :size]
        core = origin.kernel.core(augmented(model)).build()
        found = core.distances(points.reshape(count, -1), check.thread_count(threads))
        distances = np.nan_to_num(found, nan=1)  # too far to compare
    return UncertaintySet(
        operators=plants[:, :size, :size],
        input_matrices=plants[:, :size, size:] if width > size else None,
        distances=distances,
        chain=np.arange(count) if chain is None else chain,
        model=model,
        origin=origin,
    )


def load(path: str | os.PathLike[str], observables: Any = None) -> UncertaintySet:
    """A saved set, from its .npz or .mat file, as in `koopset.load`."""
    parts = storage.read(path)
    parts["model"] = with_functions(parts["model"], observables, path)
    return UncertaintySet(**parts)
