"""A step of Kalman's filter and of its smoother, for sums of Matern kernels on a line.

For s <= t the kernel is h^T Phi(t - s) c. A term with k states and the rate a has the block
Phi(t) = exp(z (N - I)) for z = a t, where N shifts each state to the one before it. h is 1 at each
term's first state. See Hartikainen and Sarkka (2010), and Durbin and Koopman (2012).
"""

import math
from typing import Any

import attrs
import numpy as np
import scipy.linalg

from sublinalg.protocols import Array


@attrs.frozen(kw_only=True)
class _Step:
    """Its inputs start with each term's z, and then each one's exp(-z)."""

    sizes: tuple[int, ...]
    """The states of each term."""
    targets: int

    @property
    def heads(self) -> Array:
        return np.concatenate([np.eye(size)[0] for size in self.sizes])

    def _transition(self, inputs: Array) -> tuple[Array, Array]:
        """Phi, and the other inputs."""
        steps, decays, rest = np.split(inputs, [len(self.sizes), 2 * len(self.sizes)])
        blocks: list[Any] = []
        for size, z, decay in zip(self.sizes, steps, decays, strict=True):
            terms = np.cumprod([decay, *[z] * (size - 1)])
            blocks.append(
                sum(np.eye(size, k=k) / math.factorial(k) * terms[k] for k in range(size))
            )
        return scipy.linalg.block_diag(*blocks), rest


def _symmetric(square: Array) -> Array:
    """From the upper triangle, so that the lower is never computed."""
    return np.where(np.tri(len(square), dtype=bool), square.T, square)


@attrs.frozen(kw_only=True)
class Filter(_Step):
    """The factorization K = L D L^T, with the innovations e = L^-1 y.

    Its further inputs are the noise and each column of y. It puts out the pivot of D, the point's
    covariance v with the state given the points before, and e.

    Its state has the `moments`, and then a block for the value and for each derivative. A block has
    c and the white noise, which stay; the explained covariance of the states; and their means.
    """

    stretches: tuple[tuple[int, ...], ...] = ()
    """For each parameter, its derivative of the logarithm of each term's rate."""

    def start(self, constants: Array) -> Array:
        d, count = sum(self.sizes), len(self.stretches)
        blocks = np.pad(constants, ((0, 0), (0, (d + self.targets) * d)))
        return np.append(np.zeros((count + 1) * count), blocks)

    def moments(self, state: Array) -> Array:
        """The gradient of the log likelihood, and under it the information."""
        count = len(self.stretches)
        return state[: (count + 1) * count].reshape(count + 1, count)

    def __call__(self, state: Array, inputs: Array) -> tuple[Any, Any]:
        h, d, moments = self.heads, sum(self.sizes), self.moments(state).copy()
        phi, (noise, *y) = self._transition(inputs)
        blocks = state[moments.size :].reshape(len(moments), -1).copy()
        loads, white = blocks[:, :d], blocks[:, d]
        known = blocks[:, d + 1 :].reshape(len(blocks), -1, d) @ phi.T
        squares, means = np.array([_symmetric(phi @ one) for one in known[:, :d]]), known[:, d:]
        for j, stretch in enumerate(self.stretches, 1):
            parts = zip(self.sizes, stretch, inputs, strict=False)
            slope = scipy.linalg.block_diag(
                *((np.eye(k, k=1) - np.eye(k)) * s * z for k, s, z in parts)
            )
            change = slope @ squares[0]  # since dPhi = slope Phi
            squares[j] += _symmetric(change + change.T)
            means[j] += means[0] @ slope.T
        v, e = loads - squares @ h, 0 - means @ h
        pivots = v @ h + white
        pivots[0], e[0] = pivots[0] + noise, e[0] + y
        inverse = 1 / pivots[0]
        w, gain, ratios = np.hstack([v, e]), v[0] * inverse, pivots[1:] * inverse
        known = np.concatenate([squares, means], axis=1) + w[:, :, None] * gain
        known[1:] += w[0, :, None] * (v[1:] * inverse - np.outer(ratios, gain))[:, None]
        blocks[:, d + 1 :] = [np.append(_symmetric(one[:d]), one[d:]) for one in known]
        moments[0] += ratios * 0.5 * (e[0] @ e[0] * inverse - len(y)) - e[1:] @ e[0] * inverse
        moments[1:] += _symmetric(
            np.outer(ratios, ratios) * (len(y) / 2) + e[1:] @ e[1:].T * inverse
        )
        return np.append(moments, blocks), [pivots[0], *w[0]]


@attrs.frozen(kw_only=True)
class Smoother(_Step):
    """What the later points tell of each. Its further inputs are the filter's outputs.

    Its state has a vector r for each column of y, and it puts out v^T r. Without any column, it has
    the covariance N of such an r, and puts out v^T N v.
    """

    def start(self) -> Array:
        d = sum(self.sizes)
        return np.zeros((self.targets or d) * d)

    def __call__(self, state: Array, inputs: Array) -> tuple[Any, Any]:
        h, (phi, (pivot, *rest)) = self.heads, self._transition(inputs)
        (v, e), inverse = np.split(np.array(rest), [len(h)]), 1 / pivot
        state = state.reshape(-1, len(h))
        told = state @ v
        if self.targets:
            return ((state + np.outer((e - told) * inverse, h)) @ phi).ravel(), told
        spread = told @ v
        change = np.outer(h, h * (1 + spread * inverse) - told) - np.outer(told, h)
        return _symmetric(phi.T @ (state + change * inverse) @ phi).ravel(), [spread]
