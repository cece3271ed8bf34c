"""The compiled core, in the best variant that this CPU can run."""

import os
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from . import _cpu

_AVAILABLE = [name for name in _cpu.variants if find_spec(f"{__name__}._{name}")]
_VARIANT = os.environ.get("KOOPSET_VARIANT", "").strip().lower() or _AVAILABLE[-1]
if _VARIANT not in _AVAILABLE:
    raise ImportError(
        f"KOOPSET_VARIANT is {_VARIANT!r}, but this CPU and build can run only "
        f"{', '.join(_AVAILABLE)}; choose one of those, or unset it"
    )

if TYPE_CHECKING:
    from . import _baseline as native
else:
    native = import_module(f"._{_VARIANT}", __name__)


def build_info() -> dict[str, Any]:
    """Say which compiled core is running.

    The keys are ``variant`` ("baseline", "avx2" or "avx512"), ``available`` (the variants that
    the environment variable ``KOOPSET_VARIANT`` may name), ``compiler``, ``eigen`` and ``openmp``.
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
