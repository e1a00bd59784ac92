"""Time and peak memory of opening CSV files, beside `pandas.read_csv` with its default engine.

Memory is the growth of the peak in a process of its own, over the size of the matrix.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import sublinalg as sla

from files import peak_bytes
from harness import in_fresh_process, main, timed_in_turns


def numbers(rows, cols, digits=None):
    values = np.random.default_rng(0).standard_normal((rows, cols))
    return pd.DataFrame(values if digits is None else values.round(digits)).add_prefix("v")


def counts(rows, cols):
    return pd.DataFrame(np.random.default_rng(0).poisson(30, (rows, cols))).add_prefix("v")


def survey(rows, cols):
    table = numbers(rows, cols, 6).assign(kind="fern, dry")
    table.iloc[::1000, 3] = np.nan
    return table


# What to write, how, and how each of the two reads it.
FILES = {
    "17 digits": (lambda: numbers(200_000, 51), {}, {}, {}),
    "6 decimals": (lambda: numbers(1_060_000, 20, 6), {}, {}, {}),
    "wide": (lambda: numbers(2100, 10_000, 6), {}, {}, {}),
    "integers": (lambda: counts(670_000, 100), {}, {}, {}),
    "decimal commas": (
        lambda: numbers(1_060_000, 20, 6),
        {"sep": ";", "decimal": ","},
        {},
        {"sep": ";", "decimal": ","},
    ),
    "quoted text and gaps": (
        lambda: survey(1_000_000, 20),
        {},
        {"drop": "kind", "missing": "drop"},
        {"usecols": lambda name: name != "kind"},
    ),
    "small": (lambda: numbers(20_000, 20, 6), {}, {}, {}),
}


def write(path, label):
    make, written, *_ = FILES[label]
    make().to_csv(path, index=False, **written)


def growth(path, label):
    path.with_name("small.csv").write_text("a,b\n1.5,2\n")
    sla.as_matrix(path.with_name("small.csv"))  # the imports
    before = peak_bytes()
    shape = sla.as_matrix(path, **FILES[label][2]).shape
    return (peak_bytes() - before) / (8 * shape[0] * shape[1])


def times(path, label):
    ours, theirs = FILES[label][2:]
    runs = {
        "sublinalg": lambda: sla.as_matrix(path, **ours),
        "pandas": lambda: pd.read_csv(path, **theirs).to_numpy(float),
    }
    return timed_in_turns(runs, rounds=3)


def race(targets, label):
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder) / "a.csv", label)
        seconds, shown = times(path, label), f"{label}, {path.stat().st_size / 1e6:.0f} MB"
        targets.faster(shown, seconds["sublinalg"], "pandas", seconds["pandas"], 1 / 1.2)
        if label != "small":
            ratio = in_fresh_process(growth, path, label)
            targets.at_most(f"{label}, peak memory over the result", ratio, 2)


def decimals(targets):
    race(targets, "6 decimals")


def others(targets):
    for label in FILES:
        if label != "6 decimals":
            race(targets, label)


if __name__ == "__main__":
    main("CSV files", [decimals, others], ["pandas", "pyarrow"])
