"""Robust control on a set of models: linear designs and their review, and min-max MPC.

controller = koopset.control.robust_lqg(model, koopset.control.Cost(state=1, input=0.01))
u = controller.step(measured, reference)
"""

from ._analysis import Stability, sequence_costs, stability
from ._controller.base import Controller
from ._controller.feedback import Feedback
from ._controller.servo import OutputFeedback
from ._cost import Cost
from ._design.lqg import robust_lqg
from ._design.lqr import robust_lqr
from ._loop import ClosedLoop, simulate
from ._mpc.controller import MPC
from ._mpc.plan import Plan, SolverError
from ._review.page import Review
from ._review.verdict import ReviewWarning, review
from ._scenarios import scenario_count

__all__ = [
    "MPC",
    "ClosedLoop",
    "Controller",
    "Cost",
    "Feedback",
    "OutputFeedback",
    "Plan",
    "Review",
    "ReviewWarning",
    "SolverError",
    "Stability",
    "review",
    "robust_lqg",
    "robust_lqr",
    "scenario_count",
    "sequence_costs",
    "simulate",
    "stability",
]
