"""What `evaluate` returns, and how it prints and draws itself."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._base import style
from .._io import listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PANELS = ("error", "coverage", "amplitude")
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
        outcome = f"the error is {self.relative_error:.3g} standard deviations"
        if self.diverged:
            outcome = f"the model diverged on {self.diverged}"
        shown = np.unique(np.linspace(0, steps, _SHOWN_STEPS).round().clip(1).astype(int)) - 1
        rows = [["root mean square error at step", *map(str, shown + 1)]]
        rows += [[name, *(f"{x:.3g}" for x in error[shown])] for name, error in _errors(self)]
        notes = []
        if 0 < len(self.unmoving) < states:
            notes.append(f"Not scored, since it never moves: {listing(list(self.unmoving))}.")
        if self.coverage_by_step is not None:
            rows.append(["coverage", *(f"{x:.1%}" for x in self.coverage_by_step[shown])])
            titles = "coverage", "by amplitude, low to high", "width", "interval score"
            scores = [[f"{100 * self.level:g}% band", *titles]]
            for name, band in _bands(self):
                quarters = " ".join(f"{x:5.0%}" for x in band.coverage_by_amplitude)
                sizes = quarters.replace("nan%", "   -"), f"{band.width:.3g}", f"{band.score:.3g}"
                scores.append([name, f"{band.coverage:.1%}", *sizes])
            notes.insert(0, style.table(scores))
            if len(self.unmoving) == states:
                notes.append("The log never moves, so its coverage says nothing.")
            if not self.calibrated:
                notes.append("These bands are not calibrated for this level and use.")
        if self.extrapolated:
            notes.append(f"{self.extrapolated} forecasts go far outside the range of the data.")
        if (share := self.model_share) is not None:
            notes.append(f"The models give {share:.0%} of a band's variance, and noise the rest.")
        title = f"{self.forecasts} forecasts of {steps} steps: {outcome}"
        return "\n\n".join([title, style.table(rows), *notes])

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
        panels = PANELS[: 1 if self.coverage is None else None]
        figure = style.new_figure((4 * len(panels), 3.2))
        for k, panel in enumerate(panels, 1):
            draw_panel(self, figure.add_subplot(1, len(panels), k), panel)
        return figure


def _errors(result: Evaluation) -> list[tuple[str, np.ndarray]]:
    """The error by step of each state, or of all together if they are many."""
    if (count := len(result.state_names)) > _SHOWN_STATES:
        return [(f"all {count} states", np.sqrt((result.error**2).mean(axis=1)))]
    return list(zip(result.state_names, result.error.T, strict=True))


def _bands(result: Evaluation) -> list[tuple[str, Any]]:
    kinds = ("this set", result), ("constant width", result.constant)
    return [(name, band) for name, band in kinds if band]


def draw_panel(result: Evaluation, ax: "Axes", panel: str) -> "Axes":
    if panel == "amplitude":
        x: Any = ["lowest", "second", "third", "highest"]
        ax.set_xlabel("quarter of amplitudes")
    else:
        x = np.arange(1.0, len(result.error) + 1) * (result.dt or 1)
        ax.set_xlabel("time ahead" if result.dt else "steps ahead")
        ax.locator_params("x", nbins=6, integer=not result.dt)
    marker = "o" if len(x) <= 10 else None
    if panel == "error":
        for (name, error), colour in zip(_errors(result), style.COLOURS, strict=False):
            ax.plot(x, error, color=colour, marker=marker, label=style.literal(name))
        largest = [error.max() for _, error in _errors(result)]
        if 0 < 30 * min(largest) < max(largest) < np.inf:  # states in unlike units
            ax.set_yscale("log")
        else:
            ax.set_ylim(bottom=0)
        return style.finish(ax, ylabel="root mean square error")
    ax.axhline(result.level, color=style.INK, linestyle=":", linewidth=1)
    for (name, band), colour in zip(_bands(result), (style.BLUE, style.GREY), strict=False):
        shares = band.coverage_by_step if panel == "coverage" else band.coverage_by_amplitude
        ax.plot(x, shares, color=colour, marker=marker, label=name)
    ax.yaxis.set_major_formatter("{x:.0%}")
    ax.set_ylim(min(ax.get_ylim()[0], result.level - 0.15), 1.01)
    return style.finish(ax, ylabel=f"coverage of the {100 * result.level:g}% band")
