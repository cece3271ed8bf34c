"""What `evaluate` returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._io import listing

_SHOWN_STEPS, _SHOWN_STATES = 5, 6


class BandScore(NamedTuple):
    """How one kind of band did. The fields are as in `Evaluation`."""

    coverage: float
    width: float
    score: float
    coverage_by_step: np.ndarray
    coverage_by_amplitude: np.ndarray


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evaluation:
    """The scores from `evaluate`. Those of bands are None for a plain model.

    Attributes
    ----------
    error
        (steps, states): the root mean square error of the nominal's forecast, from step 1 on. It is
        infinite where a forecast diverged.
    relative_error
        That over all steps and states, in standard deviations of each state in the log.
    forecasts, diverged
        How many were scored, and on how many the nominal diverged.
    coverage
        The share of the measurements inside the band. For a field, this and the other scores of
        bands are over about a thousand of its channels.
    width, score
        The mean width and interval score, in the same standard deviations.
    coverage_by_step
        (steps,).
    coverage_by_amplitude
        (4,): in each quarter of the forecasts, by how far the measured states were from their mean.
        The smallest come first.
    constant
        For a set from `calibrate`, the same five scores of a split conformal band about the
        nominal, which has one width for each step and state whatever the start.
    model_share
        For such a set, the mean share of a band's variance that comes from the models.
    calibrated
        As in `Band`.
    extrapolated
        How many forecasts went far outside the range of the data that the set was made from.
    unmoving
        The states that never move in the log. They count only in ``error``, unless none moves.
    level, dt, state_names
        What was scored.

    Examples
    --------
    >>> print(ks.evaluate(ks.KoopmanModel([[0.5]]), np.ones(10), steps=2))
    8 forecasts of 2 steps: the error is 0.637 standard deviations
    <BLANKLINE>
    root mean square error at step      1      2
    x0                                0.5   0.75
    """

    error: np.ndarray
    relative_error: float
    forecasts: int
    diverged: int
    coverage: float | None = None
    width: float | None = None
    score: float | None = None
    coverage_by_step: np.ndarray | None = None
    coverage_by_amplitude: np.ndarray | None = None
    constant: BandScore | None = None
    model_share: float | None = None
    calibrated: bool = False
    extrapolated: int = 0
    unmoving: tuple[str, ...] = ()
    level: float
    dt: float | None
    state_names: tuple[str, ...]

    def __repr__(self) -> str:
        steps, states = self.error.shape
        title = f"{self.forecasts} forecasts of {steps} steps: "
        if self.diverged:
            title += f"the model diverged on {self.diverged}"
        else:
            title += f"the error is {self.relative_error:.3g} standard deviations"
        shown = np.unique(np.linspace(0, steps, _SHOWN_STEPS).round().clip(1).astype(int)) - 1
        errors: Any = zip(self.state_names, self.error.T, strict=True)
        if states > _SHOWN_STATES:
            errors = [(f"all {states} states", np.sqrt((self.error**2).mean(axis=1)))]
        rows = [["root mean square error at step", *map(str, shown + 1)]]
        rows += [[name, *(f"{x:.3g}" for x in error[shown])] for name, error in errors]
        notes = []
        if 0 < len(self.unmoving) < states:
            notes.append(f"Not scored, since it never moves: {listing(list(self.unmoving))}.")
        if self.coverage_by_step is None:
            return "\n\n".join([title, _table(rows), *notes])

        rows.append(["coverage", *(f"{x:.1%}" for x in self.coverage_by_step[shown])])
        kinds: dict[str, Any] = {"this set": self, "constant width": self.constant}
        scores = [[f"{100 * self.level:g}% band", "coverage", "by amplitude, low to high", "width"]]
        scores[0].append("interval score")
        for name, band in kinds.items():
            if band is not None:
                quarters = " ".join(f"{x:5.0%}" for x in band.coverage_by_amplitude)
                sizes = f"{band.width:.3g}", f"{band.score:.3g}"
                scores.append(
                    [name, f"{band.coverage:.1%}", quarters.replace("nan%", "   -"), *sizes]
                )
        if len(self.unmoving) == states:
            notes.append("The log never moves, so its coverage says nothing.")
        if not self.calibrated:
            notes.append("These bands are not calibrated for this level and use.")
        if self.extrapolated:
            notes.append(f"{self.extrapolated} forecasts go far outside the range of the data.")
        if (share := self.model_share) is not None:
            notes.append(f"The models give {share:.0%} of a band's variance, and noise the rest.")
        return "\n\n".join([title, _table(rows), _table(scores), *notes])

    def plot(self) -> Any:
        """Draw the error by step, and for a set the coverage by step and by amplitude.

        Returns
        -------
        matplotlib.figure.Figure
            `plot.evaluation` draws one of its panels on axes of your own.

        Examples
        --------
        >>> figure = ks.evaluate(ks.KoopmanModel([[0.5]]), np.ones(10), steps=2).plot()
        """
        from .evaluation_plot import overview

        return overview(self)


def _table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "   ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in rows
    )
