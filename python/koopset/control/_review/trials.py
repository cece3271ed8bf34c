"""Sets that a design never saw, and how many of their plants the controller holds."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._identify.uncertainty import fit_draws
from ..._linear.system import LinearSystem
from ..._sampling import Beta, Rays
from ..._sampling.chains import Sampler
from ..._sets.kernel import draw_set
from .findings import Finding, Grade, motion
from .loop import STABLE, Loop, largest_pole

SHARE = 0.75, 0.95  # that must stay stable
_KERNEL_SHARE = 0.3, 0.7  # its draws are no physical plants, and sound loops lose some
_UNWEIGHTED_SHARE = 0, 0.7  # without data, they depend on the basis of the state too
_DRAWS, _FEWEST = 120, 20
_WORK = 120 * 40**3  # in draws × the loop's order³
_SEED = 0x5EED  # not one that a design is likely to have had

# Standard deviations of logarithms, like those of parts that are each off by up to a fifth.
_CLOCK, _RESONANCE, _ACTUATOR = 0.07, 0.04, 0.15
_RESONANT = 0.2  # the largest damping ratio
_APART = 1.15  # closer frequencies move together, since their modes may nearly cancel
_CORNER = 10  # an actuator's gain changes within this factor of the loop's weakest frequency


@dataclass(frozen=True, eq=False)
class Trial:
    """A controller on each plant of a set.

    Attributes
    ----------
    name
        Of the set.
    plants
        Their matrices ``a``, ``b``, ``c`` and ``d``, stacked, from the inputs that it sets.
    poles
        The largest pole of each closed loop.
    """

    name: str
    plants: LinearSystem
    poles: np.ndarray

    @property
    def stable(self) -> np.ndarray:
        """A mask of the plants that it holds."""
        return np.abs(self.poles) < STABLE

    @property
    def share(self) -> float:
        """Their share of the set."""
        return float(self.stable.mean())

    @property
    def worst(self) -> LinearSystem:
        """The plant whose loop has the largest pole."""
        return self.plants[int(np.abs(self.poles).argmax())]


def other_plants(
    loop: Loop, weakest: float, given: LinearSystem | None, trials: list[Trial]
) -> Iterator[Finding]:
    """Each set joins ``trials``. ``weakest`` is the frequency of the loop's peak sensitivity."""
    model, order = loop.model, loop.plant.order + loop.law.order
    count = int(np.clip(_WORK // order**3, _FEWEST, _DRAWS))

    def tried(name: str, plants: LinearSystem, limits: tuple[float, float] = SHARE) -> Finding:
        trials.append(trial := Trial(name, plants, largest_pole(plants, loop.law)))
        grade = Grade.of(trial.share, limits)
        text = f"{trial.share:.0%} of {len(plants)} plants from {name} stay stable"
        if trial.share < 1:
            text += f"; on the worst {motion(max(trial.poles, key=abs))}"
        return Finding("other plants", grade, f"only {text}" if grade is Grade.FAILED else text)

    yield tried("another kind of drift", _drifted(loop.plant, weakest, count))
    if model.statistics and model.statistics.count:
        draws = fit_draws(model, count // 2, np.random.default_rng(_SEED))
        yield tried("the fit's own uncertainty", loop.plants(draws))
    if given is not None:
        yield tried("the given set", given.part(inputs=loop.chosen))
    sampler = Sampler(count // 2, Beta(1, 20), method=Rays(), seed=_SEED, threads=1, progress=False)
    try:
        kernel = draw_set(model, sampler)
    except ValueError as error:  # the kernel cannot measure every model
        yield Finding("other plants", Grade.UNKNOWN, f"no kernel set: {error}")
    else:
        limits = _KERNEL_SHARE if model.statistics else _UNWEIGHTED_SHARE
        yield tried("a kernel set", loop.plants(kernel.plants), limits)


def _drifted(plant: LinearSystem, weakest: float, count: int) -> LinearSystem:
    """A drift of another kind than the designs draw, so that none has been tuned to it.

    The designs move a plant's clock and its gains as a whole. Here each resonance moves on its own
    as well, and each actuator's gain differs between slow and fast signals, which shifts its phase.
    """
    random, one, own = np.random.default_rng(_SEED), np.eye(plant.order), np.eye(plant.inputs)
    a, b = _with_resonances_moved(plant, count, random)

    # A clock scales the bilinear rates (A − 1) (A + 1)⁻¹ by k, and keeps the steady gain.
    k = np.exp(_CLOCK * random.standard_normal((count, 1, 1)))
    inverse = np.linalg.inv((1 + k) * one + (1 - k) * a)
    a, b = inverse @ ((1 - k) * one + (1 + k) * a), 2 * k * inverse @ b

    # Each input passes through fast + (slow − fast) (1 − p) / (z − p).
    slow, fast = np.exp(_ACTUATOR * random.standard_normal((2, count, 1, len(own))))
    pole = np.exp(-weakest * _CORNER ** random.uniform(-1, 1, slow.shape))
    return LinearSystem(
        np.block([[a, b * (slow - fast)], [0 * b.swapaxes(1, 2), pole * own]]),
        np.hstack([b * fast, (1 - pole) * own]),
        np.dstack([np.tile(plant.c, (count, 1, 1)), plant.d * (slow - fast)]),
        plant.d * fast,
        plant.dt,
    )


def _with_resonances_moved(
    plant: LinearSystem, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """As by a change of stiffness: r / (s² + ω²) keeps its r, so the plant keeps its roll-off."""
    from scipy.linalg import eig

    poles, left, right = eig(plant.a, left=True)
    rates = np.log(np.where(poles == 0, 1, poles))
    modes = np.flatnonzero((np.abs(rates.real) < _RESONANT * rates.imag) & (poles.imag > 1e-3))
    modes = modes[np.argsort(rates.imag[modes])]
    right, left = right[:, modes], left[:, modes].conj().T
    left = np.linalg.lstsq(left @ right, left, rcond=None)[0]
    groups = np.cumsum(np.diff(np.log(rates.imag[modes]), prepend=np.inf) > np.log(_APART))
    factors = np.exp(_RESONANCE * random.standard_normal((count, 1, len(modes))))[..., groups]

    def of_modes(values: np.ndarray) -> np.ndarray:
        return 2 * (right * values @ left).real

    a = plant.a + of_modes(np.exp(rates[modes] * factors) - poles[modes])
    return a, plant.b + of_modes(1 / factors - 1) @ plant.b
