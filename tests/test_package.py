import os
import platform
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest

import koopset as ks


def python(program, **environment):
    command = [sys.executable, "-c", program]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def test_importing_loads_nothing_heavy():
    loaded = set(python("import sys, koopset; print(*sys.modules)").stdout.split())
    assert "koopset" in loaded
    assert not loaded & {"matplotlib", "pandas", "scipy", "tqdm", "clarabel", "control", "sklearn"}


def test_a_missing_extra_gives_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r"pip install .*\[arviz\]"):
        ks.sample(np.eye(2), 2).to_arviz()


@pytest.mark.parametrize("variant", ks.build_info()["available"])
def test_the_environment_chooses_the_variant(variant):
    program = "import koopset; print(koopset.build_info()['variant'])"
    assert python(program, KOOPSET_VARIANT=variant).stdout.strip() == variant


def test_an_unknown_variant_is_an_error():
    assert "KOOPSET_VARIANT is 'neon'" in python("import koopset", KOOPSET_VARIANT="neon").stderr


@pytest.mark.skipif(
    platform.machine() != "x86_64" or not shutil.which("qemu-x86_64"), reason="needs qemu-user"
)
@pytest.mark.parametrize("portable", [False, True])
def test_an_installation_on_a_cpu_without_avx(portable, tmp_path):
    if portable and "baseline" not in ks.build_info()["available"]:
        pytest.skip("the baseline variant was not built")
    left_out = shutil.ignore_patterns("__pycache__", *[] if portable else ["_baseline*.so"])
    shutil.copytree(Path(ks.__file__).parent, tmp_path / "koopset", ignore=left_out)
    program = "import koopset as ks; print(ks.KoopmanKernel(1, 2)([[0.5]], [[0.5]]))"
    done = subprocess.run(
        ["qemu-x86_64", "-cpu", "Nehalem", sys.executable, "-c", program],
        env={"PYTHONPATH": str(tmp_path), "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    if portable:
        assert float(done.stdout) == pytest.approx(1.25)
    else:
        assert done.returncode == 1 and "rebuild it here" in done.stderr


def test_the_package_is_typed_and_versioned():
    folder = Path(ks.__file__).parent
    assert (folder / "py.typed").exists() and (folder / "_core" / "_baseline.pyi").exists()
    assert version("koopset") == ks.__version__
