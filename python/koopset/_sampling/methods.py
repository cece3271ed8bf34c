"""The two samplers' settings."""

from dataclasses import KW_ONLY, dataclass

from .. import _checks as check


@dataclass(frozen=True)
class CalibratedHMC:
    """The default sampler. Each chain holds one quantile of the distance law, and tunes itself.

    Parameters
    ----------
    shape
        How the directions that the kernel hardly sees are stretched. "metric" is exact near the
        nominal and suits up to 400 free entries, "gramian" suits any size, and "auto" chooses.
    width
        The spread of a chain's logit distance. By default 0.03, or less for a narrow law.
    warmup
        Transitions that each chain spends on tuning its step.
    target_acceptance
        What that tuning aims at.
    max_leapfrog
        The most steps in one path.
    thinning
        Transitions from one draw to the next. By default 1, and up to 3 for problems with few
        free entries, where a path turns back on itself sooner.
    """

    shape: str = "auto"
    _: KW_ONLY
    width: float | None = None
    warmup: int = 16
    target_acceptance: float = 0.85
    max_leapfrog: int = 300
    thinning: int | None = None

    def __post_init__(self) -> None:
        if self.thinning is not None:
            check.settle(self, thinning=check.integer(self.thinning, "thinning", 1, 10**4))
        check.settle(
            self,
            shape=check.choice(self.shape, "shape", ("auto", "metric", "gramian")),
            width=None if self.width is None else check.number(self.width, "width", "(0, 10]"),
            warmup=check.integer(self.warmup, "warmup", 0, 10**6),
            target_acceptance=check.number(self.target_acceptance, "target_acceptance", "(0, 1)"),
            max_leapfrog=check.integer(self.max_leapfrog, "max_leapfrog", 1, 10**6),
        )


@dataclass(frozen=True)
class PlainHMC:
    """The paper's sampler: potential −log p_D(d), unit mass, and a fixed step and path.

    Chains start from the draws of a pre-run in zero potential, 100 steps of ``prerun_step_size``
    apart. Its distances do not follow the law, and the diagnostics say by how much.
    """

    step_size: float = 1e-4
    n_leapfrog: int = 100
    prerun_step_size: float = 3e-5

    def __post_init__(self) -> None:
        check.settle(
            self,
            step_size=check.number(self.step_size, "step_size", "(0, inf)"),
            n_leapfrog=check.integer(self.n_leapfrog, "n_leapfrog", 1, 10**6),
            prerun_step_size=check.number(self.prerun_step_size, "prerun_step_size", "(0, inf)"),
        )


Method = CalibratedHMC | PlainHMC
