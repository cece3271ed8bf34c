"""The compiled core, in the best variant that this CPU can run."""

import os
import warnings
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from . import _cpu

_NAMES = ("baseline", "avx2", "avx512")
_RUNNABLE = _NAMES[: _cpu.best + 1]
_BUILT = [name for name in _NAMES if find_spec(f"{__name__}._{name}")]
_AVAILABLE = [name for name in _BUILT if name in _RUNNABLE]
_REBUILD = "pip install --force-reinstall --no-cache-dir --no-deps, from its clone or git URL"


def _chosen() -> str:
    if not _AVAILABLE:
        raise ImportError(
            f"koopset was built for {', '.join(_BUILT) or 'no CPU'}, and this CPU runs only "
            f"{', '.join(_RUNNABLE)}; rebuild it here with {_REBUILD}. With "
            "CMAKE_ARGS=-DKOOPSET_VARIANTS=all it then runs on any CPU."
        )
    wanted = os.environ.get("KOOPSET_VARIANT", "").strip().lower() or _AVAILABLE[-1]
    if wanted not in _RUNNABLE:
        raise ImportError(
            f"KOOPSET_VARIANT is {wanted!r}, but this CPU and build can run only "
            f"{', '.join(_AVAILABLE)}; choose one of those, or unset it"
        )
    if wanted not in _AVAILABLE:
        warnings.warn(
            f"KOOPSET_VARIANT is {wanted!r}, which was not built, so koopset runs {_AVAILABLE[-1]};"
            f" rebuild it with CMAKE_ARGS=-DKOOPSET_VARIANTS=all {_REBUILD}",
            stacklevel=2,
        )
        return _AVAILABLE[-1]
    return wanted


_VARIANT = _chosen()
if TYPE_CHECKING:
    from . import _baseline as native
else:
    native = import_module(f"._{_VARIANT}", __name__)


def build_info() -> dict[str, Any]:
    """Say which compiled core is running.

    Returns
    -------
    dict
        ``variant`` ("baseline", "avx2" or "avx512"), ``available`` (the variants that the
        environment variable ``KOOPSET_VARIANT`` may name), ``compiler``, ``eigen`` and ``openmp``.

    Examples
    --------
    >>> ks.build_info()["variant"] in ("baseline", "avx2", "avx512")
    True
    """
    return {
        "variant": _VARIANT,
        "available": list(_AVAILABLE),
        "compiler": native.compiler,
        "eigen": native.eigen,
        "openmp": native.openmp,
    }


class Spec:
    """A core object, as its factory's name and arguments. Unlike the object, it can be pickled."""

    def __init__(self, factory: str, /, **arguments: Any) -> None:
        self.factory, self.arguments = factory, arguments

    def build(self) -> Any:
        built = {name: _built(argument) for name, argument in self.arguments.items()}
        return getattr(native, self.factory)(**built)


def _built(argument: Any) -> Any:
    if isinstance(argument, list):
        return [_built(item) for item in argument]
    return argument.build() if isinstance(argument, Spec) else argument
