"""What each release offered and wrote still works."""

import json
from pathlib import Path

import numpy as np
import pytest
import record

import koopset as ks

DATA = Path(__file__).parents[1] / "data"
RELEASES = ("9f3aaf8", "ec56f1d")
INTERFACES = {r: json.loads((DATA / r / "interface.json").read_text()) for r in RELEASES}
FORECASTS = {r: json.loads((DATA / r / "forecasts.json").read_text()) for r in RELEASES}
each_release = pytest.mark.parametrize("release", RELEASES)


def positional(parameters):
    return [name for name, kind, _ in parameters if kind.startswith("POSITIONAL")]


@each_release
def test_every_released_call_still_binds_alike(release):
    present, released = record.signatures(), INTERFACES[release]["signatures"]
    assert not released.keys() - present.keys()
    for name, old in released.items():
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


@each_release
def test_every_released_flag_remains(release):
    present = record.flags(INTERFACES[release]["flags"])
    for command, flags in INTERFACES[release]["flags"].items():
        assert not set(flags) - set(present[command])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_result_keeps_its_attributes():
    present = record.attributes()
    for name, attributes in INTERFACES["ec56f1d"]["attributes"].items():
        assert not set(attributes) - set(present[name]), name


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("release, name", [(r, name) for r in RELEASES for name in FORECASTS[r]])
def test_a_released_file_opens_whole_and_saves_again(release, name, tmp_path):
    if name.startswith("pykoop"):
        pytest.importorskip("pykoop")
    expected, outside = FORECASTS[release][name], record.OUTSIDE.get(name, lambda: None)()
    first = ks.load(DATA / release / f"{name}.npz", outside)
    first.save(tmp_path / "again.npz")
    for models in (first, ks.load(tmp_path / "again.npz", outside)):
        past = expected.get("past_inputs")
        band = models.predict(expected["x0"], record.STEPS, expected["inputs"], past_inputs=past)
        found = [band.lower, band.median, band.upper]
        np.testing.assert_allclose(found, expected["band"], rtol=1e-8, atol=1e-12)
        assert expected["diagnostics"] in (None, str(models.diagnostics))
        assert expected.get("model") in (None, str(models.model))
        with np.load(DATA / release / f"{name}.npz") as file:
            np.testing.assert_array_equal(models.operators, file["operators"])
            np.testing.assert_array_equal(models.distances, file["distances"])
