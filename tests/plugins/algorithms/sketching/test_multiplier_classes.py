"""The manual's configuration of the paper's classes gives the paper's errors and supports."""

import functools
import tomllib

import numpy as np
import pytest

import sublinalg as sla
from sublinalg_studies import tables

from support import gaussian

PATHS = {table.label: table.path for table in tables()}
CLASSES = {
    group: {
        name.removeprefix("class "): stack["algorithm"]["multiplier"]
        for name, stack in tomllib.loads(PATHS[label].read_text())["stacks"].items()
    }
    for group, label in (("basic", "LowRkEx"), ("additional", "SuperfastTable"))
}
BASIC, ADDITIONAL = range(1, 9), range(18)
RANK = 32
WIDTHS = {
    "basic": {1: 8, 2: 10, 4: 64, 5: 100},
    "additional": {13: 9, 14: 10, 15: 11, 16: 11, 17: 10},
}


def resolve(group, number):
    return sla.registry.multipliers.resolve(CLASSES[group][str(number)])


@functools.cache
def svd_generated(n):
    u, v = (np.linalg.qr(gaussian((n, n), seed=seed))[0] for seed in (0, 1))
    scaled = u * np.append(1 / np.arange(1, RANK + 1), np.full(n - RANK, 1e-10))
    return scaled @ v.T, scaled[:, :RANK]


def median_error(multiplier, n, count, trials):
    """Within 1e-10 of the spectral error: the residual's norm on the top singular vectors."""
    (dense, top), rng, errors = svd_generated(n), np.random.default_rng(0), []
    for _ in range(trials):
        # Some classes always read the same columns, so each trial has a matrix of its own.
        matrix = sla.as_matrix(dense.take(rng.permutation(n), axis=1))
        q = np.linalg.qr(matrix.sketch_columns(multiplier.draw((n, count), dense.dtype, rng)))[0]
        errors.append(np.linalg.norm(top - q @ (q.conj().T @ top), 2))
    return np.median(errors)


def test_every_class_is_there_and_distinct():
    for group, numbers in [("basic", BASIC), ("additional", ADDITIONAL)]:
        assert list(CLASSES[group]) == list(map(str, numbers))
        assert len({resolve(group, number) for number in numbers}) == len(numbers)


@pytest.mark.parametrize("number", BASIC)
def test_error_of_basic_class(number):
    assert 6e-9 < median_error(resolve("basic", number), 512, RANK, trials=21) < 4e-8


@pytest.mark.parametrize("number", ADDITIONAL)
def test_error_of_additional_class(number):
    """The paper's means are near 4e-9, and a median is lower."""
    assert 2e-9 < median_error(resolve("additional", number), 1024, RANK + 11, trials=5) < 5e-9


@pytest.mark.parametrize(
    ("group", "number"), [*(("basic", k) for k in BASIC), *(("additional", k) for k in ADDITIONAL)]
)
def test_columns_read(group, number):
    n, count = 2**14, 4
    multiplier, width = resolve(group, number), WIDTHS[group].get(number)
    matrix = sla.Matrix.from_function(np.add.outer, (1, n), dtype=float)
    matrix.sketch_columns(multiplier.draw((n, count), matrix.dtype, np.random.default_rng(0)))
    assert multiplier.sublinear == (width is not None)
    if width is None:
        assert matrix.entries_read == n
    else:
        assert width * count / 2 < matrix.entries_read <= width * count
