"""The paper's second experiment: do perturbed models keep the Duffing oscillator's two basins?"""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

import koopset as ks

from .._base.style import BLUE, RED
from .report import MarkdownTable, sample_quietly, save

_PLAIN = {"method": ks.PlainHMC(5e-5, 200, 1e-5), "chains": 200}
_GRAMIAN = {"method": ks.CalibratedHMC("gramian")}
_TRACE, _KOOPMAN = {"kernel": ks.TraceKernel()}, {"kernel": ks.KoopmanKernel()}
_DEFAULT = ("calibrated", "data-weighted, metric")
_SETS: dict[tuple[str, str], dict[str, Any]] = {
    ("plain", "trace"): _PLAIN | _TRACE,
    ("plain", "Koopman"): _PLAIN | {"kernel": ks.KoopmanKernel(discount=0)},
    ("calibrated", "trace"): _TRACE,
    ("calibrated", "Koopman, metric"): _KOOPMAN,
    ("calibrated", "Koopman, Gramian"): _KOOPMAN | _GRAMIAN,
    _DEFAULT: {},
    ("calibrated", "data-weighted, Gramian"): _GRAMIAN,
}
_PORTRAITS = {
    "plain_trace": ("plain", "trace"),
    "plain_koopman": ("plain", "Koopman"),
    "calibrated_trace": ("calibrated", "trace"),
    "default": _DEFAULT,
}


def _portrait(source: Any, ax: Any, title: str) -> None:
    ks.plot.phase_portrait(source, ax).set(xlim=(-2.6, 2.6), ylim=(-3, 3))
    ax.set_title(title, fontsize=10)


def _basins(system: ks.systems.Duffing, model: ks.KoopmanModel) -> Figure:
    figure = Figure(figsize=(12, 4), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    wells = np.sign(system.simulate(ks.systems.grid(120), 800)[:, -1, 0]).reshape(120, 120)
    colors = ListedColormap([RED, BLUE])
    left.imshow(wells.T, colors, alpha=0.7, origin="lower", extent=(-2, 2, -2, 2), aspect="auto")
    left.set(title="basins of attraction", xlabel="x", ylabel="y")
    _portrait(system, middle, "the oscillator")
    _portrait(model, right, "the fitted model")
    return figure


def _portraits(models: ks.UncertaintySet, title: str) -> Figure:
    figure = Figure(figsize=(12, 8.5), layout="constrained")
    figure.suptitle(f"{title}. Grey runs end in neither basin.")
    panels = figure.subplots(3, 4, sharex=True, sharey=True).ravel()
    for ax, k in zip(panels, np.argsort(models.distances[:12]), strict=True):
        _portrait(models[k], ax, f"distance {models.distances[k]:.3f}")
        ax.label_outer()
    return figure


def _overview(models: ks.UncertaintySet, system: ks.systems.Duffing) -> Figure:
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    x0 = [1.5, 0.5]
    bands = models.predict(x0, 200, level=[0.5, 0.9])
    ks.plot.fan(bands, left, measured=system.simulate(x0, 200)).set(title="forecast", ylabel="x")
    ks.plot.eigenvalues(models, middle).set_title("eigenvalues")
    ks.plot.distances(models, right).set_title("distances")
    return figure


def run(out: Path, n: int, seed: int) -> None:
    system = ks.systems.Duffing()
    model = ks.edmd(system.simulate(ks.systems.grid(), 7999), system.observables(), dt=system.dt)
    radius = np.abs(np.linalg.eigvals(model.operator)).max()
    print(f"Fitted 15 monomials to 144 runs of 8000 samples; spectral radius {radius:.5f}")
    print(f"{n} models a row; the default is {', '.join(_DEFAULT)}")

    titles = "KS to law", "both basins", "runs diverged", "median norm(K - K0)", "mismatch"
    table, sets = MarkdownTable("sampler   ", "kernel, shape         ", *titles), {}
    for name, options in _SETS.items():
        models = sets[name] = sample_quietly(model, n, seed=seed, **options)
        ends = system.basins(models)
        both = np.minimum((ends == -1).mean(axis=1), (ends == 1).mean(axis=1)) >= 0.05
        change = np.median(np.linalg.norm(models.operators - models.nominal, axis=(1, 2)))
        shares = f"{both.mean():.1%}", f"{np.isnan(ends).mean():.1%}"
        assert models.mismatch is not None
        sizes = f"{change:.2f}", f"{np.median(models.mismatch):.2f}"
        table.row(*name, f"{models.diagnostics.ks:.3f}", *shares, *sizes)

    print()
    save(_overview(sets[_DEFAULT], system), out / "duffing_set.png")
    save(_basins(system, model), out / "duffing_basins.png")
    for file, name in _PORTRAITS.items():
        figure = _portraits(sets[name], f"Twelve models: {name[0]} sampler, kernel: {name[1]}")
        save(figure, out / f"duffing_{file}.png")
