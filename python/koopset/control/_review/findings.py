"""What a check says, and the phrases that the checks share.

Each check has a pair of limits: for a failure, and then for a caution. bench/review.py says what
they were chosen on.
"""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from ..._base.style import labelled


class Grade(Enum):
    SOUND = "ok"
    CAUTION = "note"
    FAILED = "FAIL"
    UNKNOWN = "-"

    @classmethod
    def of(cls, value: float, limits: tuple[float, float]) -> "Grade":
        """NaN fails."""
        failure, caution = limits
        beyond = (value - caution) / (failure - caution)
        return cls.SOUND if beyond <= 0 else cls.CAUTION if beyond <= 1 else cls.FAILED


@dataclass(frozen=True)
class Finding:
    """One check: its ``topic``, its ``grade`` and a sentence, ``text``."""

    topic: str
    grade: Grade
    text: str

    def row(self, width: int) -> str:
        return labelled({f"{self.grade.value:<6}{self.topic}": self.text}, 22, width)


def period(radians: float) -> str:
    return f"a period of {2 * np.pi / radians:,.{0 if radians < 0.6 else 1}f} steps"


def point(names: tuple[str, ...], outputs: np.ndarray) -> str:
    return ", ".join(f"{name} = {y:.4g}" for name, y in zip(names[:3], outputs, strict=False))


def motion(pole: complex) -> str:
    """Of an unstable pole."""
    if abs(pole) < 1 + 1e-7:
        return "an error never settles"
    doubling = np.log(2) / np.log(abs(pole))
    text = f"an error doubles every {doubling:,.{0 if doubling > 10 else 1}f} steps"
    return f"{text}, swinging with {period(abs(np.angle(pole)))}" if np.angle(pole) else text
