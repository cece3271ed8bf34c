"""Models from other libraries. None of them is imported unless the user already has."""

from typing import Any

from .. import _checks as check
from .model import KoopmanModel


def as_model(source: Any, *, dt: float | None = None) -> KoopmanModel:
    if isinstance(source, KoopmanModel):
        return source
    return KoopmanModel(check.square_matrix(source, "nominal"), dt=dt)
