"""Matrices whose entries are the cost.

A series is an image's 28 row sums and 28 column sums, and the distance is time warping.
"""

import time
import warnings

import numba
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from dtaidistance import dtw

import sublinalg as sla
from sublinalg_eigen import eigh
from sublinalg_pairwise import pairwise, sweep
from sublinalg_pca import pca, principal_coordinates

from datasets import _installed
from harness import main, once

LANES = 128


def series(name, count):
    path = f"/usr/share/datasets/fashion-mnist/{name}-images-idx3-ubyte.gz"
    pixels = np.frombuffer(_installed(path, "dataset-fashion-mnist"), np.uint8, offset=16)
    images = pixels.reshape(-1, 28, 28)[:count] / 255
    return np.hstack([images.sum(axis=2), images.sum(axis=1)])


@numba.njit(fastmath=True)
def warp(one, others, out):
    """Squared distances to the columns of `others`, side by side in vector lanes."""
    length, lanes = others.shape
    above, row = np.full((2, length + 1, lanes), 1e30, np.float32)
    above[0] = 0
    for i in range(length):
        row[0], value = 1e30, one[i]
        for j in range(length):
            corner, up, left, new, other = above[j], above[j + 1], row[j], row[j + 1], others[j]
            for k in range(lanes):
                step = value - other[k]
                new[k] = step * step + min(min(corner[k], up[k]), left[k])
        above, row = row, above
    out[:] = above[length]


def all_squares(items):
    """The truth, which dtaidistance would take an hour for at 20,000."""
    n, single = len(items), items.astype(np.float32)
    squares = np.empty((n, n), np.float32)
    for start in range(0, n, LANES):
        some = slice(start, start + LANES)
        others = np.ascontiguousarray(single[some].T)
        for i in range(start, n):
            warp(single[i], others, squares[i, some])
        squares[some, start:] = squares[start:, some].T.copy()
    for i, j in np.random.default_rng(0).integers(n, size=(200, 2)):
        assert np.isclose(squares[i, j], dtw.distance_fast(items[i], items[j]) ** 2, rtol=1e-4)
    return squares


def exact_scores(squares):
    def centred(x):
        image = (squares @ (x - x.mean()).astype(np.float32)).astype(float)
        return (image.mean() - image) / 2

    operator = scipy.sparse.linalg.LinearOperator(squares.shape, centred, dtype=float)
    values, vectors = scipy.sparse.linalg.eigsh(operator, 3, which="LA", tol=1e-6)
    return vectors * np.sqrt(values)


def procrustes(scores, truth):
    rotation = scipy.linalg.orthogonal_procrustes(scores, truth)[0]
    return np.linalg.norm(scores @ rotation - truth) / np.linalg.norm(truth)


def landmark_scaling(squares, count, rng):
    """De Silva and Tenenbaum's."""
    chosen = rng.permutation(len(squares))[:count]
    corner = squares[np.ix_(chosen, chosen)].astype(float)
    centring = np.eye(count) - 1 / count
    values, vectors = scipy.linalg.eigh(-centring @ corner @ centring / 2)
    scores = (corner.mean(axis=0) - squares[:, chosen]) @ (vectors[:, -3:] / values[-3:] ** 0.5) / 2
    return scores - scores.mean(axis=0)


def shares(targets):
    squares = all_squares(series("t10k", 2000))
    table, n = np.sqrt(squares).astype(float), len(squares)
    pairs, values = n * (n - 1) // 2, scipy.linalg.svdvals(table)
    calls = np.zeros((n, n), np.int8)

    def distance(i, j):
        calls[i, j] += 1
        return table[i, j]

    tasks = {
        "approximate(rank=10)": lambda D: sla.approximate(D, rank=10, rng=0),
        "approximate(tol=0.1)": lambda D: sla.approximate(D, tol=0.1, rng=0),
        "cur(tol=0.1)": lambda D: sla.cur(D, tol=0.1, rng=0),
        "eigh(rank=5)": lambda D: eigh(D, rank=5, rng=0),
        "pca(rank=3)": lambda D: pca(D, rank=3, rng=0),
        "lstsq(tol=0.1), 20 columns": lambda D: sla.lstsq(
            D.part(cols=slice(20)), table[:, 20], tol=0.1, rng=0
        ),
        "principal_coordinates(rank=3)": lambda D: principal_coordinates(D, rank=3, rng=0),
    }
    for name, task in tasks.items():
        calls[...] = 0
        found = task(D := pairwise(range(n), distance, diagonal=0))
        print(f"{name}: {D.evaluations / pairs:.1%} of the pairs, {found.report}")
        if name.startswith("approximate(rank"):
            print(f"  true error of the values: {abs(found.svd()[1] / values[:10] - 1).max():.2g}")
        targets.at_most("  calls repeated", np.count_nonzero(calls > 1), 0)
        swapped = np.count_nonzero(calls * calls.T) // 2
        targets.at_most("  pairs swapped, as the spot check of symmetry", swapped, 6)

    truth, errors, ratios, landmarks = exact_scores(squares), [], [], []
    for seed in range(9):
        D = pairwise(range(n), lambda i, j: table[i, j], diagonal=0, budget=0.2)
        found = principal_coordinates(D, rank=3, rng=seed)
        errors.append(procrustes(found.scores, truth))
        ratios.append(found.report.error / errors[-1])
        peer = landmark_scaling(squares, len(found.landmarks), np.random.default_rng(seed))
        landmarks.append(procrustes(peer, truth))
    print(f"landmark scaling from as many columns: {np.median(landmarks):.3g}")
    targets.at_most("3 coordinates, budget=0.2: median error", np.median(errors), 0.04)
    targets.at_most("  reported over true error, most", max(ratios), 2)
    targets.at_least("  and least", min(ratios), 0.5)


def coordinates(targets):
    """Landmark scaling takes as many columns as bring its median error down to ours."""
    items = series("t10k", 2000)
    squares, n = all_squares(items), len(items)
    truth, table = exact_scores(squares), np.sqrt(squares).astype(float)

    def ours(D, seed):
        return principal_coordinates(D, rank=3, rng=seed).scores

    def median_error(run):
        return np.median([procrustes(run(seed), truth) for seed in range(5)])

    def looked_up():
        return pairwise(range(n), lambda i, j: table[i, j], diagonal=0)

    def by_landmarks(count):
        return median_error(lambda s: landmark_scaling(squares, count, np.random.default_rng(s)))

    def peer(count):
        """Its cost is that of the distinct pairs that its columns hold."""
        pairs = ((i, j) for i in range(count) for j in range(i + 1, n))
        return [dtw.distance_fast(items[i], items[j]) for i, j in pairs]

    error = median_error(lambda seed: ours(looked_up(), seed))
    count = next(count for count in range(50, n + 1, 50) if by_landmarks(count) <= error)
    D = pairwise(items, dtw.distance_fast, diagonal=0)
    seconds, theirs = once(lambda: ours(D, 0))[0], once(lambda: peer(count))[0]
    print(f"error {error:.2g}: {D.evaluations:,} calls; landmark scaling needs {count} columns")
    targets.faster("3 coordinates of 2,000 series", seconds, "landmark scaling", theirs, 1)


def twenty_thousand(targets):
    items = series("train", 20_000)
    D = pairwise(items, dtw.distance_fast, diagonal=0)
    seconds, found = once(lambda: principal_coordinates(D, rank=3, rng=0))
    print(f"20,000 series: {seconds:.0f} s, {len(found.landmarks)} columns, {found.report}")
    share = D.evaluations / (len(items) * (len(items) - 1) / 2)
    targets.at_most("  share of the pairs", share, 0.03)
    error = procrustes(found.scores, exact_scores(all_squares(items)))
    targets.at_most("  true error", error, 0.05)


def heat(side):
    """-div(a grad u) = 1 on a square that is cold at its edge; log a has two parameters."""
    step = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(side, side - 1)) * side
    ones = scipy.sparse.eye_array(side - 1)
    gradient = scipy.sparse.vstack([scipy.sparse.kron(step, ones), scipy.sparse.kron(ones, step)])
    nodes, faces = np.arange(1, side) / side, (np.arange(side) + 0.5) / side
    grids = (np.meshgrid(*axes, indexing="ij") for axes in ((faces, nodes), (nodes, faces)))
    x, y = np.hstack([np.reshape(grid, (2, -1)) for grid in grids])

    def solve(p):
        a = np.exp(p[0] * np.cos(np.pi * x) + p[1] * np.sin(np.pi * x) * np.cos(np.pi * y))
        stiffness = gradient.T @ scipy.sparse.diags_array(a) @ gradient
        return scipy.sparse.linalg.spsolve(stiffness.tocsc(), np.ones((side - 1) ** 2))

    return solve


def pde(targets):
    parameters, fine, runs = np.random.default_rng(0).uniform(-1, 1, (1000, 2)), heat(64), []
    S = sweep(lambda p: runs.append(p) or fine(p), parameters, coarse=heat(16))
    found = sla.approximate(S, tol=1e-4, rng=0)
    truth = np.column_stack([fine(p) for p in parameters])
    print(f"PDE on meshes of 64 and 16: rank {found.rank}, {found.report}")
    targets.at_most("  share of the fine runs", len(runs) / len(parameters), 0.03)
    error = np.linalg.norm(found.to_dense() - truth) / np.linalg.norm(truth)
    targets.at_most("  true error", error, 1e-4)


def overhead(targets):
    points, inside = np.random.default_rng(0).random((400, 5)), []

    def slow(a, b):
        start = time.perf_counter()
        value = float(np.abs(a - b).sum())
        while time.perf_counter() < start + 1e-3:
            pass
        return value

    def watched(a, b):
        seconds, value = once(lambda: slow(a, b))
        inside.append(seconds)
        return value

    def run(function, workers):
        D = pairwise(points, function, diagonal=0, budget=20_000, workers=workers)
        return once(lambda: principal_coordinates(D, rank=3, tol=1e-3, rng=0))[0]

    with warnings.catch_warnings(action="ignore", category=sla.AccuracyWarning):
        alone, shared = run(watched, 1), run(slow, 2)  # the second includes starting the workers
    print(f"{len(inside):,} calls of 1 ms: {alone:.1f} s, and {shared:.1f} s with 2 workers")
    targets.at_most("  our time over the function's", alone / sum(inside) - 1, 0.1)
    targets.at_least("  times faster with 2 workers", alone / shared, 1.7)


if __name__ == "__main__":
    main(
        "Costly entries",
        [shares, coordinates, twenty_thousand, pde, overhead],
        ["dtaidistance", "joblib"],
    )
