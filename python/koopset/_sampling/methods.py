"""The samplers' settings."""

from dataclasses import KW_ONLY, dataclass

from .._base import checks as check

_SHAPES = ("auto", "metric", "gramian", "proportional")


@dataclass(frozen=True)
class CalibratedHMC:
    """The default sampler. Each chain holds one quantile of the distance law, and tunes itself.

    A chain at distance D moves K = K₀ + s W ξ under the potential
    U = ½ |ξ|² + (logit d − logit D)² / 2w², where W Wᵀ is the inverse mass matrix.

    Parameters
    ----------
    shape
        The mass matrix. "metric" and "gramian" stretch the directions that the kernel hardly
        sees: the first is exact near the nominal and suits up to 400 free entries, and the second
        suits any size. "proportional" moves each coefficient of [K − I, B] in proportion to its
        size, so that absent terms stay absent. "auto" chooses.
    width
        The spread of a chain's logit distance. By default 0.03, less for a narrow law, and 0.05
        with a ``mismatch``.
    warmup
        Transitions that a chain spends on tuning its step. Most chains start from the tuning of
        their neighbours, and spend a quarter as many.
    target_acceptance
        What that tuning aims at.
    max_leapfrog
        The most steps in one path.
    thinning
        Transitions from one draw to the next. By default 1, and up to 3 for problems with few
        free entries, where a path turns back on itself sooner.

    References
    ----------
    Shahbaba, Lan, Johnson and Neal (2014), "Split Hamiltonian Monte Carlo", for the integrator.

    Examples
    --------
    >>> method = ks.CalibratedHMC("gramian", thinning=2)
    >>> ks.sample(np.diag([0.9, 0.7, 0.5]), 50, method=method, seed=0).operators.shape
    (50, 3, 3)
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
            shape=check.choice(self.shape, "shape", _SHAPES),
            width=None if self.width is None else check.number(self.width, "width", "(0, 10]"),
            warmup=check.integer(self.warmup, "warmup", 0, 10**6),
            target_acceptance=check.number(self.target_acceptance, "target_acceptance", "(0, 1)"),
            max_leapfrog=check.integer(self.max_leapfrog, "max_leapfrog", 1, 10**6),
        )


@dataclass(frozen=True)
class PlainHMC:
    """The paper's sampler: potential −log p_D(d), unit mass, and a fixed step and path.

    Its distances do not follow the law, and the diagnostics say by how much.

    Parameters
    ----------
    step_size, n_leapfrog
        The length of a leapfrog step, and the steps in a path.
    prerun_step_size
        Chains start from the draws of a pre-run in zero potential, 100 such steps apart.

    References
    ----------
    Srinivasan and Takeishi, "An MCMC Method for Uncertainty Set Generation via Operator-Theoretic
    Metrics", Algorithm 1.

    Examples
    --------
    >>> ks.PlainHMC(step_size=5e-5, n_leapfrog=200)
    PlainHMC(step_size=5e-05, n_leapfrog=200, prerun_step_size=3e-05)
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


@dataclass(frozen=True)
class Rays:
    """Independent draws, with no chain and no gradient.

    Each draw takes a distance D from the law and a direction ξ ~ N(0, 1), and solves
    d(K₀ + s W ξ, K₀) = D for the scale s. A direction that breaks a constraint is replaced.

    Parameters
    ----------
    shape
        The mass matrix behind W, as in `CalibratedHMC`.
    stratified
        Each of the n distances comes from its own n-th of the law, so that even a small set
        follows it closely. False draws them independently too, which a scenario bound or a
        binomial confidence interval assumes.

    Examples
    --------
    >>> models = ks.sample([[0.9, 0.3], [-0.3, 0.9]], 200, method=ks.Rays(), seed=0)
    >>> models.diagnostics.ks < 0.01
    True
    """

    shape: str = "auto"
    _: KW_ONLY
    stratified: bool = True

    def __post_init__(self) -> None:
        if self.stratified not in (True, False):
            raise TypeError(f"stratified must be True or False, not {self.stratified!r}")
        shape = check.choice(self.shape, "shape", _SHAPES)
        check.settle(self, shape=shape, stratified=bool(self.stratified))


Method = CalibratedHMC | PlainHMC | Rays
