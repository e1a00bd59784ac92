"""The result of `lstsq`."""

from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from sublinalg._base.labels import Names, labels_from_json, labels_to_json, names
from sublinalg._base.types import Array, numeric_array, unformed
from sublinalg._runs.report import SolutionReport
from sublinalg.results._result import Result
from sublinalg.storage import keep_old_fields


@keep_old_fields()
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
    path: dict[str, Array] | None = None
    """If the ridge was chosen, an entry for each that was tried: its "ridge", "residual_norm",
    "solution_norm" (with the penalty), "degrees_of_freedom" and cross-validation "score". For a
    list of ridges also "x". The one that was chosen is `report.ridge`."""

    def summary(self) -> dict[str, Any]:
        """A complex entry of x is a pair."""
        x = np.stack([self.x.real, self.x.imag], axis=-1) if np.iscomplexobj(self.x) else self.x
        found = {"shape": list(self.shape), "dtype": str(self.x.dtype), "rank": self.report.rank}
        return found | {"x": x.tolist(), "labels": names(self.labels)}

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        header, arrays = Result.to_saved(attrs.evolve(self, labels=None, path=None))
        arrays |= {f"path_{key}": values for key, values in (self.path or {}).items()}
        return header | {"labels": labels_to_json(self.labels)}, arrays

    @classmethod
    def from_saved(
        cls, header: Mapping[str, Any], arrays: Mapping[str, Array], report: SolutionReport
    ) -> Result:
        m, d = map(int, header["shape"])
        checked: dict[str, Any] = {
            "shape": (m, d),
            "labels": labels_from_json(header.get("labels"), d),
        }
        numeric_array(arrays["x"], "x")
        path = {key[5:]: numeric_array(arrays[key], key) for key in arrays if key[:5] == "path_"}
        checked["path"] = path or None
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
