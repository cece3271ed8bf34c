"""How a set was drawn: a record for each generator, which owns that generator's diagnostics."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._base.records import storable
from .._kernels import Kernel
from .._sampling.diagnostics import PROBABILITIES, Diagnostics, in_brief

ATTRIBUTES = ("kernel", "free", "diagnostics", "seed", "settings")  # that a set has of its origin


class DirectDiagnostics(Diagnostics):
    """Of draws made directly, by no chain and to no law of distances, so ``ks`` is NaN."""

    @property
    def has_chains(self) -> bool:
        return False

    def __repr__(self) -> str:
        return (
            f"draws        {self.ess:.0f}, independent, and held to no law of distances\n"
            f"distances    {in_brief(self.distance_quantiles)} at 5%, 50% and 95%"
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Origin:
    """What every generator records. Code asks for an origin's type and fields, never its text."""

    kernel: Kernel  # which measures the distances, on [[K, B], [0, 1]]
    free: np.ndarray  # the entries of [K B] that moved
    seed: int
    settings: dict[str, Any] = field(default_factory=dict)  # of the call, only to be shown

    def __repr__(self) -> str:
        """How the models were drawn, as a phrase that follows "n models"."""
        raise NotImplementedError

    def diagnostics(self, distances: np.ndarray) -> Diagnostics:
        return DirectDiagnostics(
            acceptance=1.0,
            divergences=0,
            reflections=0,
            rejected_reflections=0,
            gradients=0,
            ess=len(distances),
            r_hat=None,
            autocorrelation=None,
            ks=np.nan,
            law_quantiles=np.nan * PROBABILITIES,
            distance_quantiles=np.quantile(distances if len(distances) else np.nan, PROBABILITIES),
            chains={},
            independent=True,
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SampledOrigin(Origin):
    """Draws by the sampler, whose distances were to follow a law."""

    run: Diagnostics

    def diagnostics(self, distances: np.ndarray) -> Diagnostics:
        return self.run


@storable("kernel_origin")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class KernelOrigin(SampledOrigin):
    """From `sample`."""

    # Whether rays under the kernel's own mass, at the same distances, draw from the same law.
    redrawable: bool = False

    def __repr__(self) -> str:
        return f"drawn {'by HMC' if self.run.has_chains else 'along rays'} under the kernel"


@storable("calibrated_origin")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CalibratedOrigin(SampledOrigin):
    """From `calibrate`."""

    level: float
    steps: int

    def __repr__(self) -> str:
        return f"sized on held-out data and calibrated for {self.steps} steps"


@storable("family_origin")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FamilyOrigin(Origin):
    """From `sample_family`."""

    units: int

    def __repr__(self) -> str:
        return f"drawn for the next unit of a family of {self.units}"


@storable("drift_origin")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DriftOrigin(Origin):
    """From `sample_drift`."""

    spread: float

    def __repr__(self) -> str:
        return f"drawn as drifts of the plant with a spread of {self.spread:.3g}"


def from_attributes(diagnostics: Diagnostics, **common: Any) -> Origin:
    """The origin of a set that is given by its attributes, as in files of versions 1 and 2.

    Each generator but `sample` left an entry of its own in the settings. The diagnostics that came
    with a family or a drift were not those of its draws, and are dropped.
    """
    match settings := common["settings"]:
        case {"family": {"units": units}}:
            return FamilyOrigin(**common, units=units)
        case {"spread": spread}:
            return DriftOrigin(**common, spread=spread)
        case {"calibration": {"level": level, "steps": steps}}:
            return CalibratedOrigin(**common, run=diagnostics, level=level, steps=steps)
    held_to_law = "target" in diagnostics.chains  # which plain HMC's chains are not
    redrawable = held_to_law and not settings.get("constraints", True)
    return KernelOrigin(**common, run=diagnostics, redrawable=redrawable)
