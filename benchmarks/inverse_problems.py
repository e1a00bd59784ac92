"""`lstsq` with a ridge on ill-posed equations, against filter factors by hand and against Ridge."""

import numpy as np
from sklearn.linear_model import Ridge

import sublinalg as sla

from harness import main, once, timed_in_turns

NAMES, RIDGE = ("shaw", "gravity", "foxgood"), 1e-4


def by_hand(a, b):
    u, s, vh = sla.approximate(a, rng=0).svd(copy=False)
    return vh.T @ (s / (s**2 + RIDGE) * (u.T @ b))


def stored(targets, name, n=4000):
    a = sla.registry.inputs.create(name, n=n).generate().to_dense()
    noise = 1e-3 * np.random.default_rng(0).standard_normal(n)
    b = a @ np.sin(np.pi * (np.arange(n) + 0.5) / n) + noise
    runs = {"lstsq": lambda: sla.lstsq(a, b, ridge=RIDGE, rng=0), "by hand": lambda: by_hand(a, b)}
    seconds = timed_in_turns(runs, 3, 3)
    seconds["Ridge"], peer = once(lambda: Ridge(RIDGE, fit_intercept=False).fit(a, b))
    print(f"\n{name}: " + ", ".join(f"{key} {value:.3f} s" for key, value in seconds.items()))
    targets.at_most("time over that by hand", seconds["lstsq"] / seconds["by hand"], 2)
    targets.at_least("times faster than Ridge", seconds["Ridge"] / seconds["lstsq"], 5)
    error = np.linalg.norm(runs["lstsq"]().x - peer.coef_) / np.linalg.norm(peer.coef_)
    targets.at_most("distance from Ridge's x", error, 1e-6)


def computed(targets, name, n=1_000_000):
    a = sla.registry.inputs.create(name, n=n).generate()
    b = a.block(slice(None), [n // 3, n // 2]).sum(axis=1) * n
    seconds, found = once(lambda: sla.lstsq(a, b, ridge=RIDGE, rng=0))
    report = found.report
    print(f"\n{name}, n = {n:,}: {seconds:.1f} s, rank {report.rank}, {report}")
    targets.at_most("entries read over (m + n) r", report.entries_read / (2 * n * report.rank), 5)


def arrays(targets):
    for name in NAMES:
        stored(targets, name)


def functions(targets):
    for name in NAMES:
        computed(targets, name)


if __name__ == "__main__":
    main("Inverse problems", [arrays, functions], ["scikit-learn"])
