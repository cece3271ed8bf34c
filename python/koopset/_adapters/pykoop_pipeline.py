"""The lifting functions of a pykoop pipeline, as functions of a window of states and inputs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .probing import attempt

_LANDMARKS = 64


@dataclass(frozen=True, eq=False)
class Pipeline:
    """A pipeline's lifting functions, applied to many windows at once."""

    functions: tuple[Any, ...]
    episodes: bool  # whether they expect a first column of episode numbers
    states: int
    inputs: int
    delays: int
    size: int

    def lift_state(self, windows: np.ndarray) -> np.ndarray:
        unforced = np.pad(windows, ((0, 0), (0, self.inputs * (self.delays + 1))))
        return self._lift(unforced)[:, : self.size]

    def lift_input(self, windows: np.ndarray) -> np.ndarray:
        return self._lift(windows)[:, self.size :]

    def _lift(self, windows: np.ndarray) -> np.ndarray:
        # Windows go end to end as one episode, as pykoop would loop over separate ones.
        count, length = len(windows), self.delays + 1
        parts = np.split(windows, [self.states * length], axis=1)
        series = np.dstack([x.reshape(count, length, x.shape[1] // length) for x in parts])
        rows = series[:, ::-1].reshape(count * length, -1)
        rows = np.pad(rows, ((0, 0), (int(self.episodes), 0)))
        for function in self.functions:
            rows = function.transform(rows)
        return rows[::length, int(self.episodes) :]

    def retract(self, lifted: np.ndarray) -> np.ndarray:
        first = int(self.episodes)
        drives = self.functions[-1].n_inputs_out_ if self.functions else self.inputs
        states = []
        for rows in np.pad(lifted, ((0, 0), (first, drives)))[:, None]:
            for function in reversed(self.functions):
                rows = function.inverse_transform(rows)
            states.append(rows[-1, first : first + self.states])
        return np.array(states)

    @cached_property
    def landmarks(self) -> np.ndarray:
        """Windows at rest near the centres of radial functions, which are flat elsewhere."""
        points = _centres(self.functions, self.states + self.inputs, int(self.episodes))
        points = points[:: len(points) // _LANDMARKS + 1]
        points = np.vstack(
            [points, 0.9 * points + 0.1 * np.roll(points, 1, axis=0), 1.001 * points]
        )
        parts = np.split(points, [self.states], axis=1)
        return np.hstack([np.tile(part, self.delays + 1) for part in parts])


def _centres(functions: Any, width: int, first: int) -> np.ndarray:
    """The centres of these functions, each in the coordinates that enter the first of them."""
    points = [np.empty((0, width))]
    for k, function in enumerate(functions):
        entering = function.n_states_in_ + function.n_inputs_in_
        if hasattr(function, "lifting_functions_state_"):
            inner = [f for _, f in function.lifting_functions_state_]
            centres = _centres(inner, function.n_states_in_, first)
        else:
            centres = getattr(getattr(function, "centers_", None), "centers_", np.empty((0, 0)))
        centres = np.pad(centres, ((0, 0), (first, entering - centres.shape[1])))
        for rows in centres[:: len(centres) // _LANDMARKS + 1, None]:
            for earlier in reversed(functions[:k]):
                rows = attempt(earlier.inverse_transform, rows)
            if rows is not None:
                points.append(rows[-1:, first:])
    return np.vstack(points)
