"""Discrete linear systems, alone or in stacks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

_BLOCK_FLOATS = 2**21  # of the matrices that one call of a solver takes


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """x⁺ = A x + B u, y = C x + D u. The matrices of a stack share a leading axis."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray
    dt: float | None = None

    def __post_init__(self) -> None:
        parts = {name: np.asarray(getattr(self, name), float) for name in "abcd"}
        stack = np.broadcast_shapes(*(part.shape[:-2] for part in parts.values()))
        for name, part in parts.items():
            if part.shape[:-2] != stack:
                part = np.broadcast_to(part, stack + part.shape[-2:])
            object.__setattr__(self, name, part)

    @property
    def order(self) -> int:
        return self.a.shape[-1]

    @property
    def inputs(self) -> int:
        return self.d.shape[-1]

    @property
    def outputs(self) -> int:
        return self.d.shape[-2]

    def __len__(self) -> int:
        """The size of the stack, which is 1 for a single system."""
        return len(self.a) if self.a.ndim > 2 else 1

    def __getitem__(self, index: Any) -> "LinearSystem":
        """Members of a stack. ``[None]`` makes a single system a stack of one."""
        return LinearSystem(self.a[index], self.b[index], self.c[index], self.d[index], self.dt)

    def part(self, outputs: Any = slice(None), inputs: Any = slice(None)) -> "LinearSystem":
        """The system from some inputs to some outputs, each a slice, a mask or a list."""
        d = self.d[..., outputs, :][..., inputs]
        return LinearSystem(self.a, self.b[..., inputs], self.c[..., outputs, :], d, self.dt)

    def poles(self) -> np.ndarray:
        return np.linalg.eigvals(self.a)

    def radius(self) -> np.ndarray:
        """The largest size of a pole."""
        return np.abs(self.poles()).max(axis=-1, initial=0)

    def response(self, frequencies: np.ndarray) -> np.ndarray:
        """C (z − A)⁻¹ B + D at z = exp(i ω), for ω in rad/step: (..., ω, outputs, inputs)."""
        z = np.exp(1j * np.atleast_1d(frequencies))[:, None, None]
        a, b, c, d = (m[..., None, :, :] for m in (self.a, self.b, self.c, self.d))
        blocks = np.array_split(z, min(len(z), 1 + len(z) * self.a.size // _BLOCK_FLOATS))
        parts = [c @ np.linalg.solve(block * np.eye(self.order) - a, b) + d for block in blocks]
        return np.concatenate(parts, axis=-3)

    def simulate(self, inputs: np.ndarray) -> np.ndarray:
        """The outputs (..., T, outputs) from rest, under inputs (T, inputs)."""
        x, outputs = np.zeros((*self.a.shape[:-1], 1)), []
        with np.errstate(over="ignore", invalid="ignore"):
            for u in inputs[..., None]:
                outputs.append(self.c @ x + self.d @ u)
                x = self.a @ x + self.b @ u
        return np.stack(outputs, axis=-3)[..., 0]

    def closed(self, controller: "LinearSystem") -> "LinearSystem":
        """The loop in which the controller takes [y; r], and v adds to its output to give u.

        The controller carries its own sign, and r is whatever else it takes. The loop goes from
        [v; r] to [y; u], and its state is the plant's and then the controller's.
        """
        (n, m), p, k = self.b.shape[-2:], self.outputs, controller.order
        stack = np.broadcast_shapes(self.a.shape[:-2], controller.a.shape[:-2])
        x, state, v, r = np.split(np.eye(n + k + m + controller.inputs - p), np.cumsum([n, k, m]))
        # Each signal is a matrix that acts on [x; state; v; r].
        on_y, on_r = controller.d[..., :p], controller.d[..., p:]
        u = controller.c @ state + on_y @ self.c @ x + on_r @ r + v
        if self.d.any() and on_y.any():
            u = np.linalg.solve(np.eye(m) - on_y @ self.d, u)
        y = self.c @ x + self.d @ u
        after = controller.a @ state + controller.b[..., :p] @ y + controller.b[..., p:] @ r
        rows = [self.a @ x + self.b @ u, after, y, u]
        whole = np.concatenate([np.broadcast_to(s, stack + s.shape[-2:]) for s in rows], axis=-2)
        top, bottom = np.split(whole, [n + k], axis=-2)
        (a, b), (c, d) = (np.split(half, [n + k], axis=-1) for half in (top, bottom))
        return LinearSystem(a, b, c, d, self.dt or controller.dt)
