"""What commit 9f3aaf8 offered and wrote still works."""

import json
from pathlib import Path

import numpy as np
import pytest
import record

import koopset as ks

RELEASE = Path(__file__).parents[1] / "data" / "9f3aaf8"
INTERFACE = json.loads((RELEASE / "interface.json").read_text())
FORECASTS = json.loads((RELEASE / "forecasts.json").read_text())


def positional(parameters):
    return [name for name, kind, _ in parameters if kind.startswith("POSITIONAL")]


def test_every_released_call_still_binds_alike():
    present = record.signatures()
    assert not INTERFACE["signatures"].keys() - present.keys()
    for name, old in INTERFACE["signatures"].items():
        if old is None:
            continue
        new = present[name]
        assert positional(new)[: len(positional(old))] == positional(old), name
        defaults = {key: default for key, kind, default in new if not kind.startswith("VAR")}
        for key, kind, default in old:
            if kind.startswith("VAR"):
                assert kind in [kind for _, kind, _ in new], name
            else:
                now = defaults.pop(key)
                assert default in (None, now), (name, key)
        assert None not in defaults.values(), f"{name} has a new required parameter"


def test_every_released_flag_remains():
    present = record.flags(INTERFACE["flags"])
    for command, flags in INTERFACE["flags"].items():
        assert not set(flags) - set(present[command])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", FORECASTS)
def test_a_released_file_opens_whole_and_saves_again(name, tmp_path):
    if name.startswith("pykoop"):
        pytest.importorskip("pykoop")
    expected, outside = FORECASTS[name], record.OUTSIDE.get(name, lambda: None)()
    first = ks.load(RELEASE / f"{name}.npz", outside)
    first.save(tmp_path / "again.npz")
    for models in (first, ks.load(tmp_path / "again.npz", outside)):
        band = models.predict(expected["x0"], record.STEPS, expected["inputs"])
        found = [band.lower, band.median, band.upper]
        np.testing.assert_allclose(found, expected["band"], rtol=1e-8, atol=1e-12)
        assert str(models.diagnostics) == expected["diagnostics"]
        with np.load(RELEASE / f"{name}.npz") as file:
            np.testing.assert_array_equal(models.operators, file["operators"])
            np.testing.assert_array_equal(models.distances, file["distances"])
