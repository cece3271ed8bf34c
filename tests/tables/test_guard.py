"""No command replaces a file of another kind than it writes."""

import numpy as np
import pytest
from scipy.io import savemat

import koopset as ks
from koopset._cli import files
from koopset._io import write_table


def test_each_kind_replaces_only_its_own(tmp_path):
    models = ks.sample(0.9 * np.eye(2), 10, seed=0)
    models.save(tmp_path / "set.npz")
    models.save(tmp_path / "set.mat")
    plant = ks.KoopmanModel([[0.9]], [0.5])
    ks.control.robust_lqr([plant], ks.control.Cost(input=1)).save(tmp_path / "controller.npz")
    write_table(tmp_path / "gain.csv", ["y[t]", "constant"], [[1, 2]])
    savemat(tmp_path / "gain.mat", {"gain": [[1, 2]], "z_names": ["a", "b"]})
    write_table(tmp_path / "band.csv", ["step", "y_lower", "y_median", "y_upper"], np.ones((3, 4)))
    (tmp_path / "plot.png").write_bytes(b"\x89PNG\r\n\x1a\n")
    (tmp_path / "controller.c").write_text("/* Written by koopset. */\n")
    (tmp_path / "mine.c").write_text("int main(void) { return 0; }\n")
    (tmp_path / "log.csv").write_text("time,y\n0,1\n1,2\n")
    (tmp_path / "log.png").write_text("time,y\n0,1\n1,2\n")
    (tmp_path / "cut.mat").write_bytes((tmp_path / "gain.mat").read_bytes()[:140])
    write_table(tmp_path / "latent.csv", ["z0", "z1"], np.ones((100, 2)))
    np.savez(tmp_path / "log.npz", y=np.ones(5))
    savemat(tmp_path / "log.mat", {"y": np.ones(5), "gain": 2})
    (tmp_path / "empty.csv").touch()

    def replaced(kind):
        for path in tmp_path.iterdir():
            try:
                files.guard(path, kind)
            except ValueError as error:
                assert str(error).startswith(str(path))
            else:
                yield path.name

    assert set(replaced(files.SET)) == {"set.npz", "set.mat", "empty.csv"}
    assert set(replaced(files.GAIN)) == {"gain.csv", "gain.mat", "empty.csv"}
    assert set(replaced(files.FORECAST)) == {"band.csv", "plot.png", "empty.csv"}
    assert set(replaced(files.PICTURE)) == {"plot.png"}
    assert "mine.c" not in set(replaced(files.GENERATED)) >= {"controller.c"}
    with pytest.raises(ValueError, match="also being read"):
        files.guard(tmp_path / "set.npz", files.SET, [None, tmp_path / "set.npz"])
