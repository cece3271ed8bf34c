"""From a log to a set, a report, a forecast and a gain."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io, signal

import koopset as ks
from koopset._cli import main
from koopset._cli.gain import observable_formulas
from koopset._cli.holdout import split

COLUMNS = "--time t --states level --inputs pump"
QUICK = f"{COLUMNS} --steps 5 --linear -n 50"


def koopset(command):
    return main(command.split())


def write_log(path, seed=0, gain=1.0, rows=500):
    """A plant with a zero, and an input that acts at once."""
    random = np.random.default_rng(seed)
    u = random.normal(size=rows)
    y = signal.lfilter(gain * np.array([0.5, 1, 0.6]), [1, -0.8], u + random.normal(0, 0.05, rows))
    frame = pd.DataFrame({"t": np.arange(rows) / 10, "level": 3 + y, "pump": u})
    path.write_text("t,level,pump\ns,m,V\n" + frame.to_csv(index=False, header=False))
    return 3 + y, u


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_fit_does_what_the_library_does_and_reports_it(tmp_path, capsys, monkeypatch):
    y, u = write_log(tmp_path / "log.csv")
    monkeypatch.setitem(pytest.importorskip("matplotlib").rcParams, "svg.fonttype", "none")
    assert koopset(f"fit log.csv {QUICK} --out set.npz --report page.svg") == 0
    models, printed = ks.load("set.npz"), capsys.readouterr().out
    assert_allclose(models.nominal, ks.fit(y[:300], u[:300], steps=5, linear=True).operator)
    result = ks.evaluate(models, y[400:], u[400:], steps=5)
    assert f"{result.coverage:.1%}" in printed and f"{result.relative_error:.3g}" in printed
    page = (tmp_path / "page.svg").read_text("utf-8")
    for label in ("pump (V)", "error of level (m)", "time (s)", "frequency (Hz)", "Eigenvalues"):
        assert label in page


def test_max_delays_limits_the_model(tmp_path, capsys):
    write_log(tmp_path / "log.csv")
    for flag, lagged in ("", True), ("--max-delays 0", False):
        assert koopset(f"fit log.csv {QUICK} {flag} --out set.npz") == 0
        assert (ks.load("set.npz").model.delays > 0) == lagged
    assert koopset(f"fit log.csv {QUICK} --max-delays -1 --out set.npz") == 1
    assert "--max-delays" in capsys.readouterr().err


def test_a_failure_replaces_neither_file(tmp_path, capsys, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device", "set.npz")

    write_log(tmp_path / "log.csv")
    ks.sample([[0.5]], 20, seed=0).save("set.npz")
    (tmp_path / "page.pdf").write_text("%PDF-1.4 old")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr(ks.UncertaintySet, "save", full)
    monkeypatch.setattr("koopset._cli.report.page", lambda *_: Figure())
    assert koopset(f"fit log.csv {QUICK} --out set.npz --report page.pdf") == 1
    assert capsys.readouterr().err == "koopset: error: set.npz: No space left on device\n"
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_no_command_replaces_a_file_of_another_kind(lagged, tmp_path, capsys):
    write_log(tmp_path / "first.csv")
    (tmp_path / "notes.png").write_text("no picture")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for command in (
        f"fit {QUICK} --out first.csv log.csv",
        f"fit {QUICK} log.csv --out new.npz --report notes.png",
        "gain set.npz --out first.csv",
    ):
        assert koopset(command) == 1
        assert "would be lost" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_failure_keeps_the_note_that_explains_it(tmp_path, capsys):
    y, u = write_log(tmp_path / "log.csv")
    u[::2] = np.nan
    pd.DataFrame({"level": y, "pump": u}).to_csv("log.csv", index=False)
    assert koopset("fit log.csv --inputs pump --out set.npz") == 1
    assert re.search("error: .* Note: .*NaN", capsys.readouterr().err)


def test_a_gain_file_keeps_every_digit_and_reads_no_meaning_into_names(capsys):
    u = np.random.default_rng(0).normal(size=200)
    y = pd.DataFrame({"V * I": 101325 + signal.lfilter([0, 1], [1, -0.8], u + np.sin(u * 99) / 9)})
    ks.sample(ks.edmd(y, ks.Polynomial(1), inputs=u), 20, radius=0.05, seed=0).save("set.npz")
    assert koopset("gain set.npz --set-point 101325.4 --integral --out gain.csv") == 0
    assert "sum(V * I - 101325.4)" in pd.read_csv("gain.csv")
    assert "nonlinear" not in capsys.readouterr().err


@pytest.mark.parametrize("lengths", [[1000], [700, 500], [300] * 4, [25] * 30])
def test_the_split_uses_each_row_once_and_tests_on_the_last(lengths):
    rows = np.arange(sum(lengths))
    runs = np.repeat(np.arange(len(lengths)), lengths)
    table = ks.read_table({"x": rows, "r": runs}, states="x", run="r")
    parts = split(table.split(), {"fit": 0.6, "calibrate": 0.2, "test": 0.2}, 10)
    assert_array_equal(np.concatenate([part.states[:, 0] for _, part in parts]), rows)
    assert sum(len(part.states) for use, part in parts if use == "test") == len(rows) // 5
    assert parts[-1][0] == "test"
    assert all(np.ptp(runs[part.states[:, 0].astype(int)]) == 0 for _, part in parts)


def test_a_family_spans_its_units(tmp_path, capsys):
    gains = [0.8, 1.2, 0.9, 1.05]
    for k, gain in enumerate(gains):
        write_log(tmp_path / f"{k}.csv", k, gain, 300)
    assert koopset(f"fit 0.csv 1.csv 2.csv 3.csv --family {QUICK} -n 200 --out set.npz") == 0
    assert "to fit 900, to test 300" in capsys.readouterr().out
    direct = ks.load("set.npz").input_matrices[:, 0, 0]
    assert direct.mean() == pytest.approx(0.5 * np.mean(gains), abs=4 * direct.std() / 200**0.5)
    assert direct.min() < 0.4 and direct.max() > 0.6
    assert koopset("info set.npz") == 0
    assert "units 4" in capsys.readouterr().out
    assert koopset("predict set.npz --x0 3 --input 1 --out band.csv") == 0


@pytest.fixture
def lagged(tmp_path):
    y, u = write_log(tmp_path / "log.csv")
    form = "--delays 1 --input-delays 1 --feedthrough --spread 100 -n 40 --seed 0"
    assert koopset(f"sample log.csv {COLUMNS} {form} --out set.npz") == 0
    return ks.load("set.npz"), y[:, None], u[:, None]


def test_predict_with_past_inputs_and_feedthrough(lagged, capsys):
    models, y, u = lagged
    assert koopset("info set.npz") == 0
    assert re.search(r"past inputs +1\nfeedthrough +yes", capsys.readouterr().out)
    for options, x0, inputs, past in [
        ("log.csv", y[494:496], u[495:], u[494:495]),
        ("log.csv --start 9 --input 2", y[8:10], [2] * 5, u[8:9]),
        ("--x0 3,4 --input 2 --past-input -1", [3, 4], [2] * 5, [-1]),
    ]:
        assert koopset(f"predict set.npz {options} --steps 4 --out band.csv") == 0
        band = models.predict(x0, 4, inputs, past_inputs=past)
        assert_allclose(pd.read_csv("band.csv")["level_median"], band.median[:, 0])


def test_predict_stays_within_a_run_and_returns_whole_fields(capsys):
    run, step = np.divmod(np.arange(60), 20)
    modes = np.random.default_rng(0).normal(size=(2, 5))
    field = (1 + run[:, None]) * np.c_[np.cos(step / 2), np.sin(step / 2)] @ modes
    pd.DataFrame(field).add_prefix("p").assign(shot=run).to_csv("log.csv", index=False)
    assert (
        koopset("sample log.csv --run shot --rank 2 --delays 1 --spread 1e4 -n 40 --out s.npz") == 0
    )
    assert re.search(r"rank +2", capsys.readouterr().out)
    assert koopset("predict s.npz log.csv --run shot --start 21 --steps 3 --out band.csv") == 0
    assert_allclose(pd.read_csv("band.csv").filter(like="median"), field[21:25], atol=0.01)
    assert koopset("predict s.npz log.csv --run shot --start 20 --out band.csv") == 1


def test_predict_starts_a_hidden_state_from_a_short_last_run(tmp_path):
    y, u = write_log(tmp_path / "log.csv")
    models = ks.sample(ks.fit(y, u, order=2, linear=True, feedthrough=True), 20, seed=0)
    models.save("set.npz")
    assert models.model.lifting.history > 3
    runs = pd.DataFrame({"y": y, "u": u, "shot": np.arange(500) // 492})  # the last has 8 rows
    runs.to_csv("runs.csv", index=False)
    options = "--states y --inputs u --run shot --steps 4 --out band.csv"
    assert koopset(f"predict set.npz runs.csv {options}") == 0
    band = models.predict(y[492:496], 4, u[495:], past_inputs=u[492:495])
    assert_allclose(pd.read_csv("band.csv")["x0_median"], band.median[:, 0])


def test_predict_makes_up_no_long_rest_for_an_integrator(tmp_path):
    u, noise = np.random.default_rng(0).normal(size=(2, 600))
    y = signal.lfilter([0, 0.01], [1, -1.5, 0.5], u) + 1e-3 * noise
    ks.sample(ks.fit(y, u, order=2, linear=True), 20, distance=ks.Beta(1, 1e4), seed=0).save(
        "set.npz"
    )
    assert koopset("predict set.npz --x0 0 --input 1 --steps 1 --out band.csv") == 0
    assert abs(pd.read_csv("band.csv")["x0_median"][1]) < 0.025  # it rises by 0.02 a step at most


def test_the_written_gain_holds_the_true_plant_at_its_set_point(lagged):
    for name in ("gain.csv", "gain.mat"):
        assert koopset(f"gain set.npz --set-point 5 --out {name}") == 0
    gain = pd.read_csv("gain.csv").iloc[0]
    assert_allclose(io.loadmat("gain.mat")["gain"][0], gain)
    level, pump = [3.0, 3.0], [0.0, 0.0]
    for t in range(1, 60):
        names = {"level": level, "pump": pump, "t": t, "constant": 1}
        pump.append(-sum(weight * eval(name, names) for name, weight in gain.items()))
        level.append(0.6 + 0.8 * level[t] + 0.5 * pump[t + 1] + pump[t] + 0.6 * pump[t - 1])
    assert level[-1] == pytest.approx(5, abs=0.05)


def test_the_names_of_z_are_its_formulas():
    x0, u0 = np.random.default_rng(0).normal(2, 1, (2, 60))
    model = ks.edmd(x0, [ks.Delays(1, inputs=2), ks.Polynomial(2)], inputs=u0)
    names = {"x0": x0, "u0": u0, "t": 59, "constant": 1, "clip": np.clip}
    values = [eval(formula, names) for formula in observable_formulas(model)]
    assert_allclose(values, model.lift(x0, u0)[-1])


def test_the_rig_demo(tmp_path, capsys):
    assert koopset("demo rig -n 50 --out .") == 0
    printed, notes = capsys.readouterr()
    assert "fails its review" not in notes
    plain, robust = map(int, re.search(r"leaves (\d+) unstable.* (\d+)", printed).groups())
    assert 4 * robust < plain and 80 <= int(re.search(r"hold (\d+)%", printed)[1]) <= 97
    assert (tmp_path / "rig.png").stat().st_size > 10_000
