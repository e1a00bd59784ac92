"""`multipole` and fused kernel products, against ferreus-bbfmm, FMM3D and SciPy.

The error is the true one, for eight sets of random signs in 2000 rows. A peer takes its cheapest
setting that reaches 1e-6, and its time to build a tree is not counted where it has one of its own.
"""

import ferreus_bbfmm as ferreus
import fmm3dpy
import numpy as np
from scipy.spatial.distance import cdist

from sublinalg_kernels import kernel_matrix
from sublinalg_multipole import multipole

from files import peak_bytes
from harness import in_fresh_process, main, once, timed, timed_in_turns

TOL = 1e-6
KERNELS = {"coulomb": 1.0, "exponential": 1 / 3}  # the length scales that ferreus has


def cloud(shape, n):
    rng = np.random.default_rng(0)
    if shape != "sphere":
        return rng.random((n, 3 if shape == "cube" else 2))
    normal = rng.standard_normal((n, 3))
    return normal / np.linalg.norm(normal, axis=1)[:, None]


class Truth:
    def __init__(self, K):
        rng, n = np.random.default_rng(1), K.shape[0]
        self.rows, self.charges = rng.choice(n, 2000, replace=False), rng.choice([-1.0, 1], (n, 8))
        self.exact = K.part(self.rows) @ self.charges

    def error(self, product):
        found = product(self.charges)[self.rows]
        return np.linalg.norm(found - self.exact) / np.linalg.norm(self.exact)


def by_ferreus(x, kernel, order, leaf):
    kinds = ferreus.FmmKernelType
    kind = ferreus.KernelParams(kinds.Laplacian if kernel == "coulomb" else kinds.ExponentialRbf)
    settings = ferreus.FmmParams(leaf, ferreus.M2LCompressionType.ACA, 10.0**-order, 1024)
    tree = ferreus.FmmTree(x, order, kind, True, params=settings)

    def product(q):
        tree.set_weights(q)
        return tree.evaluate(q, x).reshape(q.shape)

    return product


def by_fmm3d(x, eps):
    def product(q):
        found = fmm3dpy.lfmm3d(eps=eps, sources=x.T, charges=q.T.squeeze(), pg=1, nd=q.shape[1])
        return 4 * np.pi * found.pot.T.reshape(q.shape)

    return product


def peers(x, kernel, truth):
    order = next(k for k in range(6, 12) if truth.error(by_ferreus(x, kernel, k, 256)) <= TOL)
    found = {
        f"ferreus, order {order}, leaf {n}": by_ferreus(x, kernel, order, n)
        for n in (128, 256, 512)
    }
    if kernel == "coulomb":
        eps = next(eps for eps in (1e-3, 1e-4, 1e-5, 1e-6) if truth.error(by_fmm3d(x, eps)) <= TOL)
        found[f"FMM3D, eps {eps:g}"] = by_fmm3d(x, eps)
    return found


def race(targets, shape, kernel):
    x, label = cloud(shape, 100_000), f"{shape}, {kernel}"
    K = kernel_matrix(x, kernel=kernel, length_scale=KERNELS[kernel])
    truth = Truth(K)
    q, rivals = truth.charges[:, :1].copy(), peers(x, kernel, truth)
    seconds = {
        name: once(lambda product=product: product(q))[0] for name, product in rivals.items()
    }
    name, (setup, M) = min(seconds, key=seconds.get), timed(lambda: multipole(K, rng=0), 1)
    turns = timed_in_turns({"ours": lambda: M @ q, name: lambda: rivals[name](q)}, rounds=2)
    print(f"\n{label}: set-up {setup:.2f} s, product {turns['ours']:.3f} s")
    print("  once each:", ", ".join(f"{name} {time:.2f} s" for name, time in seconds.items()))
    targets.at_most(f"{label}, error", truth.error(M.matmat), TOL)
    targets.faster(f"{label}, product", turns["ours"], name, turns[name], 2)
    targets.at_most(f"{label}, set-up in the peer's products", setup / turns[name], 2.5)


def cube(targets):
    race(targets, "cube", "coulomb")


def others(targets):
    race(targets, "cube", "exponential")
    for kernel in KERNELS:
        race(targets, "sphere", kernel)


def measure(n):
    multipole(kernel_matrix(cloud("cube", 20_000), kernel="coulomb"))  # compiles
    K = kernel_matrix(cloud("cube", n), kernel="coulomb")
    setup, M = once(lambda: multipole(K, rng=0))
    product, peak = timed(lambda: M @ np.ones(n), 3)[0], peak_bytes()
    return setup, product, peak, Truth(K).error(M.matmat)


def million(targets):
    small, large = (in_fresh_process(measure, n) for n in (100_000, 1_000_000))
    print("\n1,000,000 points: set-up {:.1f} s, product {:.2f} s".format(*large))
    targets.at_most("1,000,000 points, error", large[3], TOL)
    targets.at_most("ten times the points, set-up", large[0] / small[0], 13)
    targets.at_most("ten times the points, product", large[1] / small[1], 13)
    targets.at_most("1,000,000 points, peak memory in GB", large[2] / 1e9, 6)


def function(targets):
    K = kernel_matrix(cloud("plane", 100_000), kernel=lambda r: 1 / np.sqrt(1 + 100 * r**2))
    setup, M = once(lambda: multipole(K, rng=0))
    product = timed(lambda: M @ np.ones(100_000))[0]
    print(f"\na NumPy function: set-up {setup:.1f} s, product {product:.2f} s")
    targets.at_most("a NumPy function, error", Truth(K).error(M.matmat), TOL)
    targets.at_most(
        "a NumPy function, share of the entries read", M.report.entries_read / 1e10, 0.05
    )


def direct(targets):
    """The peer is what one would write with SciPy: tiles of distances that stay in cache."""
    x, q = cloud("cube", 20_000), np.random.default_rng(1).standard_normal(20_000)
    profiles = {
        "coulomb": (lambda r: np.divide(1, r, out=r, where=r > 0), 6),
        "gaussian": (lambda r: np.exp(-0.5 * r**2), 3),
        "matern32": (lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r), 3),
    }
    for kernel, (profile, wanted) in profiles.items():
        ours, found = timed(lambda kernel=kernel: kernel_matrix(x, kernel=kernel) @ q)
        tiles = (profile(cdist(x[row : row + 4], x)) @ q for row in range(0, len(x), 4))
        theirs, exact = once(lambda tiles=tiles: np.concatenate(list(tiles)))
        print(f"\ndirect product, {kernel}: {ours:.3f} s; SciPy {theirs:.2f} s")
        error = np.linalg.norm(found - exact) / np.linalg.norm(exact)
        targets.at_most(f"direct product, {kernel}, difference", error, 1e-14)
        targets.at_least(f"direct product, {kernel}, times faster", theirs / ours, wanted)


def sphere(targets):
    """The single-layer equation, with each row made exact for a constant density."""
    n = 50_000
    z, around = 1 - (2 * np.arange(n) + 1) / n, np.pi * (1 + 5**0.5) * np.arange(n)
    x = np.column_stack([np.sqrt(1 - z**2) * np.cos(around), np.sqrt(1 - z**2) * np.sin(around), z])
    own = 1 - kernel_matrix(x, kernel="coulomb", variance=1 / n) @ np.ones(n)
    K = kernel_matrix(x, kernel="coulomb", variance=1 / n, nugget=own)
    b = x[:, 0] * (5 * z**2 - 1)  # a harmonic of degree 3, and so of eigenvalue 1 / 7
    setup, M = once(lambda: multipole(K, rng=0))
    seconds, density = once(lambda: M.solve(b))
    discrete = density + M.solve(b - K @ density, 1e-3)
    ours, least = (
        np.linalg.norm(one - 7 * b) / np.linalg.norm(7 * b) for one in (density, discrete)
    )
    print(f"\nsphere: set-up {setup:.1f} s, solve {seconds:.1f} s, error {ours:.2e} of {least:.2e}")
    targets.at_most("sphere, error over the discretization's", ours / least, 1.1)


if __name__ == "__main__":
    main(
        "Multipole",
        [cube, others, million, function, direct, sphere],
        ["llvmlite", "ferreus-bbfmm", "fmm3dpy"],
    )
