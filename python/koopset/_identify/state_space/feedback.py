"""Whether feedback would bias a fit on the error of many steps."""

import numpy as np

from ..._core import native
from ..survey import UNSTABLE, Survey
from .orders import OrderSearch

_DISTURBED_SHARE = 0.1  # of an input's variance
_POLE, _FILTERS = 0.8, 12  # of the bank through which the errors may reach the inputs


def biases_forecasts(search: OrderSearch, found: Survey) -> bool:
    """For a log whose inputs follow its outputs.

    The bias grows with the share of the input that answers to the disturbances. Those are the
    one-step errors of a consistent fit, and their sum where it has a drift. An unstable plant
    amplifies any share at all. But if the survey does not find half of that growth, the fit is
    following some fault of the log, such as a skew between its channels, and proves nothing.
    """
    model, segments = search.best.realisation, search.criterion.segments
    if model.radius > UNSTABLE:
        return bool(found.unstable or max(map(abs, found.poles)) ** 2 > model.radius)
    errors = np.nan_to_num(search.criterion.errors(search.best))
    known = [errors, native.laguerre_states(errors, _POLE, _FILTERS)]
    if model.drifts:
        known.append(search.criterion.filtered(model)[1][:, -model.drifts :])
    causes = np.hstack(known)
    inputs = segments.inputs((0,) * segments.log.inputs)
    causes, inputs = causes - causes.mean(axis=0), inputs - inputs.mean(axis=0)
    products = inputs.T @ causes
    explained = (native.solve_normal(causes.T @ causes, products) * products).sum(axis=1)
    shares = explained / np.maximum((inputs**2).sum(axis=0), 1e-300) - causes.shape[1] / len(causes)
    return bool(shares.max() > _DISTURBED_SHARE)
