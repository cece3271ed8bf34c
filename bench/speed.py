"""koopset's speed beside JAX, PyTorch and BlackJAX on one core, and how it scales.

Every ratio is taken in this one run, from the best of several turns, after the results agree.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import koopset as ks
from koopset._demos.report import MarkdownTable

SIZES = (2, 3, 5, 8, 15, 25, 50, 100)


def race(*jobs: Callable[[], object], rounds: int = 5) -> np.ndarray:
    """The best time of each job. They take turns, so that a busy spell slows them alike."""
    times = np.empty((rounds, len(jobs)))
    for index in np.ndindex(times.shape):
        began = time.perf_counter()
        jobs[index[1]]()
        times[index] = time.perf_counter() - began
    return times.min(axis=0)


class Table(MarkdownTable):
    """Takes numbers too, and shows three digits of them."""

    def __init__(self, title: str, *columns: str) -> None:
        print(f"\n{title}")
        super().__init__(*columns)

    def add(self, *cells: object) -> None:
        self.row(*(f"{float(f'{c:.3g}'):g}" if isinstance(c, float) else str(c) for c in cells))


def problem(size: int, count: int, radius: float = 0.99) -> tuple[np.ndarray, np.ndarray]:
    """A lightly damped nominal, so that no power underflows, and a stack near it."""
    random = np.random.default_rng(size)
    nominal = radius * np.linalg.qr(random.normal(size=(size, size)))[0]
    return nominal, nominal + 0.003 * random.normal(size=(count, size, size)) / size**0.5


def duffing() -> ks.KoopmanModel:
    system = ks.systems.Duffing()
    return ks.edmd(system.simulate(ks.systems.grid(), 7999), system.observables())


def in_batches(gradients: Callable, batches: list) -> list:
    return [gradients(batch) for batch in batches]


def at_best_batch(
    gradients: Callable, stack: np.ndarray, expected: np.ndarray, place: Callable
) -> tuple[Callable, int]:
    """A job that runs a peer at its best batch size, and how many gradients that job makes."""
    options = []
    for size in (4**k for k in range(0, 9, 2) if len(stack) / 256 <= 4**k <= len(stack)):
        batch = place(stack[:size])
        np.testing.assert_allclose(gradients(batch), expected[:size], rtol=1e-6, atol=1e-7)
        (once,) = race(partial(gradients, batch), rounds=3)
        repeats = max(1, round(0.05 / once))
        options.append(
            (once / size, partial(in_batches, gradients, [batch] * repeats), size * repeats)
        )
        if once > 0.5:
            break
    return min(options, key=lambda option: option[0])[1:]


def gradients(options: argparse.Namespace) -> None:
    import jax
    import peers

    names = ["koopset", "JAX, doubling"]
    if options.term_by_term:
        names += ["JAX, term by term", "PyTorch, term by term"]
    title = "Distance and gradient, µs a matrix, T = 80, m = 2"
    table, times = Table(title, "d", *names, "JAX doubling / koopset"), []
    for size in SIZES:
        count = max(16, min(65536, 4 ** round(np.log(1e7 / size**3) / np.log(4))))
        nominal, stack = problem(size, count)
        ours = partial(ks.KoopmanKernel().distance_gradient, stack, nominal, threads=1)
        tuned = partial(at_best_batch, stack=stack, expected=ours(), place=jax.device_put)
        rivals = [(ours, len(stack)), tuned(peers.jax_gradients(nominal, peers.doubling))]
        if options.term_by_term:
            rivals.append(tuned(peers.jax_gradients(nominal, peers.scanned)))
            rivals.append(
                tuned(peers.torch_gradients(nominal), stack=stack[:4096], place=np.asarray)
            )
        jobs, counts = zip(*rivals, strict=True)
        times.append(1e6 * race(*jobs, rounds=9) / counts)
        table.add(size, *times[-1], times[-1][1] / times[-1][0])
    if options.plot:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6, 3.8), layout="constrained")
        ax = figure.subplots()
        ax.loglog(SIZES, times, "o-", label=names)
        ax.set_xticks(SIZES, map(str, SIZES))
        ax.set(xlabel="operator size d", ylabel="µs for a distance and its gradient")
        ax.legend(frameon=False)
        figure.savefig(options.plot, dpi=110)


def calls(options: argparse.Namespace) -> None:
    nominal, stack = problem(100, 16)
    gradient = partial(ks.KoopmanKernel().distance_gradient, nominal=nominal, threads=1)
    if not options.binary.exists():
        sys.exit(f"{options.binary} is absent; build the C++ benchmark, or name it with --binary")
    turns = [
        (
            float(subprocess.check_output([options.binary, "d100"])),
            *race(partial(gradient, stack[0]), rounds=50),
            *race(partial(gradient, stack)) / len(stack),
        )
        for _ in range(10)
    ]
    times = np.min(turns, axis=0)
    table = Table("A gradient at d = 100", "through", "µs", "over C++")
    for name, seconds in zip(
        ("C++", "Python, one a call", "Python, 16 a call"), times, strict=True
    ):
        table.add(name, 1e6 * seconds, seconds / times[0])


def effective_samples(options: argparse.Namespace) -> None:
    import jax
    import peers
    from scipy.optimize import brentq
    from scipy.special import logit

    from koopset._sampling import mass_matrices
    from koopset._sampling.diagnostics import measure_mixing

    model, n, chains = duffing(), 1000, 40
    ours = partial(ks.sample, model, n, chains=chains, seed=0, threads=1, progress=False)
    models = ours()
    kernel, nominal, table = models.kernel, model.operator, models.diagnostics.chains
    # The peers work in whitened coordinates, where the weighted kernel is the plain one.
    shape = mass_matrices.stretched(kernel.core(nominal), models.free, "auto", 1).arguments[
        "factor"
    ]
    shape = np.kron(kernel.readout, kernel.initial.T) @ shape
    white = kernel.readout @ nominal @ kernel.initial
    distance = peers.jax_distance(white, peers.doubling)
    check = jax.vmap(distance)(kernel.readout @ models.operators[:80] @ kernel.initial)
    np.testing.assert_allclose(check, models.distances[:80], rtol=1e-6)

    def start(chain: int) -> np.ndarray:
        """A ray's point at the chain's distance. The peers get this, and their scale, for free."""
        ray = np.random.default_rng(chain).normal(size=shape.shape[1])
        change = table["scale"][chain] * (shape @ ray).reshape(white.shape)
        plain = partial(ks.KoopmanKernel().distance, nominal=white)
        return ray * brentq(lambda s: plain(white + s * change) - table["target"][chain], 0, 10)

    keys = jax.random.split(jax.random.key(0), chains)
    each = (
        keys,
        np.array([start(c) for c in range(chains)]),
        table["scale"],
        logit(table["target"]),
        table["step_size"],
    )

    def one_by_one(chain: Callable) -> np.ndarray:
        return np.stack([chain(*arguments) for arguments in zip(*each, strict=True)], axis=1)

    hmc, nuts = (
        peers.blackjax_chains(distance, white, shape, n // chains, 16, u) for u in (False, True)
    )
    batched = jax.jit(jax.vmap(hmc, out_axes=1))
    rivals = {
        "BlackJAX HMC, chain by chain": partial(one_by_one, hmc),
        "BlackJAX HMC, all chains batched": lambda: np.asarray(batched(*each)),
        "BlackJAX NUTS, chain by chain": partial(one_by_one, nuts),
    }
    sizes = [models.diagnostics.ess]
    for rival in rivals.values():  # this first run compiles
        drawn = (kernel.initial @ rival() @ kernel.readout).reshape(n, -1)
        found = kernel.distance(drawn.reshape(n, *nominal.shape), nominal)
        np.testing.assert_allclose(np.median(found), np.median(models.distances), rtol=0.05)
        sizes.append(measure_mixing(drawn, nominal.ravel(), np.arange(n) % chains, True)[0])
    seconds = race(ours, *rivals.values(), rounds=1)
    rates = np.array(sizes) / seconds
    results = Table(
        f"Duffing, {n} draws from {chains} chains, warm-up counted",
        "sampler",
        "seconds",
        "ESS",
        "ESS a second",
        "koopset / it",
    )
    for cells in zip(["koopset", *rivals], seconds, sizes, rates, rates[0] / rates, strict=True):
        results.add(*cells)


def ratios(options: argparse.Namespace) -> None:
    model = duffing()
    run = partial(ks.sample, model, 2000, seed=0, progress=False)
    table = Table("Ratios", "what", "seconds", "against", "ratio")
    nominal, stack = problem(15, 2000, 0.9999)
    left, _, right = np.linalg.svd(stack)
    stack = 0.9999 * left @ right  # so that 8000 powers neither overflow nor die out
    jobs = [
        partial(ks.KoopmanKernel(horizon=t).distance_gradient, stack, nominal, threads=1)
        for t in (8000, 80)
    ]
    long, short = race(*jobs, rounds=25)
    table.add(
        "2000 gradients at d = 15: horizon 8000 against 80",
        long,
        short,
        long / short,
    )
    for name, kernel in (("default", None), ("unweighted", ks.KoopmanKernel())):
        band = ks.SpectralRadius.around(0.01)
        walled, free = race(
            partial(run, kernel=kernel, constraints=band), partial(run, kernel=kernel), rounds=3
        )
        table.add(
            f"Duffing set, {name} kernel: ρ ± 0.01 against no constraint",
            walled,
            free,
            walled / free,
        )
    data = np.random.default_rng(0).normal(size=(10**7, 2))
    large, small = race(
        *(partial(ks.edmd, data[:rows], ks.Polynomial(3)) for rows in (10**7, 10**6)), rounds=2
    )
    table.add(
        "edmd, Polynomial(3): 10 million rows against 1 million",
        large,
        small,
        large / small,
    )
    basins = partial(ks.systems.Duffing.basins, run())
    table.add("2000 Duffing models × 144 starts × 800 steps", *race(basins, rounds=2), "", "")


ONE_CORE = {"gradients": gradients, "calls": calls, "ess": effective_samples}
PARTS = {**ONE_CORE, "ratios": ratios}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS, help="by default, all in turn")
    parser.add_argument("--plot", type=Path, help="where to write the picture of the gradients")
    parser.add_argument(
        "--term-by-term", action="store_true", help="add the peers that sum as the paper does"
    )
    parser.add_argument(
        "--binary", type=Path, default="build/bench/bench/koopset_bench", help="the C++ benchmark"
    )
    options = parser.parse_args()
    if options.part is None:
        print(ks.build_info(), flush=True)
        for part in PARTS:  # a process each, since a library sizes its thread pool only once
            subprocess.run([sys.executable, __file__, part, *sys.argv[1:]], check=True)
        return
    if options.part in ONE_CORE and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    PARTS[options.part](options)


if __name__ == "__main__":
    main()
