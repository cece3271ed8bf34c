"""A gain on a regulator's whole state, as a law in the model's own signals."""

from typing import Any

import numpy as np

from ..._base import checks as check
from ..._linear.riccati import closed
from .._design.observables import observable_names
from .._design.regulator import Regulator


class Law:
    """u = bias + on_reference r − gain z − on_integrals s − on_previous previous."""

    def __init__(self, regulator: Regulator, whole: np.ndarray) -> None:
        self.regulator, self.whole = regulator, whole
        size, inputs, rest = len(regulator.plant), len(whole), regulator.rest
        moving, self.on_integrals, previous = np.hsplit(
            whole, [size, size + len(regulator.integrands)]
        )
        self.on_previous = previous if previous.size else np.zeros((inputs, inputs))
        holding = np.hstack([moving, np.eye(inputs) + self.on_previous])
        self.on_reference = holding @ rest.slope
        self.gain = np.zeros((inputs, len(regulator.moving)))
        self.gain[:, regulator.moving] = moving
        constant = np.flatnonzero(regulator.constant)[:1]
        self.gain[:, constant] = -(holding @ rest.base)[:, None]
        self.bias = np.zeros(inputs) if len(constant) else holding @ rest.base

    def step_responses(self, plants: np.ndarray, step: np.ndarray, steps: int) -> np.ndarray:
        regulator, size = self.regulator, len(self.regulator.plant)
        loops = closed(plants, self.whole)
        drive = plants[:, :, len(self.whole.T) :] @ (self.on_reference @ step)
        drive[:, size : size + len(regulator.integrands)] -= regulator.integrands @ step
        states = np.zeros((steps + 1, *drive.shape))
        with np.errstate(over="ignore", invalid="ignore"):
            for t in range(steps):
                states[t + 1] = np.einsum("nij,nj->ni", loops, states[t]) + drive
            return states.transpose(1, 0, 2)[:, :, :size] @ regulator.output.T

    def state_space(self) -> Any:
        control = check.optional("control", "control")
        regulator, model = self.regulator, self.regulator.model
        size, whole = len(regulator.plant), len(regulator.whole_plant)
        # The controller holds what is stored by construction, and is told the rest of z.
        held = np.ones(whole, dtype=bool)
        held[:size] = (regulator.sources >= 0) & ~regulator.measured
        reading, names = self._reading(~held[:size])
        told = np.pad(reading, ((0, whole - size), (0, model.n_states)))
        direct = -self.whole @ told
        direct[:, -model.n_states :] = self.on_reference
        a, b = np.hsplit(regulator.whole_plant[held], [whole])
        entry = a @ told + b @ direct
        first = np.count_nonzero(held[:size])
        entry[first : first + len(regulator.integrands), -model.n_states :] = -regulator.integrands
        names += [f"{name}_ref" for name in model.state_names]
        return control.ss(
            (a - b @ self.whole)[:, held],
            entry,
            -self.whole[:, held],
            direct,
            model.dt or True,
            inputs=_labels(names),
            outputs=_labels(model.input_names),
            remove_useless_states=False,
        )

    def _reading(self, told: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """The map from the controller's measurements to z, and their names."""
        regulator, model, measured = self.regulator, self.regulator.model, self.regulator.measured
        names = np.array(observable_names(model))[regulator.moving]
        if np.count_nonzero(measured) > model.n_states:  # the state does not determine them
            return np.eye(len(told))[:, told], list(names[told])
        reading = np.zeros((len(told), model.n_states))
        reading[measured] = np.linalg.pinv(regulator.output[:, measured])
        others = told & ~measured
        return np.hstack([reading, np.eye(len(told))[:, others]]), [
            *model.state_names,
            *names[others],
        ]


def _labels(names: Any) -> list[str] | int:
    """python-control keeps the dot for subsystems, and merges signals of one name."""
    labels = [str(name).replace(".", "_") for name in names]
    return labels if len(set(labels)) == len(labels) else len(labels)
