"""The two-cube matrix at n = 16,000, in memory, against peers that are told the rank.

The speed-up is over the fastest peer that meets the tolerance. Each also runs with neither power
steps nor oversampling, which misses it; the speed-up over those is shown too.
"""

import time

import fbpca
import librla
import numpy as np
import scipy.linalg.interpolative
from sklearn.utils.extmath import randomized_svd

import sublinalg as sla

from harness import Targets, timed_in_turns, true_error, two_cubes

N, TOL = 16_000, 1e-8


def interpolative(dense, rank):
    u, s, v = scipy.linalg.interpolative.svd(dense, rank, rng=np.random.default_rng(0))
    return u, s, v.T


def peers(dense, rank, extra):
    rng = np.random.default_rng(0)
    return {
        f"scikit-learn, no power steps, oversampling {extra}": lambda: randomized_svd(
            dense, rank, n_iter=0, n_oversamples=extra, random_state=0
        ),
        f"fbpca, no power steps, oversampling {extra}": lambda: fbpca.pca(
            dense, rank, raw=True, n_iter=0, l=rank + extra
        ),
        f"librla, no power steps, oversampling {extra}": lambda: librla.svd_sketch(
            dense, rank, extra_samples=extra, rng=rng
        ),
    }


def main():
    targets = Targets(f"n = {N:,} in memory, tol {TOL}", ["scikit-learn", "fbpca", "librla"])
    dense = np.ascontiguousarray(two_cubes(N).to_dense())
    ours = {
        "sublinalg, sampled": lambda: sla.approximate(dense, tol=TOL, check="sampled", rng=0).svd(),
        "sublinalg, default": lambda: sla.approximate(dense, tol=TOL, rng=0).svd(),
    }
    rank = sla.approximate(dense, tol=TOL, rng=0).rank
    fast = peers(dense, rank, 0) | peers(dense, rank, 16)
    slow = {
        "scikit-learn, default": lambda: randomized_svd(dense, rank, random_state=0),
        "scipy.linalg.interpolative": lambda: interpolative(dense, rank),
    }
    seconds = timed_in_turns(ours | fast, rounds=7)
    errors = {}
    for name, run in (ours | fast | slow).items():
        start = time.perf_counter()
        factors = run()
        seconds.setdefault(name, time.perf_counter() - start)
        errors[name] = true_error(dense, *factors)
        print(f"{name:<48}{seconds[name]:7.3f} s  rank {len(factors[1])}  error {errors[name]:.2e}")

    fastest = min(seconds[name] for name in fast | slow if errors[name] <= TOL)
    of_all = min(seconds[name] for name in fast | slow)
    for name, wanted in zip(ours, (12, 6), strict=True):
        print(f"{name}: {of_all / seconds[name]:.1f} times the fastest of all")
        targets.at_least(f"{name}: speed-up", fastest / seconds[name], wanted)
        targets.at_most(f"{name}: true error", errors[name], TOL)
    targets.finish()


if __name__ == "__main__":
    main()
