import numpy as np
import pytest
from scipy.integrate import solve_ivp

import koopset as ks

EQUATIONS = [
    (ks.systems.Duffing(), lambda x, y: (y, -0.3 * y + x - x**3 + 0.2)),
    (
        ks.systems.Duffing(0.1, 2, 3, 4, dt=0.02),
        lambda x, y: (y, -0.1 * y + 2 * x - 3 * x**3 + 0.8),
    ),
    (ks.systems.VanDerPol(), lambda x, y: (y, (1 - x**2) * y - x + 0.2)),
    (
        ks.systems.Lorenz(),
        lambda x, y, z: (10 * (y - x) + 0.2, x * (28 - z) - y, x * y - 8 * z / 3),
    ),
]


@pytest.mark.parametrize(("system", "rates"), EQUATIONS)
def test_runs_match_another_integrator(system, rates):
    x0, times = np.ones(rates.__code__.co_argcount), system.dt * np.arange(51)
    exact = solve_ivp(
        lambda t, x: rates(*x), times[[0, -1]], x0, t_eval=times, rtol=1e-11, atol=1e-11
    ).y.T
    runs = system.simulate([x0, -x0], 50, np.full(50, 0.2))
    np.testing.assert_allclose(runs[0], exact, atol=1e-4 * np.abs(exact).max())
    np.testing.assert_array_equal(system.step(x0, 0.2), runs[0, 1])


def test_the_fitted_model_has_the_oscillators_basins(duffing, duffing_runs):
    assert (ks.systems.Duffing.basins(duffing) == np.sign(duffing_runs[:, -1, 0])).mean() > 0.95
    assert np.isnan(ks.systems.Duffing.basins(1.1 * np.eye(2))).all()
    assert not ks.systems.Duffing.basins(0.9 * np.eye(2)).any()


def test_the_linear_systems_are_what_their_names_say():
    for name, operator in ks.systems.linear_systems().items():
        values = np.linalg.eigvals(operator)
        assert np.iscomplexobj(values) == ("spiral" in name or "center" in name)
        assert (np.abs(values) > 1 + 1e-9).sum() == {"spiral source": 2, "saddle": 1}.get(name, 0)
