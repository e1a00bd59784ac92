"""The two-cube matrix at n = 16,000, in memory, against peers that are told the rank.

The speed-up is over the fastest peer that meets the tolerance. Each also runs with neither power
steps nor oversampling, in case that is enough.
"""

import fbpca
import librla
import numpy as np
import scipy.linalg.interpolative
from sklearn.utils.extmath import randomized_svd

import sublinalg as sla

from harness import main, once, timed_in_turns, true_error, two_cubes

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


def fastest(dense, runs):
    """The name of the fastest of these runs that meets the tolerance. Each is tried once."""
    seconds = {}
    for name, run in runs.items():
        time, factors = once(run)
        error = true_error(dense, *factors)
        print(f"{name:<48}{time:7.3f} s  rank {len(factors[1])}  error {error:.2e}", flush=True)
        if error <= TOL:
            seconds[name] = time
    return min(seconds, key=seconds.get, default=None)


def race(targets, dense, ours, others, wanted):
    peer = fastest(dense, others)
    seconds = timed_in_turns(ours | {peer: others[peer]}, rounds=2)
    for (name, run), least in zip(ours.items(), wanted, strict=True):
        targets.faster(name, seconds[name], peer.partition(",")[0], seconds[peer], least)
        targets.at_most(f"{name}: true error", true_error(dense, *run()), TOL)


def kernel():
    dense = np.ascontiguousarray(two_cubes(N).to_dense())
    return dense, sla.approximate(dense, tol=TOL, rng=0).rank


def svd(targets):
    dense, rank = kernel()
    ours = {
        "SVD, full check": lambda: sla.approximate(dense, tol=TOL, rng=0).svd(),
        "SVD, sampled": lambda: sla.approximate(dense, tol=TOL, check="sampled", rng=0).svd(),
    }
    race(targets, dense, ours, peers(dense, rank, 0) | peers(dense, rank, 16), (8, 15))


def cur(targets):
    """The peer picks columns only, which is less work."""
    dense = kernel()[0]

    def ours():
        return sla.cur(dense, tol=TOL, rng=0).svd()

    def by_columns(rank):
        k, order, weights = librla.id_sketch(dense, rank, rng=np.random.default_rng(0))
        whole = np.empty((k, N))
        whole[:, order] = np.hstack([np.eye(k), weights])
        return dense[:, order[:k]], np.ones(k), whole

    rank = len(ours()[1])
    others = {f"librla, rank {k}": lambda k=k: by_columns(k) for k in range(rank, rank + 24, 8)}
    race(targets, dense, {"CUR": ours}, others, [1])


def defaults(targets):
    dense, rank = kernel()
    slow = {
        "scikit-learn, default": lambda: randomized_svd(dense, rank, random_state=0),
        "scipy.linalg.interpolative": lambda: interpolative(dense, rank),
    }
    fastest(dense, slow)


if __name__ == "__main__":
    packages = ["scikit-learn", "fbpca", "librla"]
    main(f"n = {N:,} in memory, tol {TOL}", [svd, cur, defaults], packages)
