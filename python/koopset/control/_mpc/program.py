"""A step as a conic program over a fixed number of scenarios, for Clarabel.

    minimise    |v|² + 2 slope · v + price · slack          the mean, or
                level + Σ over_s / tail + price · slack     the mean of the ``tail`` worst costs
    subject to  cost_s(v) ≤ level + over_s                  a cone of moves + 2 rows a scenario
                hard v ≤ hard_gaps
                soft_s v − slack ≤ soft_gaps_s              one slack serves every scenario
                slack, level, over ≥ 0

The worst case is a tail of 1, and needs no ``over``.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base import checks as check
from .condensed import Condensed, Rows

_FAR = 1e4  # a bound farther than this cannot bind, and would only cost the solver digits
# Too much stalls the last iterations when slack is dear, and too little derails them when scenarios
# nearly coincide. The first value seldom does either, and the others are for when it does.
_REGULARISATIONS = (1e-10, 1e-12, 1e-8)


class SolverError(RuntimeError):
    """A step that the solver did not finish.

    Parameters
    ----------
    status
        Clarabel's own word for why, kept as an attribute.

    Examples
    --------
    >>> ks.control.SolverError("MaxIterations").status
    'MaxIterations'
    """

    def __init__(self, status: str) -> None:
        super().__init__(status)
        self.status = status

    def __str__(self) -> str:
        return (
            f"the solver stopped with status {self.status}, so there is no input for this step; "
            "try a shorter horizon, a smaller set, or a larger input weight"
        )


@dataclass(frozen=True, eq=False)
class Instance:
    """A step as the core has scaled it (cpp/mpc/step.hpp), with a scenario in each column."""

    terms: np.ndarray
    soft_gaps: np.ndarray
    hard_gaps: np.ndarray
    slope: np.ndarray
    price: np.ndarray
    handicaps: np.ndarray


@dataclass(frozen=True, eq=False)
class Solution:
    v: np.ndarray
    slack: np.ndarray
    level: float  # no scenario with a lower cost matters to the objective


class Program:
    """``tail`` is None for the mean."""

    def __init__(self, condensed: Condensed, rows: Rows, count: int, tail: float | None) -> None:
        from scipy import sparse

        clarabel = check.optional("clarabel", "control")
        self.slopes, self.rows, self.tail = condensed.slopes, rows, tail
        slacks, _, moves = rows.soft.shape
        self.risk = np.empty(0)
        if tail is not None:
            self.risk = np.append(1.0, np.full(count if tail > 1 else 0, 1 / tail))
        extras = slacks + len(self.risk)

        # The pattern covers every scenario, so that any can take another's place.
        self.pattern = self._dense(
            (rows.soft != 0).any(axis=1)[None].repeat(count, axis=0),
            np.triu(np.ones((count, moves, moves))),
        ).T.astype(bool)
        blocks = [
            sparse.csr_matrix((len(rows.hard), extras)),
            sparse.vstack([-sparse.eye(slacks, extras)] * count),
        ]
        cones = [clarabel.NonnegativeConeT(len(rows.hard) + count * slacks + extras)]
        blocks.append(-sparse.eye(extras))
        if tail is not None:
            # |y|² ≤ c is the cone |(y, (c − 1) / 2)| ≤ (c + 1) / 2.
            ceilings = np.hstack([np.zeros((count, slacks)), np.ones((count, 1)), np.eye(count)])
            halves = sparse.csr_matrix(-0.5 * (np.arange(moves + 2) < 2)[:, None])
            blocks.append(sparse.kron(sparse.csr_matrix(ceilings[:, :extras]), halves, "csr"))
            cones += [clarabel.SecondOrderConeT(moves + 2)] * count
        matrix = sparse.hstack(
            [sparse.csc_matrix(self.pattern.T, dtype=float), sparse.vstack(blocks)], format="csc"
        )
        matrix.sort_indices()
        self.entries = matrix.data
        self._load(np.arange(count))

        curvature = sparse.diags(2.0 * (np.arange(moves + extras) < moves) * (tail is None))
        self.solver = clarabel.DefaultSolver(
            curvature.tocsc(),
            np.zeros(moves + extras),
            matrix,
            np.zeros(matrix.shape[0]),
            cones,
            _settings(clarabel),
        )

    @property
    def max_iterations(self) -> int:
        return int(self.solver.get_settings().max_iter)

    def _dense(self, soft: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """The columns of the constraint matrix that multiply v."""
        _, slacks, moves = soft.shape
        signs = np.zeros((slacks + len(self.risk), moves))
        rows = [self.rows.hard, soft.reshape(-1, moves), signs]
        if self.tail is not None:
            rows.append(np.pad(-factors, ((0, 0), (2, 0), (0, 0))).reshape(-1, moves))
        return np.vstack(rows)

    def _load(self, chosen: np.ndarray) -> None:
        self.frames, factors = np.linalg.qr(self.slopes[chosen])
        dense = self._dense(self.rows.soft[:, chosen].swapaxes(0, 1), factors)
        entries = dense.T[self.pattern]
        self.entries[: len(entries)], self.chosen = entries, chosen

    def solve(self, instance: Instance, chosen: np.ndarray) -> Solution:
        if not np.array_equal(chosen, self.chosen):
            self._load(chosen)
            self.solver.update(A=self.entries.tolist())
        moves, price = len(self.pattern), instance.price
        limits = [
            np.minimum(instance.hard_gaps, _FAR),
            np.minimum(instance.soft_gaps.T[chosen], _FAR).ravel(),
            np.zeros(len(price) + len(self.risk)),
        ]
        if self.tail is not None:
            terms = instance.terms.T[chosen]
            shifts = (terms[:, None] @ self.frames)[:, 0]
            floors = np.square(terms).sum(axis=1) - np.square(shifts).sum(axis=1)
            floors += instance.handicaps[chosen]
            limits.append(np.column_stack([(1 - floors) / 2, (-1 - floors) / 2, shifts]).ravel())
        self.solver.update(
            q=np.concatenate([2 * instance.slope * (self.tail is None), price, self.risk]).tolist(),
            b=np.concatenate(limits).tolist(),
        )
        v, slack, risk = np.split(self._minimiser(), [moves, moves + len(price)])
        return Solution(v, slack, risk[0] if len(risk) else np.inf)

    def _minimiser(self) -> np.ndarray:
        settings = self.solver.get_settings()
        for regularisation in _REGULARISATIONS:
            settings.static_regularization_constant = regularisation
            self.solver.update(settings=settings)
            result = self.solver.solve()
            x, status = np.array(result.x), str(result.status)
            if status in ("Solved", "AlmostSolved") and np.isfinite(x).all():
                return x
        raise SolverError(status)


def _settings(clarabel: Any) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.direct_solve_method = "qdldl"
    settings.presolve_enable = False  # it forbids updates
    settings.equilibrate_enable = False  # it would keep the scales of the first step's data
    # The problem is feasible and bounded, but a high price can make it look otherwise.
    settings.tol_infeas_rel = 1e-15
    # What "AlmostSolved" must meet.
    settings.reduced_tol_feas = settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = 1e-6
    return settings
