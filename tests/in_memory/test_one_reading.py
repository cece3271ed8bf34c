"""A frame means the same to a fit, to `read_table` and as a file."""

import numpy as np
import pandas as pd
import pytest

import koopset as ks

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
K = np.arange(60)
NOISE = np.random.default_rng(0).normal(size=60)
X, BOTH = ("x",), ("other", "x")
CASES = {
    "counter": ({"step": K}, X, None, 1),
    "counter that restarts": ({"step": K % 20}, X, None, 3),
    "levels of a step test": ({"step": K // 20}, ("step", "x"), None, 1),
    "capital T": ({"T": K / 4}, X, 0.25, 1),
    "temperature": ({"T": 320 - 25 * 0.95**K}, ("T", "x"), None, 1),
    "temperature beside the time": ({"T": K / 2, "time": K / 4}, ("T", "x"), 0.25, 1),
    "restart": ({"t": K % 30 / 4}, X, 0.25, 2),
    "unnamed label": ({"other": K // 30, "t": K % 30 / 4}, X, 0.25, 2),
    "label given once": ({"trial": np.where(K % 30, np.nan, K)}, X, None, 2),
    "remarks": ({"other": "ok"}, X, None, 1),
    "numbers as text": ({"other": NOISE[::-1].astype(str)}, BOTH, None, 1),
    "dates as text": ({"other": [f"12:{k:02}:00" for k in K]}, X, 60, 1),
    "saved index": ({"Unnamed: 0": K}, X, None, 1),
    "vague and uneven": ({"sample_time": K + 0.2 * NOISE}, X, None, 1),
}


@pytest.mark.parametrize(("columns", "names", "dt", "runs"), CASES.values(), ids=CASES)
def test_roles_agree(tmp_path, columns, names, dt, runs):
    frame = pd.DataFrame(columns | {"x": NOISE})
    frame.to_csv(path := tmp_path / "log.csv", index=False)
    tables = [ks.read_table(frame), ks.read_table(path)]
    assert [len(table.split()) for table in tables] == [runs, runs]
    direct = ks.edmd(frame)
    for model in direct, *map(ks.edmd, tables):
        assert (model.state_names, model.dt) == (names, dt)
        np.testing.assert_allclose(model.operator, direct.operator, atol=1e-9)


@pytest.mark.parametrize("time", [np.delete(np.arange(61), 9) / 4, K[::-1] / 4, 2000 + K // 4])
def test_refusals_agree(time):
    for read in ks.edmd, ks.read_table:
        with pytest.raises(ValueError, match="uneven="):
            read(pd.DataFrame({"time": time, "quarter": K % 4, "x": NOISE}))
