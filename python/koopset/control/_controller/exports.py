"""A linear controller in the forms that python-control and MATLAB take."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._base import checks as check
from ..._core import native
from ..._io import atomic_write
from ..._linear.system import LinearSystem
from ..._models.linearisation import linearise
from ..._models.model import KoopmanModel
from .actuators import Actuators, usual_spread
from .realisation import SparseForm
from .steady import delayed, stepped


@dataclass(frozen=True, eq=False)
class Description:
    """A controller's equations, and what its signals are."""

    realisation: SparseForm
    model: KoopmanModel
    actuators: Actuators
    verdict: str
    observable_names: tuple[str, ...] = ()  # of the nonlinear observables that it must be told

    @property
    def chosen(self) -> np.ndarray:
        return self.actuators.chosen

    @property
    def spread(self) -> np.ndarray:
        return usual_spread(self.model, self.actuators)

    @property
    def input_names(self) -> list[str]:
        return [self.model.input_names[k] for k in np.flatnonzero(self.chosen)]

    @property
    def disturbance_names(self) -> list[str]:
        return [self.model.input_names[k] for k in np.flatnonzero(~self.chosen)]

    @property
    def signal_names(self) -> list[str]:
        """Of the inputs of `system`."""
        outputs = self.model.state_names
        references = [f"{name}_ref" for name in outputs]
        return [*outputs, *self.observable_names, *references, *self.disturbance_names]

    @cached_property
    def system(self) -> LinearSystem:
        return delayed(self.realisation.linear(self.model.dt), self.model.feedthrough)

    @cached_property
    def plant(self) -> LinearSystem:
        return stepped(linearise(self.model), self.model.feedthrough)


def state_space(controller: Description) -> Any:
    control, own = check.optional("control", "control"), controller.system
    return control.ss(
        own.a, own.b, own.c, own.d, **_naming(controller), remove_useless_states=False
    )


def limited_system(controller: Description) -> Any:
    """Its state is the core's memory, and then the input that it last gave."""
    control, form = check.optional("control", "control"), controller.realisation
    core, outputs, inputs = native.DoubleController(form), form.outputs, len(form.channels)

    def update(time: float, state: np.ndarray, signals: np.ndarray, params: Any) -> np.ndarray:
        memory = np.array(state[:-inputs], dtype=float)
        measured = np.append(signals[:outputs], signals[2 * outputs :])
        result = core.step(memory, measured, signals[outputs : 2 * outputs], None)
        if result is None:
            raise ValueError(f"the controller's signals are {signals}; only a reading may be NaN")
        return np.append(memory, result[1] - form.channels[:, 0])

    def output(time: float, state: np.ndarray, signals: np.ndarray, params: Any) -> np.ndarray:
        latest = state if controller.model.feedthrough else update(time, state, signals, params)
        return (form.channels[:, 0] + latest[-inputs:]).clip(*form.channels[:, 1:3].T)

    states = len(core.memory(None, None)) + inputs
    return control.nlsys(update, output, states=states, **_naming(controller))


def _naming(controller: Description) -> dict[str, Any]:
    return {
        "dt": controller.model.dt or True,
        "inputs": labels(controller.signal_names),
        "outputs": labels(controller.input_names),
    }


def labels(names: list[str]) -> list[str] | int:
    """python-control keeps the dot for subsystems, and merges signals of one name."""
    texts = [name.replace(".", "_") for name in names]
    return texts if len(set(texts)) == len(texts) else len(texts)


def write_mat(path: str | os.PathLike[str], controller: Description) -> None:
    from scipy.io import savemat

    own, form = controller.system, controller.realisation
    outputs, disturbances = np.split(form.centre, [form.outputs])
    variables = {
        "A": own.a,
        "B": own.b,
        "C": own.c,
        "D": own.d,
        "dt": controller.model.dt or -1.0,  # MATLAB's ss reads -1 as an unspecified step
        "input_names": np.array(controller.signal_names, dtype=object),
        "output_names": np.array(controller.input_names, dtype=object),
        "input_offset": np.concatenate([outputs, outputs, disturbances]),
        "output_offset": form.channels[:, 0],
        "input_bounds": form.channels[:, 1:3],
        "rate_bounds": form.channels[:, 3:],
    }
    with atomic_write(path) as file:
        savemat(file, variables, oned_as="column")
