"""`KernelRidge` and `KernelPCA` on images."""

import resource

import numpy as np
import scipy.linalg
import sklearn.decomposition
import sklearn.kernel_ridge
from sklearn.metrics.pairwise import rbf_kernel

from sublinalg_sklearn import KernelPCA, KernelRidge

from datasets import _installed
from harness import in_fresh_process, main, once

KERNEL, ALPHA = {"kernel": "rbf", "gamma": 0.01}, 0.1


def labelled(name, count):
    def read(kind, offset):
        path = f"/usr/share/datasets/fashion-mnist/{name}-{kind}-ubyte.gz"
        return np.frombuffer(_installed(path, "dataset-fashion-mnist"), np.uint8, offset=offset)

    pixels = read("images-idx3", 16).reshape(-1, 784)[:count]
    return pixels / 255, np.eye(10)[read("labels-idx1", 8)[:count]]


def ridge(targets):
    (X, y), (new, _) = labelled("train", 15_000), labelled("t10k", 2000)
    ours, model = once(lambda: KernelRidge(ALPHA, **KERNEL).fit(X, y))
    theirs, peer = once(lambda: sklearn.kernel_ridge.KernelRidge(ALPHA, **KERNEL).fit(X, y))
    print(f"KernelRidge: {ours:.1f} s, {model.report_}; scikit-learn {theirs:.1f} s")
    gap = np.abs(model.predict(new) - peer.predict(new)).max()
    targets.at_most("  largest difference of a prediction", gap, 1e-3)
    targets.faster("KernelRidge", ours, "scikit-learn", theirs, 3)


def fit_all():
    X, y = labelled("train", 60_000)
    seconds, model = once(lambda: KernelRidge(ALPHA, memory="3GB", **KERNEL).fit(X, y))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    rows = np.random.default_rng(0).choice(len(X), 1000, replace=False)
    fitted = rbf_kernel(X[rows], X, gamma=KERNEL["gamma"]) @ model.dual_coef_
    residual = np.linalg.norm(y[rows] - fitted - ALPHA * model.dual_coef_[rows])
    new, truth = labelled("t10k", 10_000)
    right = np.mean(model.predict(new).argmax(axis=1) == truth.argmax(axis=1))
    print(f"KernelRidge, 60,000: {seconds:.0f} s, {model.report_}; {right:.1%} classified right")
    return peak, residual / np.linalg.norm(y[rows])


def large(targets):
    peak, residual = in_fresh_process(fit_all)
    targets.at_most("  peak memory of the process, GB", peak, 4)
    targets.at_most("  residual in 1,000 rows, by scikit-learn's kernel", residual, 1e-4)


def pca(targets):
    X, _ = labelled("train", 15_000)

    def peer(data, **options):
        model = sklearn.decomposition.KernelPCA(20, random_state=0, **KERNEL, **options)
        return once(lambda: model.fit_transform(data))

    def error(scores):
        rotation = scipy.linalg.orthogonal_procrustes(scores, truth)[0]
        return np.linalg.norm(scores @ rotation - truth) / np.linalg.norm(truth)

    ours, scores = once(lambda: KernelPCA(20, random_state=0, **KERNEL).fit_transform(X))
    seconds, truth = peer(X, eigen_solver="arpack")
    single, times = X.astype(np.float32), [seconds]
    print(f"KernelPCA: {ours:.1f} s; scikit-learn's arpack to full precision {seconds:.1f} s")
    for data, options in [
        (X, {"eigen_solver": "arpack", "tol": 1e-4}),
        (single, {"eigen_solver": "arpack", "tol": 1e-4}),
        (single, {"eigen_solver": "randomized"}),
    ]:
        seconds, theirs = peer(data, **options)
        print(f"  {data.dtype}, {options}: {seconds:.1f} s, error {error(theirs):.1e}")
        times += [seconds] if error(theirs) <= 1e-4 else []
    targets.at_most("  error of our scores", error(scores), 1e-4)
    targets.at_least("  times faster than the best that is within 1e-4", min(times) / ours, 2)


if __name__ == "__main__":
    main("Kernel methods", [ridge, pca, large], ["scikit-learn"])
