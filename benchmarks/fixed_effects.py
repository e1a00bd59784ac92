"""`regress` with absorbed effects against pyfixest, and with a path of ridges against RidgeCV.

Each time is the whole job, from a data frame to the table of coefficients. pyfixest runs lean,
with each of its back ends, and its best counts.
"""

import functools
import multiprocessing
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from sklearn.linear_model import RidgeCV

from sublinalg_regression import regress

import datasets
from harness import main, once, timed, timed_in_turns

CAP = 20  # seconds, after which a back end is given up


def panel(rows, is_hard):
    """Persons over 10 years. In the hard one, the firms form a ring that each person stays near."""
    rng, number = np.random.default_rng(0), np.arange(rows)
    firms = round(rows / 10 / 23)
    firm = number % firms if is_hard else rng.integers(firms, size=rows)
    table = pd.DataFrame({"person": number // 10, "year": number % 10, "firm": firm})
    effects = sum(rng.standard_normal(codes.max() + 1)[codes] for _, codes in table.items())
    x = rng.standard_normal(rows) + effects / 2
    return table.assign(x=x, z=x**2, y=x + x**2 / 20 + effects + rng.standard_normal(rows))


def ours(table, target, columns, absorb, cluster):
    fit = regress(table, target=target, columns=columns, absorb=absorb, cluster=cluster, rng=0)
    return fit.frame()[["estimate", "standard_error"]].to_numpy()


def theirs(demeaner, table, target, columns, absorb, cluster):
    import pyfixest

    formula = f"{target} ~ {' + '.join(columns)} | {' + '.join(absorb)}"
    lean = {"lean": True, "copy_data": False, "store_data": False}
    with warnings.catch_warnings(action="ignore"):  # of singletons
        fit = pyfixest.feols(formula, table, {"CRV1": cluster}, demeaner=demeaner, **lean)
    return np.column_stack([fit.coef(), fit.se()])


def ends_in_time(run):
    """It is tried before this process has used a thread pool of the peer's."""
    process = multiprocessing.get_context("fork").Process(target=run)
    process.start()
    process.join(CAP)
    has_ended = process.exitcode == 0
    process.kill()
    return has_ended


def race(targets, label, *job, back_ends=("map", "within")):
    import pyfixest

    demeaners = {"map": pyfixest.MapDemeaner(), "within": pyfixest.LsmrDemeaner()}
    runs = {name: functools.partial(theirs, demeaners[name], *job) for name in back_ends}
    seconds = timed_in_turns({"sublinalg": functools.partial(ours, *job), **runs}, 2)
    print(f"\n{label}: " + ", ".join(f"{name} {time:.3f} s" for name, time in seconds.items()))
    best = min(runs, key=seconds.get)
    targets.faster(label, seconds["sublinalg"], "pyfixest", seconds[best], 2)
    targets.at_most("  relative difference", np.abs(ours(*job) / runs[best]() - 1).max(), 1e-6)


def panel_job(rows, is_hard):
    return panel(rows, is_hard), "y", ["x", "z"], ["person", "firm", "year"], "firm"


def panels(targets):
    import pyfixest

    hard = panel_job(1_000_000, True)
    is_quick = ends_in_time(functools.partial(theirs, pyfixest.MapDemeaner(), *hard))
    print("" if is_quick else f"On the hard panel, the back end map takes over {CAP} s.")
    race(targets, "easy panel", *panel_job(1_000_000, False))
    race(targets, "hard panel", *hard, back_ends=("map", "within") if is_quick else ("within",))


def growth(targets):
    for label, is_hard in (("easy", False), ("hard", True)):
        small = timed(functools.partial(ours, *panel_job(1_000_000, is_hard)), 3)[0]
        job = panel_job(10_000_000, is_hard)
        tracemalloc.start()
        ours(*job)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        large, size = once(functools.partial(ours, *job))[0], job[0].memory_usage().sum()
        print(
            f"\n{label}: {small:.3f} s, {large:.2f} s; {peak / 1e9:.2f} GB for {size / 1e9:.2f} GB"
        )
        targets.at_most("time of 10,000,000 rows over that of 1,000,000", large / small, 13)
        targets.at_most("memory that it takes, over the table's", peak / size, 3)


def flights(targets):
    table = datasets.flights().eval("day = 100 * month + day")
    table = table[["arr_delay", "dep_delay", "air_time", "tailnum", "dest", "day"]].dropna()
    job = table, "arr_delay", ["dep_delay", "air_time"], ["tailnum", "dest", "day"], "day"
    race(targets, "flights", *job)


def ridges(targets):
    """The central pixel's brightness, from the others."""
    X, grid = datasets.images(), np.logspace(-2, 4, 30)
    X, y = np.delete(X, 406, axis=1), X[:, 406].copy()
    seconds, fit = timed(lambda: regress(X, y, ridge=grid, rng=0), 3)
    other, peer = timed(lambda: RidgeCV(grid).fit(X, y), 1)
    print(f"\nimages: {seconds:.2f} s, ridge {fit.report.ridge:.4g}; RidgeCV {other:.2f} s")
    targets.at_least("images, times faster", other / seconds, 3)
    targets.at_most("  difference of the ridges", abs(fit.report.ridge - peer.alpha_), 0)
    difference = np.linalg.norm(fit.coef - peer.coef_) / np.linalg.norm(peer.coef_)
    targets.at_most("  relative difference", difference, 1e-6)


if __name__ == "__main__":
    main(
        "Fixed effects and ridges", [panels, growth, flights, ridges], ["pyfixest", "scikit-learn"]
    )
