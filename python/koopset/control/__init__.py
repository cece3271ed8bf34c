"""Robust control on a set of models: min-max and scenario MPC, and analysis of a given controller.

controller = koopset.control.MPC(models, 20, koopset.control.Cost(state=1, input=0.01))
u = controller.plan(x, reference).input
"""

from ._analysis import Stability, sequence_costs, stability
from ._controller.feedback import Feedback
from ._cost import Cost
from ._design.lqr import robust_lqr
from ._loop import ClosedLoop, simulate
from ._mpc.controller import MPC
from ._mpc.plan import Plan
from ._mpc.program import SolverError
from ._scenarios import scenario_count

__all__ = [
    "MPC",
    "ClosedLoop",
    "Cost",
    "Feedback",
    "Plan",
    "SolverError",
    "Stability",
    "robust_lqr",
    "scenario_count",
    "sequence_costs",
    "simulate",
    "stability",
]
