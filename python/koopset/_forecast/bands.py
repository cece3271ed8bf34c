"""A forecast's band, and the order statistics of the runs of a set."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data import as_frame

_EDGES = ("lower", "median", "upper", "minimum", "maximum")
_FEW = 0.05  # of a stack of forecasts, which may leave the data without moving its coverage much


def are_far(extrapolated: Any) -> bool:
    """Whether too many forecasts leave the data for it to vouch for their bands."""
    return bool(np.sum(extrapolated) > _FEW * np.size(extrapolated))


@dataclass(frozen=True, eq=False, repr=False)
class Band:
    """A forecast with its error band, from `UncertaintySet.predict`.

    Every array is (steps + 1, states). For a stack of starts it is (starts, steps + 1, states), and
    ``band[k]`` is the band of one.

    Attributes
    ----------
    lower, upper
        The band. A calibrated one is finite wherever the nominal's forecast is. Otherwise a
        diverged run counts as lying beyond both edges, so the band is infinite once more than
        (1 − level) / 2 of the runs have diverged.
    median
        For a calibrated set, the nominal's forecast. Otherwise the median of the runs that have not
        diverged. It is NaN if there is none.
    minimum, maximum
        The worst-case envelope of the runs and the band, which is infinite once any run has
        diverged. For a calibrated field it is an outer bound.
    diverged
        How many runs had diverged by the last step.
    level, dt, state_names
        What the band was made for.
    path
        Whether ``level`` is the share of whole paths inside, in place of single values.
    calibrated
        Whether held-out data vouches that the band holds that share of the measurements.
    model_share
        For a set from `calibrate`, the share of the band's variance that comes from the models. The
        rest is noise.
    extrapolated
        For such a set, whether the forecast or its inputs go far outside the range of the data.

    Examples
    --------
    >>> band = ks.sample(0.9 * np.eye(2), 50, seed=0).predict([1, 2], 10)
    >>> band
    Band(90%, 10 steps, 2 states, 0 runs diverged)
    >>> band.upper.shape
    (11, 2)
    """

    lower: np.ndarray
    median: np.ndarray
    upper: np.ndarray
    minimum: np.ndarray
    maximum: np.ndarray
    diverged: Any
    level: float
    dt: float | None
    state_names: tuple[str, ...]
    path: bool = False
    calibrated: bool = False
    model_share: np.ndarray | None = None
    extrapolated: Any = False

    def __repr__(self) -> str:
        *starts, steps, states = self.median.shape
        parts = [f"{100 * self.level:g}% of whole paths" if self.path else f"{100 * self.level:g}%"]
        parts += [f"{count} starts" for count in starts]
        parts += [f"{steps - 1} steps", f"{states} states"]
        parts += [f"{np.sum(self.diverged)} runs diverged"]
        if self.model_share is not None and steps > 1:
            parts += ["calibrated" if self.calibrated else "not calibrated"]
            parts += [f"{self.model_share[..., 1:, :].mean():.0%} from the models"]
        return f"Band({', '.join(parts)})"

    def __getitem__(self, start: Any) -> "Band":
        if self.median.ndim < 3 or isinstance(start, tuple):
            raise TypeError(
                "a band takes an index only to pick among many starts; index its arrays"
            )
        arrays = {k: v[start] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        # The counts and flags of one start are Python's own.
        band = replace(self, **{k: v if v.ndim else v.item() for k, v in arrays.items()})
        return replace(band, calibrated=self.calibrated and not are_far(band.extrapolated))

    def to_frame(self) -> Any:
        """The band as a labelled table.

        Returns
        -------
        pandas.DataFrame
            Indexed by the time from the start, or by the step if there is no ``dt``, and first by
            the start if there are many. The columns are (quantity, state).

        Examples
        --------
        >>> frame = ks.sample(0.9 * np.eye(2), 50, seed=0).predict([1, 2], 3).to_frame()
        >>> frame["median"].loc[0].to_dict()
        {'x0': 1.0, 'x1': 2.0}
        """
        if self.median.ndim == 3:
            import pandas as pd

            frames = {k: self[k].to_frame() for k in range(len(self.median))}
            return pd.concat(frames, names=["start"])
        return as_frame({name: (getattr(self, name), self.state_names) for name in _EDGES}, self.dt)
