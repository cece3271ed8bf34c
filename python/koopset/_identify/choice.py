"""What `fit` chose, whatever the model's form. A model prints it, and `refit` repeats it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base import checks as check
from .._data.runs import Data
from .._models.model import KoopmanModel
from .diagnosis import Diagnosis


@dataclass(frozen=True, eq=False, kw_only=True)
class Choice:
    steps: int
    stable: bool
    descriptions: tuple[str, ...]  # of the winner, and then of the runners-up
    errors: tuple[float, ...]  # over ``steps``, in standard deviations
    tried: int
    center: np.ndarray  # the standard units that it was fitted in
    spread: np.ndarray
    screen: bool = False  # whether flawed readings are left out
    held_out: bool = True  # or else the errors are those of the fitted log
    diagnosis: Diagnosis = None  # type: ignore[assignment]
    notes: tuple[str, ...] = ()  # the diagnosis in words, which is all that format 2 kept of it

    def __post_init__(self) -> None:
        diagnosis = self.diagnosis or Diagnosis.of_released(self.notes)
        check.settle(self, diagnosis=diagnosis, notes=diagnosis.sentences)

    def __str__(self) -> str:
        error = f"held-out error over {self.steps} steps" if self.held_out else "one-step error"
        lines = [
            f"chosen from {self.tried} candidates: {self.descriptions[0]}",
            f"{error}: {self.errors[0]:.3g} standard deviations",
        ]
        if len(self.errors) > 1:
            others = zip(self.errors[1:], self.descriptions[1:], strict=True)
            lines += ["runners-up:", *(f"  {error:<8.3g} {words}" for error, words in others)]
        return "\n".join(f"  {line}" for line in (*lines, *self.notes))

    @property
    def suspects_feedback(self) -> bool:
        """Whether the feedthrough may be that of a controller, and not of the plant."""
        return self.diagnosis.feedback

    def attached(self, model: KoopmanModel, **changes: Any) -> KoopmanModel:
        """The model with this choice, after those changes to its fields."""
        assert model.statistics is not None
        return replace(model, _fit=replace(model.statistics, selection=replace(self, **changes)))

    def refit(self, model: KoopmanModel, data: Data) -> KoopmanModel:
        """The same form in the same coordinates, on other data."""
        raise NotImplementedError


Chosen = tuple[KoopmanModel, Choice]  # which is still to be attached
