"""Kalman's filter and smoother, for sums of Matern kernels on a line.

For s <= t the kernel is h^T Phi(t - s) c. A term with k states and the rate a has the block
Phi(t) = exp(a t (N - I)), where N shifts each state to the one before it, and h is 1 at its first
state. The `heads` h come as a tuple, so that each number of states has its own unrolled loops.
See Hartikainen and Sarkka (2010), and Durbin and Koopman (2012) for the smoother.
"""

import math

import numba
import numpy as np

from sublinalg import storage
from sublinalg.protocols import Array

_compile = storage.caching(numba.njit, nogil=True, error_model="numpy", fastmath={"contract"})
_FORGOTTEN = 200.0  # a rate times a step, after which nothing is left, and nothing yet underflows
Heads = tuple[float, ...]


@_compile
def _transition(heads: Heads, rates: Array, step: float, phi: Array) -> None:
    """Row a of `phi` gets Phi[a, a : a + 3]."""
    decay = 1.0
    for a in range(len(heads) - 1, -1, -1):
        z = min(rates[a] * step, _FORGOTTEN)
        if a + 1 == len(heads) or heads[a + 1]:
            decay = math.exp(-z)
            phi[a, 1] = phi[a, 2] = 0.0
        else:
            phi[a, 1], phi[a, 2] = z * decay, z * phi[a + 1, 1] / 2
        phi[a, 0] = decay


@_compile
def forward(
    heads: Heads,
    rates: Array,
    loads: Array,
    times: Array,
    noise: Array,
    y: Array,
    by_rates: Array,
    by_noise: Array,
    found: Array,
    pivots: Array,
    state: Array,
    moments: Array,
) -> None:
    """The factorization K = L D L^T, with the innovations e = L^-1 y.

    `found` gets each point's covariance v with the state, given the points before, and then its e.
    `loads` has c, and then its derivative by each parameter. `by_rates` has those of the rates'
    logarithms. `moments` gets the information, with the gradient as a last row.

    `state` starts at zero. It has the explained covariance of the states, with their mean for each
    column of y as further rows; and so for each derivative.
    """
    d, rows, count = len(heads), state.shape[1], len(loads)
    phi, w, pivot = np.empty((d, 3)), np.empty((count, rows)), np.empty(count)
    for i in range(len(times)):
        step = times[i] - times[max(i - 1, 0)]
        _transition(heads, rates, step, phi)
        for j in range(count):
            for r in range(rows):
                for a in range(d):
                    total = 0.0
                    for b in range(a, min(a + 3, d)):
                        total += phi[a, b - a] * state[j, r, b]
                    state[j, r, a] = total
            for a in range(d):
                for r in range(d):
                    total = 0.0
                    for b in range(a, min(a + 3, d)):
                        total += phi[a, b - a] * state[j, b, r]
                    state[j, a, r] = total
            for a in range(d if j else 0):
                if z := by_rates[j - 1, a] * min(rates[a] * step, _FORGOTTEN):
                    for r in range(rows):
                        change = -z * state[0, r, a]
                        if a + 1 < d and not heads[a + 1]:
                            change += z * state[0, r, a + 1]
                        state[j, r, a] += change
                        if r < d:
                            state[j, a, r] += change
            for r in range(rows):
                total = loads[j, r] if r < d else 0.0 if j else y[i, r - d]
                for a in range(d):
                    total -= heads[a] * state[j, r, a]
                w[j, r] = total
            total = by_noise[j - 1] if j else noise[i]
            for a in range(d):
                total += heads[a] * w[j, a]
            pivot[j] = total
        pivots[i], inverse = pivot[0], 1 / pivot[0]
        for r in range(rows):
            found[i, r] = w[0, r]
            for a in range(d):
                state[0, r, a] += w[0, r] * w[0, a] * inverse
        for j in range(1, count):
            ratio = pivot[j] * inverse
            for r in range(rows):
                for a in range(d):
                    change = w[j, r] * w[0, a] + w[0, r] * (w[j, a] - w[0, a] * ratio)
                    state[j, r, a] += change * inverse
            for r in range(d, rows):
                moments[count - 1, j - 1] += (
                    w[0, r] * (w[0, r] * ratio / 2 - w[j, r]) * inverse - ratio / 2
                )
                for k in range(1, j + 1):
                    moments[j - 1, k - 1] += (ratio * pivot[k] / 2 + w[j, r] * w[k, r]) * inverse


@_compile
def backward(
    heads: Heads, rates: Array, times: Array, found: Array, pivots: Array, state: Array, out: Array
) -> None:
    """What the later points tell of each. Column k of `out` gets v^T r for column k of y.

    `state` starts at zero, and has a row r for each column of y. With a further row for each state
    it also has the covariance N of r, and a last column of `out` gets v^T N v.
    """
    d, rows = len(heads), len(state)
    targets = found.shape[1] - d
    phi, w = np.empty((d, 3)), np.empty(rows)
    for i in range(len(times) - 1, -1, -1):
        inverse = 1 / pivots[i]
        for r in range(rows):
            total = 0.0
            for a in range(d):
                total += state[r, a] * found[i, a]
            w[r] = total
        for r in range(targets):
            out[i, r] = w[r]
            for a in range(d):
                state[r, a] += heads[a] * (found[i, d + r] - w[r]) * inverse
        _transition(heads, rates, times[i] - times[max(i - 1, 0)], phi)
        if rows > targets:
            spread = 0.0
            for a in range(d):
                spread += found[i, a] * w[targets + a]
            out[i, targets] = spread
            for r in range(d):
                for a in range(d):
                    change = heads[r] * (heads[a] * (1 + spread * inverse) - w[targets + a])
                    state[targets + r, a] += (change - heads[a] * w[targets + r]) * inverse
            for a in range(d - 1, -1, -1):
                for r in range(d):
                    total = 0.0
                    for b in range(max(a - 2, 0), a + 1):
                        total += phi[b, a - b] * state[targets + b, r]
                    state[targets + a, r] = total
        for r in range(rows):
            for a in range(d - 1, -1, -1):
                total = 0.0
                for b in range(max(a - 2, 0), a + 1):
                    total += phi[b, a - b] * state[r, b]
                state[r, a] = total
