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

SIZES = {2: 3, 5: 8, 15: 4, 50: 2, 100: 1.2}  # and the ratio to JAX's doubling that is aimed at


def race(*jobs: Callable[[], object], rounds: int = 5) -> np.ndarray:
    """The best time of each job. They take turns, so that a busy spell slows them alike."""
    times = np.empty((rounds, len(jobs)))
    for index in np.ndindex(times.shape):
        began = time.perf_counter()
        jobs[index[1]]()
        times[index] = time.perf_counter() - began
    return times.min(axis=0)


def shown(cell: object) -> str:
    if not isinstance(cell, float):
        return str(cell)
    return f"{cell:.3g}" if cell < 1000 else f"{cell:.0f}"


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(shown, cells))} |", flush=True)


def header(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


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
    for size in (4**k for k in range(9) if len(stack) / 4096 <= 4**k <= len(stack)):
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

    names = ["koopset", "JAX, doubling", "JAX, term by term", "PyTorch, term by term"]
    header(
        "Distance and gradient, µs a matrix, T = 80, m = 2",
        "d",
        *names,
        "JAX doubling / koopset",
        "aim",
    )
    table = []
    for size, aim in SIZES.items():
        nominal, stack = problem(
            size, max(16, min(65536, 4 ** round(np.log(1e7 / size**3) / np.log(4))))
        )
        ours = partial(ks.KoopmanKernel().distance_gradient, stack, nominal, threads=1)
        expected = ours()
        jobs, counts = zip(
            (ours, len(stack)),
            at_best_batch(
                peers.jax_gradients(nominal, peers.doubling), stack, expected, jax.device_put
            ),
            at_best_batch(
                peers.jax_gradients(nominal, peers.scanned), stack, expected, jax.device_put
            ),
            at_best_batch(peers.torch_gradients(nominal), stack[:4096], expected, np.asarray),
            strict=True,
        )
        table.append(1e6 * race(*jobs, rounds=9) / counts)
        row(size, *table[-1], table[-1][1] / table[-1][0], aim)
    if options.plot:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6, 3.8), layout="constrained")
        ax = figure.subplots()
        ax.loglog(list(SIZES), table, "o-", label=names)
        ax.set_xticks(list(SIZES), map(str, SIZES))
        ax.set(xlabel="operator size d", ylabel="µs for a distance and its gradient")
        ax.legend(frameon=False)
        figure.savefig(options.plot, dpi=110)


def effective_samples(options: argparse.Namespace) -> None:
    import jax
    import peers
    from scipy.optimize import brentq
    from scipy.special import logit

    from koopset._sampling import mass_matrices
    from koopset._sampling.diagnostics import measure_mixing

    model, n, chains = duffing(), 2000, 80
    ours = partial(ks.sample, model, n, seed=0, threads=1, progress=False)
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
    seconds = race(ours, *rivals.values(), rounds=2)
    rates = np.array(sizes) / seconds
    header(
        "Duffing, 2000 draws from 80 chains, warm-up counted",
        "sampler",
        "seconds",
        "ESS",
        "ESS a second",
        "koopset / it",
    )
    for cells in zip(["koopset", *rivals], seconds, sizes, rates, rates[0] / rates, strict=True):
        row(*cells)


def ratios(options: argparse.Namespace) -> None:
    model = duffing()
    run = partial(ks.sample, model, 2000, seed=0, progress=False)
    header("Ratios", "what", "seconds", "against", "ratio", "aim")
    one, two = race(partial(run, threads=1), partial(run, threads=2), rounds=25)
    row("Duffing set: one thread against two", one, two, one / two, "at least 1.8")
    began = time.process_time()
    (wall,) = race(lambda: [run(threads=2) for _ in range(5)], rounds=1)
    busy = time.process_time() - began
    row("Five such sets on two threads: CPU time against wall time", busy, wall, busy / wall, "")
    nominal, stack = problem(15, 2000, 0.9999)
    left, _, right = np.linalg.svd(stack)
    stack = 0.9999 * left @ right  # so that 8000 powers neither overflow nor die out
    jobs = [
        partial(ks.KoopmanKernel(horizon=t).distance_gradient, stack, nominal, threads=1)
        for t in (8000, 80)
    ]
    long, short = race(*jobs, rounds=25)
    row(
        "2000 gradients at d = 15: horizon 8000 against 80",
        long,
        short,
        long / short,
        "at most 2.5",
    )
    for name, kernel in (("default", None), ("unweighted", ks.KoopmanKernel())):
        band = ks.SpectralRadius.around(0.01)
        walled, free = race(
            partial(run, kernel=kernel, constraints=band), partial(run, kernel=kernel), rounds=3
        )
        row(
            f"Duffing set, {name} kernel: ρ ± 0.01 against no constraint",
            walled,
            free,
            walled / free,
            "at most 3",
        )
    data = np.random.default_rng(0).normal(size=(10**7, 2))
    large, small = race(
        *(partial(ks.edmd, data[:rows], ks.Polynomial(3)) for rows in (10**7, 10**6)), rounds=2
    )
    row(
        "edmd, Polynomial(3): 10 million rows against 1 million",
        large,
        small,
        large / small,
        "about 10",
    )


def scale(options: argparse.Namespace) -> None:
    header("Large jobs, on all cores", "job", "seconds", "KS distance", "ESS")
    models = ks.sample(duffing(), 2000, seed=0, progress=False)
    row(
        "2000 Duffing models × 144 starts × 800 steps",
        *race(partial(ks.systems.Duffing.basins, models), rounds=2),
        "",
        "",
    )
    for size, n in ((100, 1000), (256, 4)):
        nominal = np.random.default_rng(0).normal(size=(size, size))
        nominal *= 0.99 / np.abs(np.linalg.eigvals(nominal)).max()
        began = time.perf_counter()
        run = ks.sample(nominal, n, seed=0, progress=False).diagnostics
        row(f"{n} models at d = {size}", time.perf_counter() - began, run.ks, float(run.ess))


ONE_CORE = {"gradients": gradients, "ess": effective_samples}
PARTS = {**ONE_CORE, "ratios": ratios, "scale": scale}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS, help="by default, all in turn")
    parser.add_argument("--plot", type=Path, help="where to write the picture of the gradients")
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
