"""`Eigenpairs`, the result of `eigh`."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from sublinalg import InputError, Report, storage
from sublinalg.protocols import Array
from sublinalg.results import Result, labels_from_json, labels_to_json


@storage.keep_old_fields()
@attrs.frozen(kw_only=True, eq=False, repr=False)
class Eigenpairs(Result):
    """`A @ vectors` is near `vectors * values`. The leading pair comes first."""

    kind: ClassVar[str] = "eigenpairs"
    tables: ClassVar[Mapping[str, str]] = {"vectors": "the eigenvectors"}

    values: Array
    """Real, with their signs. `report.value_error` is their largest relative error."""
    vectors: Array
    """Orthonormal columns. In each, the entry of largest modulus is positive."""
    residuals: Array | None = None
    """The length of `A v - value v` for each pair, unless entries were skipped. A vector is off by
    an angle of at most that over the distance to the nearest other eigenvalue."""
    report: Report
    row_labels: tuple[Any, ...] | None = None
    """Those of the matrix, if it had any."""

    def __attrs_post_init__(self) -> None:
        shapes = {self.vectors.shape[1:], self.values.shape, np.shape(self._per_pair())}
        if self.vectors.ndim != 2 or len(shapes) > 1:
            raise ValueError("its arrays do not suit each other")
        if self.vectors.dtype.kind not in "fc" or self._per_pair().dtype.kind != "f":
            raise ValueError("its arrays do not hold numbers")

    @property
    def rank(self) -> int:
        return len(self.values)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.vectors), len(self.vectors)

    def table(self, name: str) -> dict[str, Array]:
        """The "vectors" by columns: the labels or indices, and then v1 and so on."""
        if name not in self.tables:
            raise InputError(f"There is no table {name!r}. Ask for 'vectors'.")
        columns = {f"v{k}": vector for k, vector in enumerate(self.vectors.T, 1)}
        labels = self.row_labels
        rows = np.arange(len(self.vectors)) if labels is None else np.fromiter(labels, object)
        return {"row": rows, **columns}

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        header, arrays = Result.to_saved(attrs.evolve(self, row_labels=None))
        return header | {"row_labels": labels_to_json(self.row_labels)}, arrays

    @classmethod
    def from_saved(
        cls, header: Mapping[str, Any], arrays: Mapping[str, Array], report: Any
    ) -> Result:
        labels = labels_from_json(header.get("row_labels"), len(arrays["vectors"]))
        return super().from_saved({**header, "row_labels": labels}, arrays, report)

    def summary(self) -> dict[str, Any]:
        found = {"shape": list(self.shape), "dtype": str(self.vectors.dtype), "rank": self.rank}
        residuals = None if self.residuals is None else self.residuals.tolist()
        return found | {"values": self.values.tolist(), "residuals": residuals}

    def printed(self) -> Iterator[list[str]]:
        """The rows of the table that the command prints."""
        yield [">k", ">eigenvalue", ">residual"]
        for k, value in enumerate(self.values):
            residual = "-" if self.residuals is None else f"{self.residuals[k]:.1e}"
            yield [str(k + 1), f"{value:.7g}", residual]

    def charts(self) -> list[dict[str, Any]]:
        """The values, and the first vectors."""
        first = {f"vector {k}": vector.real for k, vector in enumerate(self.vectors.T[:3], 1)}
        values = {"x": np.arange(1, self.rank + 1), "bars": {"": self.values}, "xlabel": "k"}
        vectors = {"x": np.arange(len(self.vectors)), "lines": first, "xlabel": "row"}
        return [{"title": "Eigenvalues"} | values, {"title": "Eigenvectors"} | vectors]

    def __repr__(self) -> str:
        ends = f", from {self.values[0]:.6g} to {self.values[-1]:.6g}" if self.rank else ""
        return f"<Eigenpairs {self.shape[0]} x {self.shape[1]}, rank {self.rank}{ends}>"

    def _per_pair(self) -> Array:
        return np.asarray(self.values if self.residuals is None else self.residuals)
