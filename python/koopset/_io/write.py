"""Files that are written completely or not at all, as CSV or for MATLAB."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from .cells import needs_apostrophe


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces ``path`` if the block ends without an exception."""
    if os.path.exists(path) and not os.path.isfile(path):
        with open(path, "wb") as file:  # a pipe or a device must not be replaced
            yield file
        return
    target = Path(os.path.realpath(path))
    # Not tempfile, whose files only their owner can read.
    draft = target.with_name(f".koopset-{os.urandom(8).hex()}.tmp")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.errno and error.filename in (None, str(draft)):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        if os.path.exists(draft):
            draft.unlink()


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


def write_variables(path: str | os.PathLike[str], dt: float | None, **variables: Any) -> None:
    """Write a version-5 .mat file of a discrete system. A tuple of names becomes a cell."""
    from scipy.io import savemat

    cells = {k: np.array(v, dtype=object) for k, v in variables.items() if isinstance(v, tuple)}
    with atomic_write(path) as file:  # MATLAB's ss reads -1 as an unspecified step
        savemat(file, variables | cells | {"dt": dt or -1.0}, oned_as="column")
