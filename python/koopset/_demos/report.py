"""What the demos share: quiet sampling, tables and saved figures."""

import warnings
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import koopset as ks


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
