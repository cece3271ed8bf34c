"""The paper's first experiment: six linear systems under both kernels."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import koopset as ks

from .report import MarkdownTable, sample_quietly, save

_KERNELS = {"trace": ks.TraceKernel(), "Koopman": ks.KoopmanKernel()}
_SAMPLERS = {"plain": {"method": ks.PlainHMC(1e-4, 100, 3e-5), "chains": 50}, "calibrated": {}}


def run(out: Path, n: int, seed: int) -> None:
    systems = ks.systems.linear_systems()
    figures = {name: Figure(figsize=(14, 9), layout="constrained") for name in _SAMPLERS}
    panels = {name: figure.subplots(3, 4).reshape(6, 2) for name, figure in figures.items()}

    print(f"Standard deviation of tr log K over {n} models, trace kernel / Koopman kernel")
    table = MarkdownTable("system       ", "plain          ", "calibrated     ")
    for row, (system, operator) in enumerate(systems.items()):
        cells = []
        for sampler, options in _SAMPLERS.items():
            spreads = []
            for ax, (name, kernel) in zip(panels[sampler][row], _KERNELS.items(), strict=True):
                models = sample_quietly(operator, n, kernel=kernel, seed=seed, **options)
                spreads.append(np.linalg.slogdet(models.operators)[1].std())
                ks.plot.trace_determinant(models, ax).set_title(f"{system}, {name} kernel")
            cells.append(" / ".join(f"{spread:.3f}" for spread in spreads))
        table.row(system, *cells)
    print()
    for sampler, figure in figures.items():
        figure.suptitle(f"{n} models about each system, from the {sampler} sampler")
        save(figure, out / f"lti_{sampler}.png")
