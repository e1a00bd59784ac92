"""Least squares by orthogonal factorization of the whole matrix."""

from typing import ClassVar

import attrs
import numpy as np

from sublinalg.linalg import triangle_of
from sublinalg.regression import Fit, Problem
from sublinalg_regression._bands import folded_factor
from sublinalg_regression._factor import (
    Factor,
    FactoredFit,
    require_memory,
    rounded,
    wide_dtype,
)
from sublinalg_regression._passes import panels, read_rows
from sublinalg_regression._wide import WideFit, WideProblem


@attrs.frozen(kw_only=True)
class Direct:
    """LAPACK's Householder QR, streamed over the rows; for a wide matrix, its SVD.

    Columns are scaled to length 1 before the rank is decided, so a tiny column is not mistaken
    for a dependent one.

    Reads every entry once, in 2 m d^2 flops and O(d^2) memory; a wide matrix is held whole.
    """

    sublinear: ClassVar[bool] = False

    def solve(self, problem: Problem, rng: np.random.Generator) -> Fit:
        if problem.matrix.shape[0] < problem.matrix.shape[1]:
            wide = WideProblem(problem)
            return WideFit(
                x=rounded(problem, wide.best), rank=wide.rank, method="direct", wide=wide
            )
        factor = exact_factor(problem)
        return FactoredFit.of(problem, factor, factor.shortest(factor.solve()), "direct")


def exact_factor(problem: Problem) -> Factor:
    if problem.fold is not None:
        return folded_factor(problem)
    m, d = problem.matrix.shape
    width = d + problem.rhs.shape[1]
    # An operator gives all rows of a column at once, so it is read in one piece.
    least = 8 * d if problem.matrix.traits.cheap_entries else m
    require_memory(problem, min(m, least + width), "A dense factorization")
    triangle, count = np.zeros((0, width), wide_dtype(problem)), 0
    for rows in panels(problem, "factoring", least):
        shape = len(triangle) + rows.stop - rows.start, width
        stacked = np.empty(shape, triangle.dtype, order="F")
        stacked[: len(triangle)] = triangle
        read_rows(problem, rows, stacked[len(triangle) :])
        triangle, count = triangle_of(stacked), count + 1
    return Factor(problem, triangle, terms=count + m / count / 16)
