"""How a linear controller fares on a set, and the table that says so."""

from dataclasses import dataclass

import numpy as np

from ..._base.records import storable

_CONFIDENCE = 0.95


@storable("performance")
@dataclass(frozen=True)
class Performance:
    """Costs are multiples of the nominal design's on the nominal model."""

    share: float  # of the models that it stabilises
    bound: float | None  # Clopper and Pearson's lower bound on it; None on the design's own models
    cost: float  # the median, where an unstable model costs infinity
    nominal_cost: float

    @classmethod
    def of(cls, costs: np.ndarray, nominal_cost: float, independent: int) -> "Performance":
        from scipy.special import betaincinv

        share = float(np.isfinite(costs).mean())
        stable, bound = share * independent, 0.0 if independent else None
        if stable:
            bound = float(betaincinv(stable, independent - stable + 1, 1 - _CONFIDENCE))
        return cls(share, bound, float(np.median(costs)), float(nominal_cost))


def performance_table(rows: dict[str, Performance]) -> list[str]:
    """Costs come first, since the share of its own set that a design holds says little."""
    lines = [f"{'':11}  median cost  on the model  own set held"]
    for name, row in rows.items():
        lines.append(f"{name:11}  {row.cost:11.2f}  {row.nominal_cost:12.2f}  {row.share:12.1%}")
    return lines
