"""What every kernel offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks as check
from .._core import Spec

_SHORT_WORK = 20_000  # entries in a stack for which starting threads would not pay
_Result = TypeVar("_Result")
_MOST_BYTES = 8 * 128**2  # beyond this, the workspaces behind a result are too large to hold on to


class LastResult(Generic[_Result]):
    """One result, kept while its inputs stay the same, as in an optimiser's loop on one nominal."""

    def __init__(self) -> None:
        self._last: tuple[list[Any], _Result] | None = None

    def get(self, inputs: Iterable[Any], compute: Callable[[], _Result]) -> _Result:
        key = []
        for item in inputs:
            if isinstance(item, np.ndarray) and item.nbytes > _MOST_BYTES:
                return compute()
            key.append((item.shape, item.tobytes()) if isinstance(item, np.ndarray) else item)
        last = self._last  # another thread may replace it
        if last is None or last[0] != key:
            self._last = last = key, compute()
        return last[1]


_LAST_CORE: LastResult[Any] = LastResult()


class Kernel(ABC):
    """What the kernels share. The first argument of each method may be a stack."""

    def __call__(self, a: ArrayLike, b: ArrayLike, *, threads: int | None = None) -> Any:
        """The kernel's value k(a, b).

        Parameters
        ----------
        a, b, threads
            As in `distance`, with ``b`` as the nominal.

        Returns
        -------
        float or ndarray
            One value for each member of the stack.

        Examples
        --------
        >>> ks.KoopmanKernel(order=1, horizon=3)([[0.5]], [[1.0]])  # 1 + 1/2 + 1/4
        1.75
        """
        return self._evaluate("similarities", a, b, threads)

    def distance(self, a: ArrayLike, nominal: ArrayLike, *, threads: int | None = None) -> Any:
        """d = sqrt(1 − k(a, b)² / (k(a, a) k(b, b))), with b the nominal.

        Parameters
        ----------
        a
            An array shaped like ``nominal``, or a stack of them.
        nominal
            The point to compare with, which also settles the kernel's automatic settings.
        threads
            By default all cores, or OMP_NUM_THREADS.

        Returns
        -------
        float or ndarray
            One distance in [0, 1] for each member of the stack.

        Examples
        --------
        >>> nominal = np.diag([0.9, 0.5])
        >>> ks.KoopmanKernel().distance([nominal, np.diag([0.8, 0.5])], nominal).round(3)
        array([0.   , 0.357])
        """
        return self._evaluate("distances", a, nominal, threads)

    def distance_gradient(
        self, a: ArrayLike, nominal: ArrayLike, *, threads: int | None = None
    ) -> np.ndarray:
        """∂d/∂a, which is analytic.

        Parameters
        ----------
        a, nominal, threads
            As in `distance`.

        Returns
        -------
        ndarray
            Shaped like ``a``. It is zero at d = 0, where d has a cusp.

        Examples
        --------
        >>> ks.KoopmanKernel(order=1).distance_gradient([[0.8]], [[0.9]]).round(2)
        array([[-2.42]])
        """
        return self._evaluate("gradients", a, nominal, threads)

    def _evaluate(self, method: str, a: ArrayLike, b: ArrayLike, threads: int | None) -> Any:
        nominal = self.as_nominal(b)
        stack = check.real_array(a, "a")
        leading = stack.shape[: max(0, stack.ndim - nominal.ndim)]
        if stack.shape[len(leading) :] != nominal.shape:
            raise ValueError(
                f"a has shape {stack.shape}, but the nominal has shape {nominal.shape}; "
                "give an array of that shape, or a stack of them"
            )
        kernel = self.resolve(nominal)
        workers = check.thread_count(threads)
        if stack.size < _SHORT_WORK and nominal.size < 1000:
            workers = 0
        spec = kernel.core(nominal)
        core = _LAST_CORE.get([spec.factory, *spec.arguments.values()], spec.build)
        result = getattr(core, method)(stack.reshape(-1, nominal.size), workers)
        values, gradients = result if method == "gradients" else (result, None)
        if not np.isfinite(values).all():
            which = f"a[{np.argmin(np.isfinite(values))}]" if leading else "a"
            raise ValueError(
                f"the kernel cannot compare {which} with the nominal: {kernel.failure_hint()}"
            )
        if gradients is not None:
            return gradients.reshape(stack.shape)
        return values.reshape(leading) if leading else float(values[0])

    def as_nominal(self, value: ArrayLike) -> np.ndarray:
        """The second argument as an array, once it is checked."""
        return check.square_matrix(value, "nominal")

    def resolve(self, nominal: np.ndarray) -> "Kernel":
        """This kernel, checked against a nominal and with nothing left to choose."""
        return self

    @abstractmethod
    def core(self, nominal: np.ndarray, free_rows: ArrayLike | None = None) -> Spec:
        """The compiled kernel about a nominal.

        ``free_rows`` are indices, and promise that points equal the nominal in all other rows.
        The gradient is then right in these rows only.
        """

    @abstractmethod
    def failure_hint(self) -> str:
        """Why a value may be beyond reach, and the way out."""


class OperatorKernel(Kernel):
    """A kernel on square matrices, which `sample` takes."""
