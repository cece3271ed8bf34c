import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

import koopset as ks
from koopset._base import checks
from koopset._base import memory as _memory


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these limits")
@pytest.mark.parametrize(("kind", "words"), [("AS", "address-space"), ("DATA", "data-size")])
def test_a_resource_limit_counts_what_is_in_use(kind, words):
    program = f"""
import os, resource
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
resource.setrlimit(resource.RLIMIT_{kind}, (2 * 10**9, 2 * 10**9))
import numpy as np, koopset as ks
held = np.empty(10**8)
ks.sample(0.5 * np.eye(20), 500_000)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "TooLargeError" in done.stderr and f"{words} limit leaves" in done.stderr


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/jobs/7", {"jobs/memory.max": "300000000", "jobs/7/memory.max": "max"}),
        ("4:memory:/jobs/7", {"memory/jobs/7/memory.limit_in_bytes": "300000000"}),
        ("0::/seen/from/the/host", {"memory.max": "300000000"}),
    ],
)
def test_the_tightest_control_group_binds(tmp_path, monkeypatch, line, files):
    for name, text in {"cgroup": line, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(_memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path)
    with pytest.raises(ValueError, match=r"control group is limited to 0\.3 GB"):
        ks.sample(0.5 * np.eye(20), 200_000)


def test_a_conversion_is_sized_before_it_is_made():
    video = np.broadcast_to(np.uint8(1), (10**7, 10**6))
    for data in video, sparse.coo_matrix((10**7, 10**6)):
        with pytest.raises(ValueError, match=r"80,000\.0 GB"):
            ks.edmd(data)


@pytest.mark.parametrize(
    ("line", "files", "threads"),
    [
        ("0::/jobs/7", {"jobs/cpu.max": "250000 100000", "jobs/7/cpu.max": "max 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("3:cpu,cpuacct:/x", {"cpu/cpu.cfs_quota_us": "50", "cpu/cpu.cfs_period_us": "100"}, 1),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, 64),
    ],
)
def test_the_default_threads_heed_a_cpu_quota(tmp_path, monkeypatch, line, files, threads):
    for name, text in {"cgroup": line, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(_memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(checks, "cpu_quota", _memory.cpu_quota.__wrapped__)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert (checks.thread_count(), checks.thread_count(8)) == (threads, 8)
