"""Discrete linear systems, alone or in stacks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .riccati import radii

_BLOCK_FLOATS = 2**21  # of the matrices that one call of a solver takes


def signals(*sizes: int) -> list[np.ndarray]:
    """Each part of a vector, as the rows that pick it out.

    A matrix times such rows is again rows on the vector, so equations can be written as they stand.
    """
    return np.split(np.eye(sum(sizes)), np.cumsum(sizes[:-1]))


def joined(*parts: np.ndarray) -> np.ndarray:
    """The rows of matrices, one below the other. Any of them may be a stack."""
    stack = np.broadcast_shapes(*(part.shape[:-2] for part in parts))
    return np.concatenate([np.broadcast_to(x, stack + x.shape[-2:]) for x in parts], axis=-2)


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

    @classmethod
    def of(cls, whole: np.ndarray, order: int, dt: float | None = None) -> "LinearSystem":
        """From [[A B], [C D]]."""
        x, rest = slice(order), slice(order, None)
        a, b, c, d = (whole[..., rows, columns] for rows in (x, rest) for columns in (x, rest))
        return cls(a, b, c, d, dt)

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

    def without(self, states: np.ndarray) -> "LinearSystem":
        """The system less the states at these places."""
        kept = np.delete(np.arange(self.order), states)
        a, b, c = self.a[..., kept, :][..., kept], self.b[..., kept, :], self.c[..., kept]
        return LinearSystem(a, b, c, self.d, self.dt)

    def poles(self) -> np.ndarray:
        return np.linalg.eigvals(self.a)

    def radius(self) -> np.ndarray:
        """The largest size of a pole."""
        return radii(self.a)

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
        x, state, v, r = signals(n, k, m, controller.inputs - p)
        on_y, on_r = controller.d[..., :p], controller.d[..., p:]
        u = controller.c @ state + on_y @ self.c @ x + on_r @ r + v
        if self.d.any() and on_y.any():
            u = np.linalg.solve(np.eye(m) - on_y @ self.d, u)
        y = self.c @ x + self.d @ u
        after = controller.a @ state + controller.b[..., :p] @ y + controller.b[..., p:] @ r
        return LinearSystem.of(
            joined(self.a @ x + self.b @ u, after, y, u), n + k, self.dt or controller.dt
        )
