"""Opens whatever koopset has saved."""

import os
from typing import Any

from ._io.archive import kind_of
from ._sets import uncertainty_set


def load(path: str | os.PathLike[str], observables: Any = None) -> Any:
    """Open a saved set or controller, of this release or an earlier one. No code is run.

    Parameters
    ----------
    path
        A file from ``save``.
    observables
        What the file cannot hold: your own observables as given to `edmd`, or the other library's
        model that it was made from. They are checked against values that the file has kept.

    Returns
    -------
    UncertaintySet, or a controller of `koopset.control`

    Examples
    --------
    >>> ks.sample(0.9 * np.eye(2), 50, seed=0).save("set.npz")
    >>> len(ks.load("set.npz"))
    50
    """
    if kind_of(path) == "controller":
        from .control._controller import loading

        return loading.load(path, observables)
    return uncertainty_set.load(path, observables)
