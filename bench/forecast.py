"""Interval score and coverage of 90% forecast bands, on data that no method was given."""

import argparse
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from forecast_cases import RIGS, Case, Part, cases, changed_cases

import koopset as ks
from koopset._models.rollout import rollout
from koopset._models.starts import as_starts

LEVEL = 0.9
TAILS = [(1 - LEVEL) / 2, (1 + LEVEL) / 2]
Edges = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Forecasts:
    """From evenly spread starts. ``truth`` is (starts, steps, states)."""

    x0: np.ndarray
    past: np.ndarray
    inputs: np.ndarray
    truth: np.ndarray

    @classmethod
    def of(cls, part: Part, model: ks.KoopmanModel, steps: int, most: int = 1000) -> "Forecasts":
        lags, memory, ahead = model.delays, model.input_delays, steps + model.feedthrough
        runs = list(zip(part.states, part.inputs or [x[:, :0] for x in part.states], strict=True))
        starts = [(x, u, t) for x, u in runs for t in range(max(lags, memory), len(x) - steps)]
        picks = np.linspace(0, len(starts) - 1, min(most, len(starts))).round().astype(int)
        cuts = [
            (x[t - lags : t + 1], u[t - memory : t], u[t : t + ahead], x[t + 1 : t + steps + 1])
            for x, u, t in (starts[pick] for pick in picks)
        ]
        return cls(*map(np.array, zip(*cuts, strict=True)))

    def by(self, model: ks.KoopmanModel) -> np.ndarray:
        starts = as_starts(model, self.x0, self.truth.shape[1], self.inputs, self.past, many=True)
        return rollout(model, starts)[0, :, 1:]


def calibrated(case: Case, model: ks.KoopmanModel, test: Forecasts) -> Edges:
    held = case.validation
    models = ks.calibrate(model, held.states, held.inputs, steps=case.steps, level=LEVEL, seed=0)
    band = models.predict(test.x0, case.steps, test.inputs, LEVEL, past_inputs=test.past)
    return band.lower[:, 1:], band.upper[:, 1:]


def copies(case: Case, model: ks.KoopmanModel, test: Forecasts) -> Edges:
    """The same calibration, of a set whose every model is the nominal."""
    module = import_module("koopset._sets.calibrated.calibrate")
    draw_set = module.draw_set

    def draw_copies(*arguments: Any, **options: Any) -> ks.UncertaintySet:
        models = draw_set(*arguments, **options)
        b = models.input_matrices
        b = None if b is None else np.broadcast_to(model.input_matrix, b.shape)
        operators = np.broadcast_to(model.operator, models.operators.shape)
        return replace(models, operators=operators, input_matrices=b)

    with mock.patch.object(module, "draw_set", draw_copies):
        return calibrated(case, model, test)


def conformal(case: Case, model: ks.KoopmanModel, test: Forecasts) -> Edges:
    """Split conformal about the nominal: a width for each step and state, the same at any start."""
    held = Forecasts.of(case.validation, model, case.steps, 2000)
    errors = np.sort(np.abs(held.truth - held.by(model)), axis=0)
    margin, nominal = errors[int(np.ceil((len(errors) + 1) * LEVEL)) - 1], test.by(model)
    return nominal - margin, nominal + margin


def hindsight(case: Case, model: ks.KoopmanModel, test: Forecasts) -> Edges:
    """No method, but how much there is to gain: the test's own width in 16 bins of amplitude."""
    nominal, margin = test.by(model), np.empty(test.truth.shape)
    for some in np.array_split(np.argsort(amplitudes(test.truth, case)), 16):
        margin[some] = np.quantile(np.abs(test.truth - nominal)[some], LEVEL, axis=0)
    return nominal - margin, nominal + margin


def amplitudes(truth: np.ndarray, case: Case) -> np.ndarray:
    known = np.concatenate(case.fit.states)
    return (((truth - known.mean(axis=0)) / known.std(axis=0)) ** 2).mean(axis=(1, 2))


def mapie(case: Case, model: ks.KoopmanModel, test: Forecasts) -> Edges:
    """Residual-normalised conformal, told the forecast's size and its and the input's amplitude."""
    from mapie.conformity_scores import ResidualNormalisedScore
    from mapie.regression import SplitConformalRegressor
    from sklearn.linear_model import LinearRegression

    def features(forecasts: Forecasts) -> np.ndarray:
        nominal, columns = forecasts.by(model), []
        pairs = (nominal, case.fit.states), (forecasts.inputs[:, : case.steps], case.fit.inputs)
        for values, runs in pairs[: 1 + bool(case.fit.inputs)]:
            known = np.concatenate(runs)
            squares = ((values - known.mean(axis=0)) / known.std(axis=0)) ** 2
            running = squares.cumsum(axis=1) / np.arange(1, case.steps + 1)[:, None]
            columns += [np.log1p(squares), np.log1p(running)]
        return np.concatenate([nominal, *columns], axis=2)

    held = Forecasts.of(case.validation, model, case.steps, 2000)
    known, new, edges = features(held), features(test), np.empty((*test.truth.shape, 2))
    for step, state in np.ndindex(test.truth.shape[1:]):
        nominal = LinearRegression().fit(known[:, step], known[:, step, state])  # that column
        score = ResidualNormalisedScore(split_size=0.5, random_state=0)
        bands = SplitConformalRegressor(nominal, LEVEL, score, prefit=True)
        bands.conformalize(known[:, step], held.truth[:, step, state])
        edges[:, step, state] = bands.predict_interval(new[:, step])[1][..., 0]
    return edges[..., 0], edges[..., 1]


def bootstrap(case: Case, model: ks.KoopmanModel, test: Forecasts, refits: int = 100) -> Any:
    """EDMD refitted on blocks of the fit data, drawn with replacement."""
    if case.observables is None:
        return None
    random = np.random.default_rng(0)
    rows = sum(map(len, case.fit.states))
    length = round(rows**0.5)
    blocks = [
        (k, slice(t, t + length + model.delays + 1))
        for k, run in enumerate(case.fit.states)
        for t in range(len(run) - length - model.delays)
    ]
    fits = []
    for _ in range(refits):
        drawn = [blocks[k] for k in random.integers(len(blocks), size=rows // length)]
        inputs = case.fit.inputs and [case.fit.inputs[k][part] for k, part in drawn]
        states = [case.fit.states[k][part] for k, part in drawn]
        fits.append(ks.edmd(states, case.observables, inputs=inputs))
    starts = as_starts(model, test.x0, case.steps, test.inputs, many=True)
    runs = [rollout(fit, starts)[0, :, 1:] for fit in fits]
    return tuple(np.nanquantile(runs, TAILS, axis=0))


def bagged_bopdmd(case: Case, model: ks.KoopmanModel, test: Forecasts) -> Edges | None:
    """It fits one unforced run. Its eigenvalues are drawn from their bagged mean and spread."""
    if case.fit.inputs or len(case.fit.states) > 1:
        return None
    from pydmd import BOPDMD

    np.random.seed(0)  # noqa: NPY002 - PyDMD bags with NumPy's global generator
    z = model.lift(case.fit.states[0])[:, :-1]
    mean = z.mean(axis=0)
    dmd = BOPDMD(svd_rank=0, num_trials=100, trial_size=0.8).fit((z - mean).T, np.arange(len(z)))
    noise = np.random.default_rng(0).standard_normal((200, 1, 1, len(dmd.eigs)))
    growth = np.exp(
        (dmd.eigs + noise * dmd.eigenvalues_std) * np.arange(1, case.steps + 1)[:, None]
    )
    starts = np.array([model.lift(x0)[0, :-1] for x0 in test.x0]) - mean
    amplitudes = np.linalg.lstsq(dmd.modes, starts.T, rcond=None)[0].T
    runs = ((growth * amplitudes[:, None]) @ dmd.modes.T).real + mean
    return tuple(np.quantile(runs[..., : model.n_states], TAILS, axis=0))


METHODS: dict[str, Callable[..., Edges | None]] = {
    "constant-width conformal": conformal,
    "koopset": calibrated,
    "with copies of the nominal": copies,
    "MAPIE, residual-normalised": mapie,
    "bootstrap EDMD": bootstrap,
    "bagged BOP-DMD": bagged_bopdmd,
    "by amplitude, in hindsight": hindsight,
}


def judge(edges: Edges, truth: np.ndarray, case: Case) -> tuple[float, float, float]:
    """The interval score, the coverage, and that in the top quarter of measured amplitudes."""
    known, (lower, upper) = np.concatenate(case.fit.states), edges
    miss = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    score = (upper - lower + 2 / (1 - LEVEL) * miss) / known.std(axis=0)
    amplitude = amplitudes(truth, case)
    top = amplitude >= np.quantile(amplitude, 0.75)
    return score.mean(), (miss == 0).mean(), (miss[top] == 0).mean()


def column(case: Case) -> list[str]:
    if case.observables is None:
        model = ks.fit(case.fit.states, case.fit.inputs, steps=case.steps)
    else:
        model = ks.edmd(case.fit.states, case.observables, inputs=case.fit.inputs)
    test = Forecasts.of(case.test, model, case.steps)
    made = [method(case, model, test) for method in METHODS.values()]
    rows = [edges and judge(edges, test.truth, case) for edges in made]
    cells = [row and f"{row[0] / rows[0][0]:.2f} ({row[1]:.0%}, {row[2]:.0%})" for row in rows]
    return [case.name, *(cell or "" for cell in cells)]


def table(title: str, chosen: Iterable[Case]) -> None:
    head, *rows = zip([title, *METHODS], *map(column, chosen), strict=True)
    for row in [head, ["---"] * len(head), *(row for row in rows if any(row[1:]))]:
        print("|", " | ".join(row), "|")
    print(flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=RIGS, help="the folder of the rigs")
    folder = parser.parse_args().data
    warnings.filterwarnings("ignore", module="pydmd")
    warnings.filterwarnings("ignore", "the band's coverage is not assured")
    print("Interval score over the constant width's (coverage, and in the top quarter)\n")
    table("under change", changed_cases())
    table("without change", cases(folder))


if __name__ == "__main__":
    main()
