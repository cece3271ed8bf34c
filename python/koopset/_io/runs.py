"""Which rows of a table belong to which run."""

import numpy as np

from .cells import is_run_name
from .sheet import Sheet


def _codes(sheet: Sheet, columns: list[int], keep: np.ndarray) -> np.ndarray:
    """A number for each row's label, in order of appearance."""
    import pandas as pd

    labels = {}
    for i in columns:
        if sheet.kind(i) == "V":
            raise ValueError(f"run {sheet.name(i)!r} is no column; give one with a label a row")
        cells = list(sheet.texts(i)) if sheet.kind(i) == "U" else np.asarray(sheet.columns[i].cells)
        # A spreadsheet gives a label once, in merged cells.
        codes = np.where(sheet.missing(i), np.nan, pd.factorize(np.asarray(cells))[0])[keep]
        if np.isnan(codes[0]):
            raise sheet.bad_cell(i, keep[0], "is missing; give each row the label of its run")
        labels[i] = pd.Series(codes).ffill()
    return pd.DataFrame(labels).groupby(columns, sort=False).ngroup().to_numpy()


def _grouped(codes: np.ndarray, time: np.ndarray | None) -> list[np.ndarray]:
    """Each block of one label is a run, unless the labels take turns."""
    edges = np.flatnonzero(np.diff(codes)) + 1
    rows = np.argsort(codes, kind="stable")
    within = np.diff(codes[rows]) == 0
    if time is None:
        in_turn = 2 * len(edges) > len(codes)
    else:  # a label that comes back with the time going on is still the same run
        in_turn = bool(np.all(np.diff(time[rows])[within] >= 0))
    if in_turn:
        return np.split(rows, np.flatnonzero(~within) + 1)
    return np.split(np.arange(len(codes)), edges)


def guess_run(
    sheet: Sheet, free: list[int], keep: np.ndarray, time: np.ndarray | None
) -> list[int]:
    """The column that plainly marks runs, if any."""
    restarts = time is not None and not np.all(np.diff(time) > 0)
    for i in free:
        plain = is_run_name(sheet.names[i], plainly=True)
        if not (plain or (restarts and is_run_name(sheet.names[i]))):
            continue
        if sheet.kind(i) not in "iufU" or sheet.missing(i)[keep[0]]:
            continue
        codes = _codes(sheet, [i], keep)
        if 2 * (codes.max() + 1) > len(codes):
            continue
        if time is not None and restarts:
            steps = np.concatenate([np.diff(time[rows]) for rows in _grouped(codes, time)])
            if np.sum(steps <= 0) < np.sum(np.diff(time) <= 0):
                return [i]
        if plain and np.count_nonzero(np.diff(codes)) == codes.max():
            return [i]
    return []


def rows_by_run(
    sheet: Sheet, marks: list[int], used: list[int], keep: np.ndarray, time: np.ndarray | None
) -> list[np.ndarray]:
    """For each run, its places in ``keep``."""
    stored = {sheet.columns[i].runs for i in used} - {()}
    if len(stored) > 1:
        raise ValueError("the columns' runs differ in length; choose states (--states) that agree")
    codes = _codes(sheet, marks, keep) if marks else np.zeros(len(keep), int)
    for lengths in stored:
        codes = codes + (codes.max() + 1) * np.repeat(np.arange(len(lengths)), lengths)[keep]
    return _grouped(codes, time) if codes.any() else [np.arange(len(keep))]
