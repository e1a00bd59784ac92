"""The result of `lstsq`."""

from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from sublinalg._base.labels import Names, labels_from_json, labels_to_json, names
from sublinalg._base.types import Array, numeric_array, unformed
from sublinalg._runs.report import SolutionReport
from sublinalg.results._result import Result


@attrs.frozen(eq=False, repr=False)
class Solution(Result):
    """A least-squares solution `x`, with a column for each of b's, and its report."""

    kind: ClassVar[str] = "solution"
    report_type = SolutionReport

    x: Array
    report: SolutionReport
    shape: tuple[int, int]
    """The shape of A."""
    labels: Names = None
    """The label of each row of `x`, if the columns of A had labels or some were left out."""

    def summary(self) -> dict[str, Any]:
        """A complex entry of x is a pair."""
        x = np.stack([self.x.real, self.x.imag], axis=-1) if np.iscomplexobj(self.x) else self.x
        found = {"shape": list(self.shape), "dtype": str(self.x.dtype), "rank": self.report.rank}
        return found | {"x": x.tolist(), "labels": names(self.labels)}

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        header, arrays = Result.to_saved(attrs.evolve(self, labels=None))
        return header | {"labels": labels_to_json(self.labels)}, arrays

    @classmethod
    def from_saved(
        cls, header: Mapping[str, Any], arrays: Mapping[str, Array], report: SolutionReport
    ) -> Result:
        m, d = map(int, header["shape"])
        checked = {"shape": (m, d), "labels": labels_from_json(header.get("labels"), d)}
        numeric_array(arrays["x"], "x")
        return super().from_saved({**header, **checked}, arrays, report)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if dtype is not None and np.dtype(dtype) == object:
            return unformed(self, dtype)
        return np.array(self.x, dtype, copy=copy)

    def __repr__(self) -> str:
        report = self.report
        seen = "unchecked"
        if report.residual_norm is not None:
            seen = f"residual {report.residual_norm:.6g} ({report.check})"
        return f"<Solution {self.x.shape}, rank {report.rank}, {self.x.dtype}, {seen}>"
