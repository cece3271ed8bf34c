import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from oracles import random_operator

import koopset as ks

pytestmark = pytest.mark.filterwarnings("ignore::koopset.SamplingWarning")
NOMINAL = random_operator(7, 0.95)
OPTIONS = [{}, {"constraints": ks.SpectralRadius(0.9, 0.96)}, {"method": ks.PlainHMC(1e-3, 10)}]


def draw(seed=5, **options):
    models = ks.sample(NOMINAL, 103, seed=seed, **options)
    return models.operators.tobytes(), models.distances.tobytes(), str(models.diagnostics)


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.core
def test_one_seed_gives_the_same_bits_on_any_threads_and_executor(options):
    expected = draw(threads=1, **options)
    assert draw(threads=2, **options) == expected
    assert draw(threads=7, **options) == expected
    with ThreadPoolExecutor(3) as pool:
        assert draw(executor=pool, **options) == expected
    assert draw(seed=6, **options)[0] != expected[0]


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.core
def test_a_chain_in_a_lane_does_not_depend_on_its_neighbours(size):
    def bits(**options):
        return ks.sample(random_operator(size, 0.95), 203, seed=1, **options).operators.tobytes()

    with ThreadPoolExecutor(2) as pool:  # one chain at a time, in the first lane
        assert bits(threads=1) == bits(threads=3) == bits(executor=pool)


def test_a_run_without_a_seed_can_be_repeated():
    first = ks.sample(NOMINAL, 20)
    assert (ks.sample(NOMINAL, 20, seed=first.seed).operators == first.operators).all()
    assert ks.sample(NOMINAL, 20).seed != first.seed


def test_several_python_threads_at_once():
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(draw, range(4), timeout=120)) == list(map(draw, range(4)))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_samples_after_its_parent():
    expected, context = draw(threads=2), multiprocessing.get_context("fork")
    with context.Pool(1) as pool:
        assert pool.apply_async(draw, kwds={"threads": 2}).get(120) == expected
    with ProcessPoolExecutor(2, context) as pool:
        assert draw(executor=pool) == expected


def test_a_dask_cluster_that_loses_a_worker():
    distributed = pytest.importorskip("distributed")
    nominal, killed = random_operator(15, 1.0), []
    expected = ks.sample(nominal, 1000, seed=0)
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        workers = list(client.run(os.getpid).values())

        def kill_one(done, total):
            if 0 < done < total / 2 and not killed:
                os.kill(workers[0], signal.SIGKILL)
                killed.append(done)

        models = ks.sample(nominal, 1000, seed=0, executor=client.get_executor(), progress=kill_one)
    assert killed
    np.testing.assert_array_equal(models.operators, expected.operators)


def test_ctrl_c_stops_a_run_that_would_last_for_hours():
    program = (
        "import signal, numpy as np, koopset as ks\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "sent = []\n"
        "def interrupt(done, total):\n"
        "    sent.append(sent or signal.raise_signal(signal.SIGINT))\n"
        "ks.sample(0.9 * np.eye(30), 10, method=ks.CalibratedHMC(warmup=10**6), progress=interrupt)"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=120)
    assert result.stderr.strip().endswith(b"KeyboardInterrupt")


@pytest.mark.core
def test_denormals_still_work_afterwards():
    ks.KoopmanKernel().distance(0.5 * NOMINAL, NOMINAL)
    draw()
    assert np.float64(1e-308) / 1e3 > 0
