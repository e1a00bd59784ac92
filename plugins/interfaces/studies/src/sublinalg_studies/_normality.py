"""The one experiment of the paper that runs no stack: are a multiplier's entries normal?"""

import math

import attrs
import numpy as np
import scipy.linalg
import scipy.stats

import sublinalg as sla
from sublinalg.protocols import Multiplier
from sublinalg_studies._reproduction import Row
from sublinalg_studies._summary import describe


@attrs.frozen(kw_only=True)
class Normality:
    """Draws n x n members of a family whose columns have about unit length."""

    label: str
    multiplier: Multiplier = sla.registry.multipliers.field()
    n: int
    level: float
    rank_threshold: float
    published: float

    def rows(self, trials: int) -> tuple[Row, ...]:
        passes, ranks = [], []
        for seed in range(trials):
            rng = np.random.default_rng(seed)
            drawn = self.multiplier.draw((self.n, self.n), np.dtype(float), rng)
            dense = np.zeros((self.n, self.n))
            dense[drawn.support] = drawn.to_dense()
            # Entries that share no row or column are as near to independent as any.
            sample = math.sqrt(self.n) * dense[np.arange(self.n), rng.permutation(self.n)]
            passes.append(float(scipy.stats.kstest(sample, "norm").pvalue > self.level))
            values = sla.linalg.singular_values(dense)
            ranks.append(float(np.mean(values > self.rank_threshold * values[0])))
            sla.hooks.notify(sla.hooks.Progress(stage="study", fraction=(seed + 1) / trials))
        return (
            Row(
                input=self.label,
                stack="share of tests passed",
                kind="share",
                published=self.published,
                ours=describe(passes),
                best=1 - self.level,
            ),
            Row(input=self.label, stack="rank over n", kind="share", ours=describe(ranks), best=1),
        )
