"""`lstsq` and `regress` on ordinary data, against Ridge, LSMR and NumPy.

Our time includes the check. Accuracy is judged against Householder QR where that can be run, and
otherwise by the peer's residual, with sums in extended precision.
"""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import lsmr
from sklearn.linear_model import Ridge

import sublinalg as sla
from sublinalg_regression import regress

import datasets
from files import peak_bytes
from harness import in_fresh_process, main, once, timed_in_turns


def backward_errors(a, b, solutions):
    """Karlson and Walden's estimate for each solution's worst column, for a well conditioned A."""
    squares, vectors = scipy.linalg.eigh(a.T @ a)
    x = np.hstack(solutions)
    gradient, residuals = np.zeros(x.shape, np.longdouble), 0
    for start in range(0, len(a), 2000):
        rows = a[start : start + 2000].astype(np.longdouble)
        residual = np.tile(b[start : start + 2000], len(solutions)) - rows.dot(x)
        gradient += residual.T.dot(rows).T
        residuals += (residual**2).sum(axis=0).astype(float)
    damping = np.sqrt(np.outer(squares, (x**2).sum(axis=0)) + residuals)
    errors = np.linalg.norm(vectors.T @ gradient.astype(float) / damping, axis=0)
    return errors.reshape(len(solutions), -1).max(axis=1) / np.sqrt(squares[-1])


def householder(a, b):
    work = int(scipy.linalg.lapack.dgels_lwork(*a.shape, b.shape[1])[0])
    return scipy.linalg.lapack.dgels(a, b, lwork=work)[1][: a.shape[1]]


def race(targets, label, ours, name, peer, wanted, rounds=5):
    seconds = timed_in_turns({"sublinalg": ours, name: peer}, rounds)
    targets.faster(label, seconds["sublinalg"], name, seconds[name], wanted)


def race_ridge(targets, label, a, count):
    rng = np.random.default_rng(1)
    b = a @ rng.standard_normal((a.shape[1], count)) + rng.standard_normal((len(a), count))
    model = Ridge(1e-12, solver="cholesky", copy_X=False, fit_intercept=False)
    race(targets, label, lambda: sla.lstsq(a, b, rng=0), "Ridge", lambda: model.fit(a, b), 1.2)
    solutions = [sla.lstsq(a, b, rng=0).x, householder(a, b), model.coef_.reshape(count, -1).T]
    ours, qr, theirs = backward_errors(a, b, solutions)
    print(f"  backward error {ours:.1e}; QR {qr:.1e}; Ridge {theirs:.1e}")
    targets.at_most(f"{label}, backward error over QR's", ours / qr, 10)


def images(targets):
    for count in (1, 10):
        race_ridge(targets, f"images, {count} right-hand sides", datasets.images(), count)


def gaussian(targets):
    for shape in ((2_000_000, 50), (500_000, 120), (200_000, 500), (20_000, 2000)):
        a = np.random.default_rng(0).standard_normal(shape)
        race_ridge(targets, "Gaussian {:,} x {:,}".format(*shape), a, 1)


def indicators(*factors):
    m, blocks = len(factors[0]), []
    for factor in factors:
        codes = np.unique(factor, return_inverse=True)[1].astype(np.int32)
        blocks.append(scipy.sparse.csr_array((np.ones(m), codes, np.arange(m + 1, dtype=np.int32))))
    return scipy.sparse.hstack(blocks, format="csr")


def race_lsmr(targets, label, a, b, ridge=0.0):
    def ours():
        return sla.lstsq(a, b, ridge=ridge, rng=0).x

    def peer():
        return lsmr(a, b, damp=ridge**0.5, atol=1e-12, btol=1e-12, conlim=0, maxiter=10**5)[0]

    def residual(x):
        x = x.astype(np.longdouble)
        return np.sqrt(np.sum((b - a.astype(np.longdouble) @ x) ** 2) + ridge * np.sum(x**2))

    race(targets, label, ours, "lsmr", peer, 2, rounds=3)
    x, theirs = ours(), peer()
    print(f"  the solutions differ by {np.linalg.norm(x - theirs) / np.linalg.norm(x):.1e}")
    above = float(residual(x) / residual(theirs) - 1)
    targets.at_most(f"{label}, residual over lsmr's - 1", above, np.finfo(float).eps)


def factors(targets):
    rng = np.random.default_rng(0)
    for name, power in (("equally common", 0), ("with Zipf's frequencies", -1)):
        shares = [np.arange(1.0, count + 1) ** power for count in (4000, 300)]
        a = indicators(*(rng.choice(len(p), 10**6, p=p / p.sum()) for p in shares))
        b = a @ rng.standard_normal(a.shape[1]) + rng.standard_normal(10**6)
        race_lsmr(targets, f"1,000,000 rows on 4,000 and 300 levels, {name}", a, b)


def flights(targets):
    table = datasets.flights().dropna(subset=["arr_delay", "tailnum"])
    a = indicators(table["tailnum"].to_numpy(str), table["dest"].to_numpy(str))
    race_lsmr(targets, "flights on aircraft and destination", a, table["arr_delay"].to_numpy(float))


def text(targets):
    a, rng = datasets.text(), np.random.default_rng(0)
    b = a @ rng.standard_normal(a.shape[1]) + rng.standard_normal(a.shape[0])
    race_lsmr(targets, "text, ridge 1", a, b, 1.0)


def wide(targets):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((500, 100_000)), rng.standard_normal(500)
    runs = (lambda: sla.lstsq(a, b).x), (lambda: np.linalg.lstsq(a, b)[0])
    race(targets, "500 x 100,000", runs[0], "NumPy", runs[1], 1, rounds=2)
    ours, theirs = (np.linalg.norm(a.astype(np.longdouble).dot(run()) - b) for run in runs)
    targets.at_most("500 x 100,000, residual over NumPy's", float(ours / theirs), 1)


def fit_folder(folder):
    time, model = once(lambda: regress(folder, target="y"))
    return time, peak_bytes(), model.coef, model.intercept, model.report.bytes_read


def parquet(targets):
    """100 columns, with the answer from the normal equations, which suit such columns."""
    rng, gram = np.random.default_rng(0), 0
    with tempfile.TemporaryDirectory() as name:
        for part in range(50):
            x = rng.standard_normal((100_000, 99))
            table = np.column_stack([x, 3 + x @ np.arange(99) + rng.standard_normal(len(x))])
            columns = {f"x{j}": table[:, j] for j in range(99)} | {"y": table[:, -1]}
            pq.write_table(
                pa.table(columns), Path(name, f"{part:02}.parquet"), use_dictionary=False
            )
            whole = np.column_stack([np.ones(len(x)), table])
            gram = gram + whole.T @ whole
        size = sum(path.stat().st_size for path in Path(name).iterdir())
        time, peak, coef, intercept, read = in_fresh_process(fit_folder, name)
    print(f"\nParquet folder, {size / 1e9:.1f} GB: {time:.1f} s, read {read / size:.1f} times")
    exact = scipy.linalg.solve(gram[:-1, :-1], gram[:-1, -1], assume_a="pos")
    error = np.linalg.norm(np.append(intercept, coef) - exact) / np.linalg.norm(exact)
    targets.at_most("Parquet folder, error of the coefficients", error, 1e-12)
    targets.at_most("Parquet folder, peak memory in GB", peak / 1e9, 1)


if __name__ == "__main__":
    main(
        "Regression",
        [images, gaussian, factors, flights, text, wide, parquet],
        ["numba", "scikit-learn"],
    )
