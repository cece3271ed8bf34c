"""From a log to C code, in one command."""

import numpy as np
import pandas as pd
import pytest
from review import TUNING
from scipy import io, signal

import koopset as ks
from koopset._cli import main

BALL = TUNING[0]


def koopset(command):
    return main(command.split())


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr("koopset._cli.design._report", lambda file, *_: file.write(b"\x89PNG"))


def write_lag(u, name="log.csv", lost=0.0):
    random = np.random.default_rng(1)
    y = 20 + signal.lfilter([0, 0, 0.2], [1, -0.9], u) + random.normal(0, 0.02, len(u))
    y[random.random(len(y)) < lost] = np.nan
    pd.DataFrame({"y": y, "u": u}).to_csv(name, index=False)


def test_the_ball_is_held_from_its_log_with_lost_readings(tmp_path, capsys):
    y, u = BALL.log(0, rich=True)
    table = {"time (s)": BALL.dt * np.arange(len(y)), "gap": y[:, 0], "amps": u[:, 0]}
    pd.DataFrame(table).to_csv("log.csv", index=False)
    assert koopset("design log.csv --inputs amps --input-bounds 0 3 --out new/rig") == 0
    assert "Review passed" in capsys.readouterr().out
    out = tmp_path / "new" / "rig"
    names = {f"controller.{ending}" for ending in ("c", "h", "npz", "mat")} | {"report.png"}
    assert {path.name for path in out.iterdir()} == names
    assert (out / "report.png").stat().st_size > 50_000
    assert io.loadmat(out / "controller.mat")["input_bounds"].tolist() == [[0, 3]]

    controller, random = ks.load(out / "controller.npz"), np.random.default_rng(0)

    def law(y, rest, previous, _):
        return controller.step(y * (np.nan if random.random() < 0.02 else 1), rest[:1], [previous])

    levels = BALL.task.repeat(200)
    assert np.abs(BALL.run(law, levels, 1)[:, 0] - levels).mean() < 0.04


def test_speed_and_a_second_run_in_the_same_folder(quick):
    write_lag(np.random.default_rng(0).normal(size=200).repeat(5), lost=0.02)
    rises = []
    for speed in (0.3, 1, 3):
        assert (
            koopset(f"design log.csv --inputs u --input-bounds -1e2 1e2 --speed {speed} --out .")
            == 0
        )
        rises.append(np.median(ks.load("controller.npz").step_responses(1, 2)[:, -1]))
    assert 1.3 * rises[0] < rises[1] < rises[2] / 1.1


def test_a_disturbance_is_named_by_its_column_s_number(quick):
    u, d, noise = np.random.default_rng(0).normal(size=(3, 400))
    y = signal.lfilter([0, 0.2], [1, -0.9], u + d) + 0.02 * noise
    pd.DataFrame({"y": y, "d": d, "u": u}).to_csv("log.csv", index=False)
    assert koopset("design log.csv --inputs u,d --disturbances 1 --order 1 --out .") == 0
    assert ks.load("controller.npz").chosen.tolist() == [True, False]


def test_a_failed_review_writes_no_code_unless_told_to(tmp_path, capsys, quick):
    write_lag(signal.lfilter(*signal.butter(4, 0.01), np.random.default_rng(0).normal(size=1500)))
    command = "design log.csv --inputs u --input-weight 1e-4 --name pump --out out"
    assert koopset(command) == 3
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["report.png"]
    printed = capsys.readouterr()
    assert "Review FAILED" in printed.out and "the review failed: " in printed.err
    assert koopset(f"{command} --force") == 3
    assert "FAILED" in (tmp_path / "out" / "pump.h").read_text()
    assert koopset(command) == 3
    assert "earlier design" in capsys.readouterr().err


def test_a_log_with_no_excitation_is_refused(tmp_path, capsys):
    write_lag(np.full(1000, 2.0), "still.csv")
    y = signal.lfilter([0, 1], [1, -0.7], np.random.default_rng(0).normal(size=1000))
    pd.DataFrame({"y": y, "u": -0.8 * y}).to_csv("loop.csv", index=False)
    for name in ("still", "loop"):
        assert koopset(f"design {name}.csv --inputs u --out out") == 1
        assert "no excitation" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--out out", "--inputs"),
        ("--inputs u --out log.csv", "a folder"),
        ("--inputs u --out . --name mine", "would be lost"),
        ("--inputs u --out out --name a-b", "C identifier"),
        ("--inputs u --out out --speed 0", "--speed"),
        ("--inputs u --out out --input-bounds 0,1 2", "one for each of u"),
    ],
)
def test_an_error_names_its_cause(tmp_path, capsys, options, cause):
    write_lag(np.random.default_rng(0).normal(size=300))
    (tmp_path / "mine.c").write_text("int main;")
    assert koopset(f"design log.csv {options}") == 1
    assert cause in capsys.readouterr().err
    assert {path.name for path in tmp_path.iterdir()} == {"log.csv", "mine.c"}


def test_the_real_pendulum_passes(rigs, quick):
    log = min((rigs / "qube").glob("*.csv"))
    columns = "--time t --states theta,alpha --inputs plant_input --input-bounds -10 10"
    assert koopset(f"design {log} {columns} --out .") == 0


def test_fit_takes_an_order_and_a_log_with_missing_readings(capsys):
    write_lag(np.random.default_rng(0).normal(size=300).repeat(5), lost=0.1)
    command = "fit log.csv --inputs u --linear -n 40 --steps 5 --out set.npz"
    assert koopset(f"{command} --order 2 --report page.svg") == 0
    assert ks.load("set.npz").model.order == 2
    assert koopset(command) == 0
    covered = [line for line in capsys.readouterr().out.splitlines() if line.startswith("coverage")]
    assert all(80 < float(line.split()[1].strip("%")) < 98 for line in covered)
