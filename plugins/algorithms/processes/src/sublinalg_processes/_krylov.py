"""Conjugate gradients and Lanczos quadrature, for several vectors in step."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.special

from sublinalg import hooks, linalg
from sublinalg.protocols import Array
from sublinalg_processes._protocols import IndefiniteError

Operator = Callable[[Array], Array]
_SETTLED = 0.01  # a step's change in the log determinant


def _dots(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->j", a, b))


def conjugate_gradients(
    product: Operator, inverse: Operator, b: Array, aims: Array, steps: int
) -> Array:
    """x with each column's residual as short as its aim, or as it is after so many steps.

    SciPy's `cg` takes one column, and a product with eight costs only twice as much.
    """
    # In units of each column's length, so that no square underflows or overflows.
    units = np.ldexp(1.0, np.frexp(linalg.column_norms(b))[1])
    x, residual, direction = np.zeros(b.shape), b / units, np.zeros(b.shape)
    before, aims = np.ones(b.shape[1]), aims / units
    for step in range(steps):
        open_ = np.flatnonzero(linalg.column_norms(residual) > aims)
        if not len(open_):
            break
        hooks.notify(hooks.Progress(stage="solving", fraction=step / steps))
        slope = inverse(residual[:, open_])
        size = _dots(residual[:, open_], slope)
        direction[:, open_] = heading = slope + size / before[open_] * direction[:, open_]
        image, before[open_] = product(heading), size
        if not ((curvature := _dots(heading, image)) > 0).all():
            raise IndefiniteError
        x[:, open_] += size / curvature * heading
        residual[:, open_] -= size / curvature * image
    return np.asarray(x * units)


def logdet_near_identity(
    operator: Operator, signs: Array, images: Array, steps: int
) -> tuple[Array, float]:
    """An estimate of log det B from each column of random signs, and their common bias.

    `images` is B times the signs.

    B has ones on its diagonal, so log B - (B - I) has the same trace as log B. It is of second
    order in B - I, and so its probes z^T (log B - B + I) z vary far less.
    """
    n, count = signs.shape
    basis, previous = signs / math.sqrt(n), np.zeros(signs.shape)
    diagonal, beside = np.zeros((2, steps + 1, count))
    values, changes = np.zeros(count), [math.inf]
    for step in range(1, steps + 1):
        image = (
            images / math.sqrt(n) if step == 1 else operator(basis) - beside[step - 1] * previous
        )
        diagonal[step - 1] = _dots(image, basis)
        image -= diagonal[step - 1] * basis
        beside[step] = linalg.column_norms(image)
        before, values = values, n * _quadratures(diagonal[:step], beside[1:step])
        changes.append(abs(float((values - before).mean())))
        # The second step sees all of the squared norm of B - I. If that is small, so is the rest.
        if step > 1 and changes[-1] <= max(_SETTLED, (step > 2) * scatter_of(values) / 50):
            break
        if not beside[step].all():  # the quadrature is exact
            return values, 0.0
        previous, basis = basis, image / beside[step]
    # What is still to come, if the changes go on shrinking as they did last.
    ratio = changes[-1] / (changes[-2] or 1) if len(changes) > 3 else 0
    return values, changes[-1] / max(1 - ratio, 1 / steps)


def scatter_of(values: Array) -> float:
    """The wider half of a 99% interval for their mean.

    They have one sign and a long tail, so the interval is Student's for the mean's logarithm.
    """
    factor, size = scipy.special.stdtrit(len(values) - 1, 0.995), float(np.abs(values).mean())
    half = float(factor * values.std(ddof=1)) / math.sqrt(len(values))
    return size * math.expm1(half / size) if size else 0.0


def _quadratures(diagonal: Array, beside: Array) -> Array:
    values = []
    for own, others in zip(diagonal.T, beside.T, strict=True):
        nodes, vectors = scipy.linalg.eigh_tridiagonal(own, others, lapack_driver="stev")
        if not nodes[0] > 0:
            raise IndefiniteError
        values.append(vectors[0] ** 2 @ (np.log(nodes) - nodes + 1))
    return np.array(values)
