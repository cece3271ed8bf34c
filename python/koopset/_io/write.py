"""CSV output."""

import os
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .atomic import atomic_write
from .cells import needs_apostrophe


def write_table(path: str | os.PathLike[str], names: Sequence[str], values: ArrayLike) -> None:
    """Write ``values`` (rows, columns) as CSV that reads back exactly."""
    import pandas as pd

    rows = np.asarray(values).astype(float, casting="same_kind", copy=False)
    if rows.ndim != 2 or rows.shape[1] != len(names):
        raise ValueError(f"{path}: {len(names)} names do not fit values of shape {rows.shape}")
    guarded = (f"'{name}" if needs_apostrophe(name) else name for name in names)
    header = ",".join('"' + name.replace('"', '""') + '"' for name in guarded) + "\n"
    with atomic_write(path) as file:
        # Excel takes a file without a byte-order mark to be in the local code page.
        file.write(header.encode("ascii" if header.isascii() else "utf-8-sig"))
        pd.DataFrame(rows).to_csv(
            file, header=False, index=False, na_rep="nan", lineterminator="\n"
        )
