"""A set's models as difference equations for small signals."""

from dataclasses import dataclass

import numpy as np

from .._models.model import KoopmanModel


def _working_point(model: KoopmanModel) -> tuple[np.ndarray, np.ndarray]:
    """The window at the fitted data's mean, and the size of each of its entries."""
    lifting, fit = model.lifting, model.statistics
    if fit is None:
        return np.zeros(lifting.window), np.ones(lifting.window)
    one = fit.initial[lifting.size - 1]
    mean = fit.initial @ one / (one @ one) if lifting.constant else np.zeros(len(fit.initial))
    (z, u), (z_root, u_root) = np.split(mean, [lifting.size]), np.split(fit.initial, [lifting.size])

    def window(states: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        return np.append(np.tile(states, lifting.delays + 1), np.tile(inputs, lifting.stored))

    sizes = window(*(np.linalg.norm(root, axis=1) for root in (lifting.decoder @ z_root, u_root)))
    return window(lifting.decoder @ z + lifting.offset, u), np.where(sizes > 0, sizes, 1)


@dataclass(frozen=True, eq=False)
class Equations:
    """x_{t+1} = Σ_k a_k x_{t−k} + Σ_k b_k u_{t+lead−k} for each model, and the output c·x."""

    a: np.ndarray  # (models, lags, n, n)
    b: np.ndarray  # (models, lags, n, inputs)
    c: np.ndarray  # (n,)
    lead: int

    @classmethod
    def of(cls, model: KoopmanModel, plants: np.ndarray, state: int) -> "Equations":
        """``plants`` holds each [K B].

        A forecast lifts its state anew at each step, so the lifted K has modes that it never
        shows. The slope of that step is taken instead.
        """
        lifting, (k, b) = model.lifting, np.split(plants, [len(model.operator)], axis=2)
        if lifting.reduces or (not lifting.stages and not lifting.constant):
            return cls(k[:, None], b[:, None], model.output_matrix[state], 0)
        point, sizes = _working_point(model)
        nudges = np.diag(1e-5 * sizes)
        change = lifting.of_windows(point + nudges) - lifting.of_windows(point - nudges)
        slopes = lifting.decoder @ k @ (change.T / (2e-5 * sizes))
        past, stored = np.split(slopes, [lifting.states * (lifting.delays + 1)], axis=2)
        drives = np.concatenate([lifting.decoder @ b, stored], axis=2)
        output = model.reduction.basis if model.reduction else np.eye(lifting.states)
        return cls(
            np.stack(np.split(past, lifting.delays + 1, axis=2), axis=1),
            np.stack(np.split(drives, lifting.stored + 1, axis=2), axis=1),
            output[state],
            int(model.feedthrough),
        )

    def poles(self) -> np.ndarray:
        """Of the first model."""
        top = np.hstack(list(self.a[0]))
        return np.linalg.eigvals(np.vstack([top, np.eye(len(top.T) - len(top), len(top.T))]))

    def step(self, steps: int) -> np.ndarray:
        """(models, steps + 1, inputs), after each input has risen by 1 at time 0."""
        models, lags, n, _ = self.a.shape
        top, pushes = np.concatenate(list(self.a.swapaxes(0, 1)), axis=2), self.b.cumsum(axis=1)
        window = np.zeros((models, lags * n, self.b.shape[3]))
        outputs = [] if self.lead else [self.c @ window[:, :n]]
        with np.errstate(over="ignore", invalid="ignore"):
            for t in range(steps + self.lead):
                x = top @ window + pushes[:, min(t, pushes.shape[1] - 1)]
                window = np.concatenate([x, window[:, :-n]], axis=1)
                outputs.append(self.c @ x)
        return np.stack(outputs, axis=1)

    def frequency(self, cycles: np.ndarray) -> np.ndarray:
        """(models, frequencies, inputs), complex, at ``cycles`` a step."""
        responses = []
        for z in np.exp(2j * np.pi * cycles):
            a, b = (np.tensordot(m, z ** -np.arange(m.shape[1]), (1, 0)) for m in (self.a, self.b))
            responses.append(
                z**self.lead * self.c @ np.linalg.solve(z * np.eye(len(self.c)) - a, b)
            )
        return np.stack(responses, axis=1)
