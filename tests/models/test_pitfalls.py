import warnings

import numpy as np
import pytest
from scipy import signal

import koopset as ks

RANDOM = np.random.default_rng(0)
U = RANDOM.uniform(0, 1, 400)
LAG = signal.lfilter([0, 1], [1, -0.95], U)
TURNS = np.cumsum(0.05 + 0.02 * LAG)


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("unit", [1e-9, 1])
def test_a_fit_through_the_origin_far_from_it(noise, unit):
    kelvin = unit * (295 + LAG + np.random.default_rng(1).normal(0, noise, 400))
    with pytest.warns(UserWarning, match=r"offset.*Polynomial\(1\)"):
        ks.edmd(kelvin, inputs=U)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = ks.edmd(kelvin, ks.Polynomial(1), inputs=U)
    assert model.simulate(kelvin[0], 300, np.ones(300))[-1] == pytest.approx(315 * unit, rel=0.002)


@pytest.mark.parametrize(
    "angle",
    [
        np.angle(np.exp(1j * TURNS)),
        np.degrees(-TURNS) % 360,
        (TURNS * 100).round() % 1024,
        np.angle(np.exp(1j * (np.pi + 0.2 * np.sin(TURNS)))),  # hanging about the seam
    ],
)
def test_a_wrapped_angle(angle):
    with pytest.warns(UserWarning, match="x1 jumps.*unwrap"):
        ks.edmd(np.c_[LAG, angle], ks.Delays(1), inputs=U)


def test_fit_warns_of_a_wrapped_angle_too():
    with pytest.warns(UserWarning, match="unwrap"):
        ks.fit(np.angle(np.exp(1j * TURNS[:60])), U[:60], linear=True)


@pytest.mark.parametrize(
    "state",
    [
        LAG,  # far from the origin, but linear about it
        RANDOM.normal(size=400),
        np.sign(np.sin(TURNS)),
        0.9 ** (np.arange(400) % 50),
        np.r_[np.zeros(200), 50, np.zeros(199)] + np.sin(TURNS),
        np.pi * np.sin(TURNS),
    ],
)
def test_ordinary_data_earns_no_warning(state):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ks.edmd(state, inputs=U)
