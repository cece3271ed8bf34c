"""Long jobs: the executor that runs them, and the bar that shows them."""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

import numpy as np

Report = Callable[[int], object]


def as_executor(executor: Any) -> Executor | None:
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {executor!r}; "
            "for a Dask client, pass client.get_executor()"
        )
    return executor


def as_progress(progress: Any) -> Any:
    if not (progress is None or isinstance(progress, bool | np.bool_) or callable(progress)):
        raise TypeError(f"progress must be None, True, False or a function, not {progress!r}")
    return progress


@contextmanager
def progress_bar(
    wanted: Any, total: int, desc: str = "sampling", unit: str = " draws"
) -> Iterator[Report]:
    """By default the bar shows after a second, in a terminal or a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if callable(wanted):
        yield lambda done: wanted(done, total)
        wanted(total, total)
    elif wanted or (wanted is None and watched):
        from tqdm import tqdm

        with tqdm(total=total, desc=desc, unit=unit, delay=0 if wanted else 1) as bar:
            yield lambda done: bar.update(done - bar.n)
            bar.update(total - bar.n)
    else:
        yield int
