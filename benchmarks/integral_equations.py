"""Forces and boundary kernels."""

import fmm3dpy
import numpy as np
import scipy.sparse
import scipy.special

import sublinalg as sla
from sublinalg_kernels import kernel_matrix
from sublinalg_multipole import multipole

from boundaries import graded_square, star
from harness import main, once, timed_in_turns


def relative_error(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


def plummer(n, rng):
    directions = rng.standard_normal((n, 3))
    radii = (rng.random(n) ** (-2 / 3) - 1) ** -0.5
    return directions * (radii / np.linalg.norm(directions, axis=1))[:, None]


def forces(targets):
    """Equal masses. The truth is by NumPy, at 2,000 points."""
    rng, n = np.random.default_rng(0), 100_000
    x, masses, rows = plummer(n, rng), np.full(n, 1 / n), rng.choice(n, 2000, replace=False)
    values, gradients = np.empty(len(rows)), np.empty((len(rows), 3))
    for k, row in enumerate(rows):
        offsets = np.delete(x[row] - x, row, axis=0)
        inverse = 1 / np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
        values[k], gradients[k] = inverse.sum() / n, -(inverse**3) @ offsets / n

    def errors(found):
        return relative_error(found[0][rows], values), relative_error(found[1][rows], gradients)

    def by_fmm3d(eps):
        found = fmm3dpy.lfmm3d(eps=eps, sources=x.T, charges=masses, pg=2)
        return 4 * np.pi * found.pot, 4 * np.pi * found.grad.T

    eps = next(eps for eps in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7) if max(errors(by_fmm3d(eps))) <= 1e-6)
    setup, M = once(lambda: multipole(kernel_matrix(x, kernel="coulomb"), tol=1e-6, rng=0))
    first, found = once(lambda: M.evaluate(masses, gradient=True))
    runs = {"ours": lambda: M.evaluate(masses, gradient=True), "peer": lambda: by_fmm3d(eps)}
    seconds = timed_in_turns(runs, rounds=1)
    print(f"Plummer: set-up {setup:.1f} s, evaluation {first:.2f} s, then {seconds['ours']:.2f} s")
    print(f"  FMM3D with eps={eps:g}: {seconds['peer']:.2f} s")
    for name, error in zip(("potential", "forces"), errors(found), strict=True):
        targets.at_most(f"  error of the {name}", error, 1e-6)
    targets.at_least("  one evaluation, times faster", seconds["peer"] / seconds["ours"], 2)
    others = plummer(n, rng)
    print(f"  at as many new targets: {once(lambda: M.evaluate(masses, others, True))[0]:.1f} s")


def corners(targets):
    x, normals, weights = graded_square(30)
    K = kernel_matrix(x, kernel="log", normals=normals, weights=weights, variance=0.5 / np.pi)
    offsets = x[:, None] - x
    squares = np.einsum("ijk,ijk->ij", offsets, offsets) + np.eye(len(x))
    dense = -np.einsum("ijk,jk->ij", offsets, normals) / squares * weights / (2 * np.pi)
    probes = np.random.default_rng(0).standard_normal((len(x), 32))
    exact, errors = dense @ probes, []
    for seed in range(100):
        M = multipole(K, tol=1e-10, rng=seed)
        errors.append(relative_error(M @ probes, exact) if M.report.converged else np.inf)
    print(f"graded square, {len(x):,} points: median error {np.median(errors):.1e}")
    targets.at_most("  the largest error in 100 seeds", max(errors), 1e-10)


def helmholtz(targets):
    """The combined field of sound-soft scattering, on a curve that is 90 wavelengths long."""
    (x, normals, weights), k, tol = star(20_000), 60.0, 1e-9
    half = scipy.sparse.eye_array(len(x)) / 2

    def compiled():
        how = {"kernel": "hankel", "length_scale": 1 / k, "weights": weights}
        layers = kernel_matrix(x, normals=normals, **how) - 1j * k * kernel_matrix(x, **how)
        return half + 0.25j * layers

    def by_scipy(h0, h1):
        def block(rows, cols):
            dx, dy = (x[rows, None, axis] - x[cols, axis] for axis in (0, 1))
            r = np.sqrt(dx * dx + dy * dy)
            r[(is_own := r == 0)] = 1
            cosine, z = (dx * normals[cols, 0] + dy * normals[cols, 1]) / r, k * r
            entries = (h1(z) * cosine - 1j * h0(z)) * (0.25j * k * weights[cols])
            entries[is_own] = 0.5
            return entries

        return sla.Matrix.from_function(block, half.shape, dtype=complex, points=x)

    special = scipy.special
    matrices = {
        "compiled": compiled(),
        "hankel1": by_scipy(lambda z: special.hankel1(0, z), lambda z: special.hankel1(1, z)),
        "j0 and y0": by_scipy(
            lambda z: special.j0(z) + 1j * special.y0(z),
            lambda z: special.j1(z) + 1j * special.y1(z),
        ),
    }
    rows, q = np.arange(0, len(x), 100), np.random.default_rng(0).standard_normal((len(x), 8))
    exact = matrices["hankel1"].part(rows) @ q
    for task in (multipole, sla.hierarchical):
        seconds = {}
        for name, A in matrices.items():
            seconds[name], M = once(lambda A=A, task=task: task(A, tol=tol, rng=0))
            print(f"{task.__name__}, {name}: {seconds[name]:.1f} s, {M.report}")
            targets.at_most("  error", relative_error((M @ q)[rows], exact), tol)
        for name in list(matrices)[1:]:
            targets.at_least(
                f"  times faster than by {name}", seconds[name] / seconds["compiled"], 3
            )


if __name__ == "__main__":
    main("Integral equations", [forces, corners, helmholtz], ["llvmlite", "fmm3dpy"])
