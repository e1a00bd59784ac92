"""Quadratures on closed curves: points, outward normals and weights."""

import numpy as np


def _as_points(z):
    return np.column_stack([z.real, z.imag])


def graded_square(halvings):
    """The unit square, in panels of 16 Gauss points that are halved toward each corner."""
    nodes, weights = np.polynomial.legendre.leggauss(16)
    edges = np.append(0, 0.5 ** np.arange(halvings + 1, 0, -1))
    lengths = np.diff(edges)[:, None]
    s, w = (edges[:-1, None] + lengths * (nodes + 1) / 2).ravel(), (lengths * weights / 2).ravel()
    s, w = np.append(s, 1 - s[::-1]), np.append(w, w[::-1])
    z = np.concatenate([s, 1 + 1j * s, 1 - s + 1j, 1j * (1 - s)])
    return _as_points(z), _as_points(np.repeat([-1j, 1, 1j, -1], len(s))), np.tile(w, 4)


def star(n):
    """The curve of radius 1 + 0.3 cos 5t, by the trapezoidal rule."""
    t = 2 * np.pi * np.arange(n) / n
    z = (1 + 0.3 * np.cos(5 * t)) * np.exp(1j * t)
    velocity = 1j * z - 1.5 * np.sin(5 * t) * np.exp(1j * t)
    return _as_points(z), _as_points(-1j * velocity / abs(velocity)), 2 * np.pi / n * abs(velocity)
