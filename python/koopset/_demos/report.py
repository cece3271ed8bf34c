"""What the demos share: a plant, quiet sampling, tables and saved figures."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import koopset as ks


def row_of_masses(
    masses: np.ndarray, springs: np.ndarray, dampers: Any, dt: float
) -> ks.KoopmanModel:
    """Tied to a wall, with the force on the first mass. The states are positions, then speeds."""
    from scipy.linalg import expm

    n = len(masses)
    links = np.eye(n) - np.eye(n, k=-1)
    forces = np.hstack([-links.T * springs @ links, -links.T * dampers @ links, np.eye(n, 1)])
    rates = np.vstack([np.eye(n, 2 * n + 1, n), forces / masses[:, None], np.zeros(2 * n + 1)])
    held = expm(rates * dt)[:-1]
    names = [f"{kind} {k + 1}" for kind in ("position", "speed") for k in range(n)]
    return ks.KoopmanModel(held[:, :-1], held[:, -1], dt=dt, state_names=tuple(names))


def sample_quietly(nominal: Any, n: int, **options: Any) -> ks.UncertaintySet:
    """The paper's sampler always warns that it misses its law, which the tables show anyway."""
    with warnings.catch_warnings():
        if isinstance(options.get("method"), ks.PlainHMC):
            warnings.simplefilter("ignore", ks.SamplingWarning)
        return ks.sample(nominal, n, **options)


class MarkdownTable:
    """Prints each row as it comes, in columns as wide as their titles."""

    def __init__(self, *titles: str) -> None:
        self.widths = [len(title) for title in titles]
        print()
        self.row(*titles)
        self.row(*("-" * width for width in self.widths))

    def row(self, *cells: str) -> None:
        padded = (cell.ljust(width) for cell, width in zip(cells, self.widths, strict=True))
        print(f"| {' | '.join(padded)} |", flush=True)


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=110)
    print(f"wrote {path}")
