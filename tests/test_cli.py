import numpy as np
import pandas as pd
import pytest

import koopset as ks
from koopset._cli import main

FIT = "--time t --states x,v --inputs u --delays 1 -n 40 --seed 3".split()


def koopset(*words):
    try:
        return main([str(word) for word in words])
    except SystemExit as stop:
        return stop.code


@pytest.fixture
def log(tmp_path, monkeypatch, forced):
    monkeypatch.chdir(tmp_path)
    x, u = forced[0][:400] + np.array([293.15, 0]), forced[1][:400]
    frame = pd.DataFrame({"t": np.arange(400) / 20, "x": x[:, 0], "v": x[:, 1], "u": u[:, 0]})
    frame.to_csv("run.csv", index=False)
    assert koopset("sample", "run.csv", *FIT, "--out", "set.npz") == 0
    return frame


def test_sample_info_and_predict_do_what_the_library_does(log, capsys):
    x, u = log[["x", "v"]].to_numpy(), log[["u"]].to_numpy()
    expected = ks.sample(ks.edmd(x, ks.Delays(1), inputs=u), 40, seed=3)
    np.testing.assert_array_equal(ks.load("set.npz").operators, expected.operators)
    assert koopset("info", "set.npz") == 0
    assert "x, v" in capsys.readouterr().out

    assert (
        koopset(*"predict set.npz run.csv --start 9 --steps 7 --out a.csv --out a.png".split()) == 0
    )
    band, table = expected.predict(x[8:10], 7, u[9:16]), pd.read_csv("a.csv")
    np.testing.assert_allclose(table[["x_lower", "v_lower"]], band.lower, atol=1e-6)
    np.testing.assert_allclose(table["time"], np.arange(8) / 20)
    with open("a.png", "rb") as picture:
        assert picture.read(4) == b"\x89PNG"


def test_a_table_as_people_save_it_gives_the_same_set(log):
    text = log.rename(columns=str.upper).to_csv(index=False, sep=";", decimal=",")
    with open("saved.csv", "w", encoding="utf-16") as file:
        file.write("Prüfstand 3\n\n" + text)
    assert koopset("sample", "saved.csv", *FIT, "--out", "saved.npz") == 0
    np.testing.assert_array_equal(ks.load("saved.npz").operators, ks.load("set.npz").operators)


def test_a_matrix_with_bounds(log):
    np.savetxt("k.csv", [[0.9, 0.2], [-0.2, 0.9]], delimiter=",")
    options = "-n 50 --spread 2 --radius 0.3 --spectral-radius 0 0.93 --seed 0 --out k.npz"
    assert koopset("sample", "--matrix", "k.csv", *options.split()) == 0
    models = ks.load("k.npz")
    assert (
        models.distances.max() <= 0.3 and np.abs(np.linalg.eigvals(models.operators)).max() <= 0.93
    )
    assert koopset(*"predict k.npz --x0 -1,2 --steps 3 --out k_out.csv".split()) == 0
    assert pd.read_csv("k_out.csv")["x0_median"][0] == -1


def test_the_pendulum_in_two_commands(rigs, tmp_path):
    runs, saved = sorted((rigs / "qube").glob("*.csv")), tmp_path / "set.npz"
    options = (
        "--time t --states theta,alpha --inputs plant_input --delays 4 --skip 500 --calibrate 20"
    )
    assert koopset("sample", *runs, *options.split(), "-n", 100, "--out", saved) == 0
    assert ks.load(saved).settings["calibration"]["steps"] == 20
    assert koopset("predict", saved, runs[0], "--out", tmp_path / "fan.png") == 0
    assert (tmp_path / "fan.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("", "COMMAND"),
        ("sample run.csv", "--out"),
        ("sample --out s.npz", "either DATA"),
        ("sample absent.csv --out s.npz", "absent.csv"),
        ("sample run.csv --states z --out s.npz", "no column 'z'"),
        ("sample run.csv --out run.csv", "would be lost"),
        ("sample run.csv --out nowhere/s.npz", "nowhere"),
        ("sample run.csv -n 0 --out s.npz", "at least 1"),
        ("sample run.csv --skip 400 --out s.npz", "leaves none"),
        ("sample --matrix run.csv --out s.npz", "square"),
        ("fit run.csv --out s.npz --report r.doc", ".png"),
        ("fit run.csv --out s.png --report s.png", "one file"),
        ("fit run.csv --steps 100 --out s.npz", "fewer --steps"),
        ("fit run.csv --family --out s.npz", "at least 2"),
        ("gain set.npz --out k.txt", ".mat"),
        ("gain set.npz --state-weight 1,2,3 --out k.csv", "one for each of x, v"),
        ("info run.csv", "not an .npz"),
        ("predict set.npz --out a.csv", "--x0"),
        ("predict set.npz --x0 1,2 --out a.csv", "2 x 2"),
        ("predict set.npz --x0 1,2,3,4 --out a.csv", "--input"),
        ("predict set.npz run.csv --start 399 --out a.csv", "cannot start"),
        ("predict set.npz run.csv --out run.csv", "would be lost"),
        ("predict set.npz run.csv --out a.doc", ".csv"),
    ],
)
def test_an_error_is_one_line(log, capsys, command, cause):
    capsys.readouterr()
    assert koopset(*command.split()) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


@pytest.mark.parametrize(
    ("name", "plots", "row"), [("lti", 2, "saddle"), ("duffing", 6, "Gramian")]
)
def test_the_demos(tmp_path, capsys, name, plots, row):
    assert koopset("demo", name, "-n", 20, "--out", tmp_path / "new") == 0
    assert len(list((tmp_path / "new").glob("*.png"))) == plots
    assert row in capsys.readouterr().out
