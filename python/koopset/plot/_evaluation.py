"""Pictures of what `evaluate` found."""

from matplotlib.axes import Axes

from .._base import checks as check
from .._base.style import axes_or_new
from .._scores.evaluation import Evaluation
from .._scores.evaluation_plot import PANELS, draw_panel


def evaluation(result: Evaluation, ax: Axes | None = None, *, panel: str = "error") -> Axes:
    """One panel of `Evaluation.plot`.

    Parameters
    ----------
    result
        From `evaluate`.
    ax
        By default new axes.
    panel
        "error" by step, or for a set "coverage" by step or by "amplitude".

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> result = ks.evaluate(ks.KoopmanModel([[0.5]]), np.ones(10), steps=2)
    >>> ks.plot.evaluation(result).get_xlabel()
    'steps ahead'
    """
    if not isinstance(result, Evaluation):
        raise TypeError(f"result must come from koopset.evaluate, not {result!r}")
    if check.choice(panel, "panel", PANELS) != "error" and result.coverage is None:
        raise ValueError(f"panel {panel!r} shows bands, and a model has none; evaluate a set")
    return draw_panel(result, axes_or_new(ax), panel)
