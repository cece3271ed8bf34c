"""The margins of a stable loop, broken at the plant's inputs.

With u = K y and y = G u, the sensitivity is S = (1 − K G)⁻¹. Broken at input i with the others
closed, the loop is l = 1 / S_ii − 1. Unlike l, S has no pole near the unit circle that the closed
loop lacks, so every margin is read from S:

    a gain k destabilises the loop where 1 + k l = 0, so S is real and k = S / (S − 1);
    |l| = 1 where Re S = ½, and the phase of −l there is the lag that destabilises it;
    the disk margin is α = 1 / max |S − ½|: every factor (2 + δ) / (2 − δ) with |δ| < α is safe.

For several inputs the disk holds for all at once, by the bound σ̄(D (S − ½) D⁻¹) with a diagonal D.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._linear.system import LinearSystem
from ..._scores.spectrum import frequency_grid

DISK = 0.1, 0.3  # the disk margins under which a loop fails, and earns a caution
_ABOUT_A_PEAK = -3, -1.5, -0.7, -0.3, 0, 0.3, 0.7, 1.5, 3  # in its half widths
_BALANCING_SWEEPS = 16


@dataclass(frozen=True, eq=False)
class LoopResponse:
    """The plant and the controller at each frequency, from the chosen inputs and back to them."""

    radians: np.ndarray  # a step, rising to π
    plant: np.ndarray  # (frequencies, outputs, inputs)
    law: np.ndarray  # (frequencies, inputs, outputs)

    @classmethod
    def of(cls, plant: LinearSystem, law: LinearSystem) -> "LoopResponse":
        """On a grid that resolves the closed loop's poles, and each crossing of a margin."""
        radians = frequency_grid(plant.closed(law), _ABOUT_A_PEAK)
        radians = np.append(radians[0] / 100, radians)  # for 0, where an integrator is infinite
        coarse = cls(radians, plant.response(radians), law.response(radians))
        each = np.diagonal(coarse.sensitivity, axis1=1, axis2=2).T
        crossings = (_at_zeros(part, radians) for part in (*each.imag, *each.real - 0.5))
        finer = np.concatenate([radians[:1], *crossings])
        radians, order = np.unique(np.append(radians, finer), return_index=True)
        pairs = (coarse.plant, plant.response(finer)), (coarse.law, law.response(finer))
        return cls(radians, *(np.concatenate(pair)[order] for pair in pairs))

    @cached_property
    def sensitivity(self) -> np.ndarray:
        return np.linalg.inv(np.eye(self.law.shape[1]) - self.law @ self.plant)

    def input_noise(self, errors: np.ndarray) -> np.ndarray:
        """The RMS of each input, and of its change in a step, under white noise like these rows."""
        root = np.transpose(np.linalg.qr(errors, "r")) / np.sqrt(len(errors))
        gain = np.linalg.norm(self.sensitivity @ self.law @ root, axis=2)
        return np.array([self.rms(gain), self.rms(gain * 2 * np.sin(self.radians / 2)[:, None])])

    def rms(self, response: np.ndarray) -> np.ndarray:
        """Of each entry of a response on this grid, under white noise of RMS 1."""
        power = np.abs(response) ** 2
        return np.sqrt(np.tensordot(np.diff(self.radians), power[1:] + power[:-1], 1) / (2 * np.pi))


@dataclass(frozen=True, eq=False)
class Margins:
    """How far a loop is from instability. With several inputs, each figure is the worst one's.

    Attributes
    ----------
    gain
        (lower, upper): the factors on one input's gain between which the loop stays stable.
    phase
        The least lag or lead that destabilises it, in degrees.
    delay
        The least added delay that does, in steps.
    disk
        The disk margin α, for changes of gain and phase in all inputs at once. It is at most 2
        unless the loop's gain may fall to nothing.
    peak_sensitivity, peak_frequency
        The largest gain of the sensitivity at the inputs, and where it lies, in radians a step.
    noise_gain
        (inputs, outputs): the RMS of each input for white noise of RMS 1 on each sensor.
    """

    gain: tuple[float, float]
    phase: float
    delay: float
    disk: float
    peak_sensitivity: float
    peak_frequency: float
    noise_gain: np.ndarray

    @classmethod
    def of(cls, loop: LoopResponse) -> "Margins":
        radians, whole = loop.radians, loop.sensitivity
        factors, lags, crossovers = [], [], []
        for s in np.diagonal(whole, axis1=1, axis2=2).T:
            real = np.append(_at_zeros(s.imag, s.real), s.real[[0, -1]])
            factors.append(real[real != 1] / (real[real != 1] - 1))
            lags.append(np.angle(1 - 1 / _at_zeros(s.real - 0.5, s)))
            crossovers.append(_at_zeros(s.real - 0.5, radians))
        k, lag, crossover = map(np.concatenate, (factors, lags, crossovers))
        scaled = _balanced(whole)
        peaks = np.linalg.norm(scaled, 2, axis=(1, 2))
        off_centre = np.linalg.norm(scaled - np.eye(whole.shape[1]) / 2, 2, axis=(1, 2))
        return cls(
            gain=(round(float(k[k < 1].max(initial=0)), 5), float(k[k > 1].min(initial=np.inf))),
            phase=float(np.degrees(np.abs(lag).min(initial=np.inf))),
            delay=float((lag % (2 * np.pi) / crossover).min(initial=np.inf)),
            disk=float(1 / off_centre.max()),
            peak_sensitivity=float(peaks.max()),
            peak_frequency=float(radians[peaks.argmax()]),
            noise_gain=loop.rms(whole @ loop.law),
        )


def _at_zeros(signal: np.ndarray, values: np.ndarray) -> np.ndarray:
    """``values``, interpolated to where ``signal`` changes its sign."""
    k = np.flatnonzero((signal[:-1] < 0) != (signal[1:] < 0))
    return values[k] + signal[k] / (signal[k] - signal[k + 1]) * (values[k + 1] - values[k])


def _balanced(matrices: np.ndarray) -> np.ndarray:
    """D M D⁻¹ with the least Frobenius norm, by Osborne's sweeps. It is free of units."""
    others = 1 - np.eye(matrices.shape[1])
    for _ in range(_BALANCING_SWEEPS if others.any() else 0):
        column, row = (np.linalg.norm(matrices * others, axis=k) + 1e-12 for k in (1, 2))
        factor = (column / row) ** 0.25  # half of Osborne's step, since all rows take it at once
        matrices = matrices * factor[:, :, None] / factor[:, None]
    return matrices
