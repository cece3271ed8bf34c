"""Coverage, width and interval score of 90% forecast bands, on test data that no method saw."""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from forecast_cases import RIGS, Case, cases, windows

import koopset as ks

LEVEL = 0.9
TAILS = [(1 - LEVEL) / 2, (1 + LEVEL) / 2]
Bands = Callable[[np.ndarray, np.ndarray | None], tuple[np.ndarray, np.ndarray]]


def calibrated(case: Case, model: ks.KoopmanModel) -> Bands:
    held = case.validation
    models = ks.calibrate(model, held.states, held.inputs, steps=case.steps, level=LEVEL, seed=0)

    def bands(x0: np.ndarray, inputs: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        band = models.predict(x0, case.steps, inputs, LEVEL)
        return band.lower[1:], band.upper[1:]

    return bands


def conformal(case: Case, model: ks.KoopmanModel) -> Bands:
    """Split conformal about the nominal: a width for each step and state, the same at any start."""
    errors = [
        np.abs(truth - model.simulate(x0, case.steps, inputs)[1:])
        for x0, inputs, truth in windows(case.validation, model.delays, case.steps)
    ]
    margin = np.sort(errors, axis=0)[int(np.ceil((len(errors) + 1) * LEVEL)) - 1]

    def bands(x0: np.ndarray, inputs: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        nominal = model.simulate(x0, case.steps, inputs)[1:]
        return nominal - margin, nominal + margin

    return bands


def bootstrap(case: Case, model: ks.KoopmanModel, refits: int = 100) -> Bands:
    """EDMD refitted on blocks of the fit data, drawn with replacement."""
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

    def bands(x0: np.ndarray, inputs: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        runs = [fit.simulate(x0, case.steps, inputs)[1:] for fit in fits]
        return tuple(np.nanquantile(runs, TAILS, axis=0))

    return bands


def bagged_bopdmd(case: Case, model: ks.KoopmanModel) -> Bands | None:
    """It fits one unforced run. Its eigenvalues are drawn from their bagged mean and spread."""
    if case.fit.inputs or len(case.fit.states) > 1:
        return None
    from pydmd import BOPDMD

    np.random.seed(0)  # noqa: NPY002 - PyDMD bags with NumPy's global generator
    z = model.lift(case.fit.states[0])[:, :-1]
    mean = z.mean(axis=0)
    dmd = BOPDMD(svd_rank=0, num_trials=100, trial_size=0.8).fit((z - mean).T, np.arange(len(z)))
    noise = np.random.default_rng(0).standard_normal((200, 1, len(dmd.eigs)))
    growth = np.exp(
        (dmd.eigs + noise * dmd.eigenvalues_std) * np.arange(1, case.steps + 1)[:, None]
    )

    def bands(x0: np.ndarray, inputs: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        amplitudes = np.linalg.lstsq(dmd.modes, model.lift(x0)[0, :-1] - mean, rcond=None)[0]
        runs = ((growth * amplitudes) @ dmd.modes.T).real + mean
        return tuple(np.quantile(runs[..., : model.n_states], TAILS, axis=0))

    return bands


def judge(bands: Bands, case: Case, delays: int) -> tuple[float, float, float, float]:
    """Coverage over all steps and at the last; width and score in each state's deviations."""
    tests = windows(case.test, delays, case.steps)
    lower, upper = np.stack([bands(x0, inputs) for x0, inputs, _ in tests], axis=1)
    truth = np.array([truth for *_, truth in tests])
    unit = np.concatenate(case.fit.states).std(axis=0)
    miss = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    width = (upper - lower) / unit
    score = width + 2 / (1 - LEVEL) * miss / unit
    return (miss == 0).mean(), (miss[:, -1] == 0).mean(), width.mean(), score.mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=RIGS, help="the folder of the two rigs")
    methods = {
        "koopset": calibrated,
        "conformal": conformal,
        "bootstrap EDMD": bootstrap,
        "bagged BOP-DMD": bagged_bopdmd,
    }
    folder = parser.parse_args().data
    warnings.filterwarnings("ignore", module="pydmd")
    print(
        "| data | method | coverage | at the last step | width | interval score | over the best |"
    )
    print("| --- " * 7 + "|")
    for case in cases(folder):
        model = ks.edmd(case.fit.states, case.observables, inputs=case.fit.inputs)
        made = {name: method(case, model) for name, method in methods.items()}
        rows = {name: judge(bands, case, model.delays) for name, bands in made.items() if bands}
        best = min(row[-1] for row in rows.values())
        for name, (coverage, last, width, score) in rows.items():
            print(
                f"| {case.name} | {name} | {coverage:.1%} | {last:.1%} | {width:.3g} | "
                f"{score:.3g} | {score / best:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
