"""What `fit` noticed of a log and of its model, as facts, and then in words."""

from dataclasses import dataclass

from .._base.records import storable
from .flaws import Flaw

# Files of format 2 hold these facts as their sentences alone, so the words must stay.
_RELEASED = {
    "unstable_loop": "the plant seems unstable and under feedback, so no feedthrough was tried",
    "feedback": "the inputs follow the states: if that is feedback, pass feedthrough=False",
    "fragile": "it diverges in a free run at 1.5 times the data's amplitude",
    "refitted": "refitted: the choice and its errors come from other data",
}


class ExcitationError(ValueError):
    """No input moves, so the log says nothing of what the inputs do."""


class ExcitationWarning(UserWarning):
    """An input only follows the outputs or the other inputs, so its effect is not determined.

    Examples
    --------
    >>> issubclass(ks.ExcitationWarning, UserWarning)
    True
    """


@storable("diagnosis")
@dataclass(frozen=True)
class Diagnosis:
    flaws: tuple[Flaw, ...] = ()
    together: tuple[str, ...] = ()  # the inputs that the others determine
    unexcited: tuple[str, ...] = ()  # those that the outputs determine
    step_test: bool = False
    one_step: bool = False  # feedback would have biased a fit over more steps
    unstable_loop: bool = False
    feedback: bool = False  # and the model has feedthrough, which may be the controller's
    fragile: bool = False
    drift: float = 0.0  # the error of a free run of the log, where that is far worse than promised
    refitted: bool = False

    @classmethod
    def of_released(cls, notes: tuple[str, ...]) -> "Diagnosis":
        facts: dict = {fact: sentence in notes for fact, sentence in _RELEASED.items()}
        return cls(**facts)

    @property
    def of_excitation(self) -> list[str]:
        sentences = []
        if self.together:
            sentences.append(
                f"input {', '.join(self.together)} moves together with the other inputs, so their "
                "effects cannot be told apart, and the model holds only while they keep in step; "
                "log a run in which each moves on its own, or leave one out"
            )
        if self.unexcited:
            sentences.append(
                f"input {', '.join(self.unexcited)} is a function of the outputs, as in a closed "
                "loop with no excitation or too little, and such a log shows the controller and "
                "not the plant; move the set point or add a dither. If there is no feedback, pass "
                "feedthrough=True"
            )
        return sentences

    @property
    def of_drift(self) -> str:
        return (
            f"it drifts in a free run of its own log, to an error of {self.drift:.2g} standard "
            "deviations; trust it no farther than its steps, or raise steps="
        )

    @property
    def sentences(self) -> tuple[str, ...]:
        sentences = [*map(str, self.flaws), *self.of_excitation]
        if self.step_test:
            sentences.append("a step test has no step to hold out, and is taken to start at rest")
        if self.one_step:
            sentences.append("the log is under feedback, which would bias a fit over many steps")
        if self.drift:
            sentences.append(self.of_drift)
        return (*sentences, *(words for fact, words in _RELEASED.items() if getattr(self, fact)))
