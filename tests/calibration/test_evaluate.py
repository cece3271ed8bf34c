import numpy as np
import pytest
from matplotlib import pyplot

import koopset as ks


@pytest.fixture(scope="module")
def logged(forced):
    """A set with past inputs and feedthrough, and every forecast of a log made one at a time."""
    x, u = forced
    model = ks.edmd(x[:1000], ks.Delays(1, inputs=2), inputs=u[:1000], feedthrough=True)
    models = ks.calibrate(model, x[1000:1200], u[1000:1200], steps=4, n=40, seed=0)

    def forecasts(first, last):
        for t in range(first + 2, last - 4):
            band = models.predict(x[t - 1 : t + 1], 4, u[t : t + 5], 0.8, past_inputs=u[t - 2 : t])
            yield band.lower[1:], band.median[1:], band.upper[1:], x[t + 1 : t + 5]

    return models, *(np.swapaxes(list(forecasts(*p)), 0, 1) for p in ((1000, 1200), (1500, 1706)))


def test_the_scores_follow_their_definitions(logged, forced):
    models, held, (lower, median, upper, truth) = logged
    x, u = forced[0][1500:1706], forced[1][1500:1706]
    result = ks.evaluate(models, x, u, steps=4, level=0.8)
    np.testing.assert_allclose(result.error, np.sqrt(((truth - median) ** 2).mean(axis=0)))
    np.testing.assert_array_equal(ks.evaluate(models.model, x, u, steps=4).error, result.error)

    margin = np.sort(np.abs(held[3] - held[1]), axis=0)[int(np.ceil(0.8 * 195)) - 1]
    order = np.argsort((((truth - x.mean(axis=0)) / x.std(axis=0)) ** 2).sum(axis=(1, 2)))
    for found, low, high in (
        (result, lower, upper),
        (result.constant, median - margin, median + margin),
    ):
        inside = (low <= truth) & (truth <= high)
        miss = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
        assert found.coverage == pytest.approx(inside.mean())
        assert found.width == pytest.approx(((high - low) / x.std(axis=0)).mean())
        assert found.score == pytest.approx(((high - low + 10 * miss) / x.std(axis=0)).mean())
        np.testing.assert_allclose(found.coverage_by_step, inside.mean(axis=(0, 2)))
        np.testing.assert_allclose(
            found.coverage_by_amplitude, inside[order].reshape(4, -1).mean(1)
        )


def test_it_prints_and_plots_what_it_has(logged, forced):
    models = logged[0]
    subjects = [models.model, ks.sample(models.model, 20, seed=0), models]
    plain, bare, full = (ks.evaluate(s, forced[0][:60], forced[1][:60], steps=4) for s in subjects)
    assert plain.coverage is None and "coverage" not in str(plain)
    assert bare.constant is None and "not calibrated" in str(bare)
    assert f"{full.constant.coverage:.1%}" in str(full) and "not calibrated" not in str(full)
    assert [len(result.plot().axes) for result in (plain, bare, full)] == [1, 3, 3]
    ours, constant = ks.plot.evaluation(full, panel="amplitude").lines[1:]
    np.testing.assert_array_equal(ours.get_ydata(), full.coverage_by_amplitude)
    np.testing.assert_array_equal(constant.get_ydata(), full.constant.coverage_by_amplitude)
    with pytest.raises(ValueError, match="evaluate a set"):
        ks.plot.evaluation(plain, panel="coverage")
    pyplot.close("all")


def test_a_diverged_forecast_is_counted_and_not_dropped():
    result = ks.evaluate(ks.KoopmanModel([[1e4]]), np.ones(10), steps=3)
    assert result.diverged == 7 and "diverged on 7" in str(result)
    np.testing.assert_allclose(result.error[:, 0], [1e4 - 1, 1e8 - 1, np.inf])


@pytest.mark.parametrize(
    ("rows", "options", "cause"),
    [(5, {}, "run of 7 rows"), (50, {"level": 90}, "level"), (50, {"inputs": None}, "0 inputs")],
)
def test_bad_arguments(logged, forced, rows, options, cause):
    with pytest.raises(ValueError, match=cause):
        ks.evaluate(logged[0], forced[0][:rows], **{"inputs": forced[1][:rows], **options}, steps=4)
