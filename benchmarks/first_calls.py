"""What a first call costs: in a new environment, in a later process, and when it is repeated.

A new environment has none of numba's compiled loops yet. The first call of a process includes the
imports of sublinalg and of the task, but not those of NumPy and SciPy, which every peer needs too.
"""

import json
import os
import subprocess
import sys
import tempfile

from harness import main

START = """
import json, sys, time
import numpy as np, scipy.linalg, scipy.sparse
n, rng = int(sys.argv[1]), np.random.default_rng(0)
x = rng.random((n, 2))
y = np.sin(6 * x[:, 0]) + 0.1 * rng.standard_normal(n)
X = rng.standard_normal((n, 20 + n // 100)) / np.arange(1, 21 + n // 100)
levels = rng.integers(n // 20, size=(n, 2))
"""
END = """
times = []
for _ in range(2):
    start = time.perf_counter()
    import sublinalg as sla
    {}
    times.append(time.perf_counter() - start)
print(json.dumps([*times, [name for name in ("numba", "llvmlite") if name in sys.modules]]))
"""
KERNELS = "from sublinalg_kernels import kernel_matrix as K; "
REGRESSION = "from sublinalg_regression import regress; "
CALLS = {
    "approximate": "sla.approximate(X, rank=5)",
    "approximate, a kernel": KERNELS + "sla.approximate(K(x), tol=1e-6)",
    "cur": "sla.cur(X, rank=5)",
    "pca": "from sublinalg_pca import pca; pca(X, rank=5)",
    "eigh": KERNELS + "from sublinalg_eigen import eigh; eigh(K(x), rank=5)",
    "lstsq": "sla.lstsq(X, y)",
    "lstsq, sparse": "sla.lstsq(scipy.sparse.csr_array(X * (X > 0.1)), y, ridge=1)",
    "regress": REGRESSION + "regress(X, y)",
    "regress, absorbed": REGRESSION + "regress(x, y, absorb=levels)",
    "krige, a line": "from sublinalg_processes import krige; krige(x[:, 0], y)",
    "krige, a plane": "from sublinalg_processes import krige; krige(x[:5000], y[:5000])",
    "hierarchical": KERNELS + "sla.hierarchical(K(x[:, 0], nugget=0.01)).solve(y)",
    "multipole": KERNELS + "from sublinalg_multipole import multipole; multipole(K(x)) @ y",
    "RBFInterpolator": "from sublinalg_multipole import RBFInterpolator as R; R(x, y)(x)",
}


def run(call, n, cache):
    """The seconds of the first call and of the second, and the compilers that were loaded."""
    command = [sys.executable, "-c", START + END.format(call), str(n)]
    settings = os.environ | {"NUMBA_CACHE_DIR": cache}
    return json.loads(subprocess.check_output(command, env=settings))


def table(n):
    print(f"\n{f'n = {n:,}':<26}{'new':>8}{'later':>8}{'repeated':>10}")
    loaded = []
    for task, call in CALLS.items():
        with tempfile.TemporaryDirectory() as cache:
            new, again, compilers = run(call, n, cache)
            later = run(call, n, cache)[0] if "numba" in compilers else new
        print(f"{task:<26}{new:8.2f}{later:8.2f}{again:10.3f}", *compilers[:1], flush=True)
        loaded += compilers[:1]
    return loaded


def small(targets):
    loaded = table(500)
    targets.at_most("tasks that load numba", loaded.count("numba"), 0)
    targets.at_most("tasks that compile a kernel's formula", loaded.count("llvmlite"), 0)


def large(targets):
    table(50_000)


if __name__ == "__main__":
    main("First calls, in seconds", [small, large], ["numba", "llvmlite"])
