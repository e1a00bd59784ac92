"""How often a check passes a result whose true error is just above `tol`.

Each run has a true error of 1 to 1.3 times `tol`, most of them near 1. The same results are also
checked at 1.2 times their error, to count the false alarms. Nothing is timed.
"""

import collections
import itertools
import warnings

import attrs
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import sublinalg as sla

from harness import main

SHAPE, RANK = (400, 300), 2
RUNS = {"full": 10_000, "sampled": 1000, "variance-test": 1000}
MOST_FALSE_PASSES = 1e-3  # under the full check
FORMS = {"array": np.asarray, "sparse": scipy.sparse.csr_array, "operator": aslinearoperator}
TAILS = {
    "one value": [0.1],
    "three values": [0.1, 0.08, 0.06],
    "falling": 0.1 * 0.8 ** np.arange(60),
    "flat": np.full(290, 0.01),
    "one above a flat rest": [0.1, *np.full(289, 0.006)],
}


@attrs.frozen
class Noisy:
    """Keeps `spare` further terms for the check, as the defaults do, and is no projection."""

    spare: int

    def approximate(self, matrix, goal, rng):
        left = np.linalg.qr(matrix @ rng.standard_normal((SHAPE[1], RANK + self.spare)))[0]
        right = matrix.rmatmat(left).T
        right += 1e-3 * rng.standard_normal(right.shape)
        return sla.LowRank(left, right).truncate(rank=RANK)


def close_calls(targets):
    warnings.simplefilter("ignore", sla.AccuracyWarning)
    rng, counts = np.random.default_rng(0), collections.defaultdict(collections.Counter)
    u, v = (np.linalg.qr(rng.standard_normal((size, 292)))[0] for size in SHAPE)
    matrices = [(u[:, : 2 + len(t)] * [1, 0.5, *t]) @ v[:, : 2 + len(t)].T for t in TAILS.values()]
    for check, runs in RUNS.items():
        forms = FORMS if check == "full" else {"array": np.asarray}
        sources = [(name, dense, form(dense)) for dense in matrices for name, form in forms.items()]
        cases = itertools.cycle(itertools.product(sources, (Noisy(0), Noisy(1), Noisy(8))))
        for seed, ((name, dense, source), algorithm) in zip(range(runs), cases, strict=False):
            given = {"rank": RANK, "algorithm": algorithm, "rng": seed}
            result = sla.approximate(source, check=None, **given)
            error = np.linalg.norm(dense - result.to_dense()) / np.linalg.norm(dense)
            own, tol = counts[check, name], error / 1.3 ** (1e-3 + rng.random() ** 2)
            own["runs"] += 1
            own["passed"] += sla.approximate(source, tol=tol, check=check, **given).report.converged
            if seed % 7 == 0:
                report = sla.approximate(
                    source, tol=min(1.2 * error, 0.99), check=check, **given
                ).report
                own.update(sound=1, alarms=not report.converged)
    print(f"{'check':<15}{'matrix':<10}{'false passes':>18}{'false alarms':>16}")
    for (check, name), own in counts.items():
        passes, alarms = f"{own['passed']} of {own['runs']}", f"{own['alarms']} of {own['sound']}"
        print(f"{check:<15}{name:<10}{passes:>18}{alarms:>16}")
    passed = sum(counts["full", name]["passed"] for name in FORMS)
    targets.at_most("share of false passes, full check", passed / RUNS["full"], MOST_FALSE_PASSES)


if __name__ == "__main__":
    main("Errors just above and below the tolerance", [close_calls])
