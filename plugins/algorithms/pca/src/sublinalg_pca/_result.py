"""`PrincipalComponents`, the result of `pca`."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Unpack

import attrs
import numpy as np

from sublinalg import InputError, Matrix, Report, options, storage
from sublinalg.protocols import Array
from sublinalg.results import Result, label_text
from sublinalg.tasks import TableOptions
from sublinalg_columns import data_frame
from sublinalg_pca._gaps import spread
from sublinalg_pca._labels import packed, unpacked
from sublinalg_pca._projection import scores_of

_STRONGEST = 4  # columns of a component; as many as fit on a line
_ARRAYS = "components", "scores", "explained_variance", "mean", "scale"
_LABELS = "row_labels", "col_labels"


def _count() -> Any:
    return attrs.field(default=0, validator=options.integer(0))


@attrs.frozen(kw_only=True, repr=False, getstate_setstate=False)
class ComponentsReport(Report):
    """`error` is relative to the centred matrix. Its square is the share that is not explained."""

    missing_rows: int = _count()
    """The rows that were left out for being wholly missing."""
    missing_columns: int = _count()
    constant_columns: int = _count()
    moment_error: float | None = None
    """If the means and the total variance are estimates, about their relative error."""


@storage.keep_old_fields()
@attrs.frozen(kw_only=True, eq=False, repr=False)
class PrincipalComponents(Result):
    """`A` is near `scores @ components * scale + mean`. For m rows, n columns and k components.

    If A had more than two dimensions, the shape of one sample stands in place of n. What was wholly
    missing is NaN. On a cluster, a factor that exceeds the memory budget is a lazy array.
    """

    kind: ClassVar[str] = "pca"
    report_type = ComponentsReport
    tables: ClassVar[Mapping[str, str]] = {
        "scores": "each row's coordinates",
        "loadings": "each column's weight in the components",
    }

    components: Array
    """k x n, with orthonormal rows. In each, the entry of largest modulus is positive."""
    scores: Array
    """m x k."""
    explained_variance: Array
    """The variance of each column of `scores`, with m - 1 in the denominator."""
    total_variance: float = attrs.field(converter=float)
    mean: Array
    """What was subtracted from each column."""
    scale: Array
    """What each was then divided by."""
    row_labels: Array | None = None
    col_labels: Array | None = None
    report: ComponentsReport
    _indicators: tuple[int, ...] = ()

    def __attrs_post_init__(self) -> None:
        count, sample = self.explained_variance.shape, self.mean.shape
        shapes = self.components.shape, self.scores.shape[1:], self.scale.shape
        if len(count) != 1 or not sample or shapes != ((*count, *sample), count, sample):
            raise ValueError("its arrays do not suit each other")
        kinds = (getattr(self, name).dtype.kind for name in _ARRAYS)
        if not set(kinds) <= set("fc") or np.iscomplexobj(self.explained_variance):
            raise ValueError("its arrays do not hold numbers")
        for labels, size in zip((self.row_labels, self.col_labels), self.shape, strict=True):
            if labels is not None and labels.shape != (size,):
                raise ValueError(f"it does not have {size} labels")

    @property
    def explained_variance_ratio(self) -> Array:
        """Each component's share of `total_variance`."""
        return self.explained_variance / (self.total_variance or 1)

    @property
    def rank(self) -> int:
        return len(self.explained_variance)

    @property
    def shape(self) -> tuple[int, int]:
        """That of the data, as a matrix."""
        return len(self.scores), self.mean.size

    def transform(self, X: object, **reading: Unpack[TableOptions]) -> Array:
        """The scores of further samples, in one pass. `reading` has the options of `as_matrix`.

        Labelled columns and categories are matched by their labels, and others are ignored.
        """
        mean, scale = self.mean.reshape(-1), self.scale.reshape(-1)
        components = np.asarray(self.components).reshape(self.rank, -1)
        return scores_of(X, components, mean, scale, self.col_labels, self._indicators, reading)

    def inverse_transform(self, scores: Any) -> Array:
        """The samples that have these scores, in a dense array."""
        scores = np.ma.filled(np.asanyarray(scores), np.nan)
        if scores.ndim != 2 or scores.shape[1] != self.rank or scores.dtype.kind not in "biufc":
            raise InputError(
                f"The scores have shape {scores.shape}. Give rows of {self.rank} numbers."
            )
        samples = np.tensordot(scores, np.asarray(self.components), 1)
        samples *= self.scale
        samples += self.mean
        return samples

    def table(self, name: str) -> dict[str, Array]:
        """The "scores" or "loadings" by columns: the labels or indices, and then PC1 and so on."""
        if name not in self.tables:
            raise InputError(f"There is no table {name!r}. {options.suggest(name, self.tables)}")
        if name == "scores":
            key, labels, values = "row", self.row_labels, np.asarray(self.scores).T
        else:
            key, labels = "column", self.col_labels
            values = np.asarray(self.components).reshape(self.rank, -1)
        labels = np.arange(values.shape[1]) if labels is None else labels
        return {key: labels} | {f"PC{k}": column for k, column in enumerate(values, 1)}

    def frame(self, name: str) -> Any:
        """The "scores" or "loadings" as a pandas data frame, with the labels as its index."""
        return data_frame(self.table(name))

    def summary(self) -> dict[str, Any]:
        """`strongest` has, for each component, pairs of a column and its weight."""
        return {
            "shape": list(self.shape),
            "dtype": str(self.scores.dtype),
            "rank": self.rank,
            "explained_variance": self.explained_variance.tolist(),
            "explained_variance_ratio": self.explained_variance_ratio.tolist(),
            "strongest": list(map(self._strongest, self.components)),
        }

    def printed(self) -> list[list[str]]:
        """The rows of the table that the command prints."""
        shares, rows = self.explained_variance_ratio, []
        figures = zip(self.explained_variance, shares, np.cumsum(shares), strict=True)
        for k, (variance, share, total) in enumerate(figures):
            strongest = self._strongest(self.components[k])
            named = ", ".join(f"{name} {weight:+.2f}" for name, weight in strongest)
            rows.append([f"PC{k + 1}", f"{variance:.5g}", f"{share:.1%}", f"{total:.1%}", named])
        return [["", ">variance", ">share", ">in all", "strongest columns"], *rows]

    def charts(self) -> list[dict[str, Any]]:
        """The scree plot and the first two scores."""
        shares = 100 * self.explained_variance_ratio
        scree = {
            "title": "Explained variance",
            "detail": f"{shares.sum():.1f}% in all",
            "x": np.arange(1, self.rank + 1),
            "bars": {"each": shares},
            "lines": {"cumulative": np.cumsum(shares)},
            "xlabel": "component",
            "ylabel": "share of the variance, %",
        }
        names = [f"PC{k} ({share:.1f}%)" for k, share in enumerate(shares[:2], 1)]
        scores = list(np.asarray(self.scores[:, :2]).real.T)
        if self.rank == 1:
            names, scores = ["row", *names], [np.arange(len(self.scores)), *scores]
        points = {
            "title": "Scores",
            "detail": f"{len(self.scores) - self.report.missing_rows:,} rows",
            "x": scores[0],
            "points": {"": scores[1]},
            "labels": self.row_labels,
            "xlabel": names[0],
            "ylabel": names[1],
        }
        return [scree, points]

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        for name in _LABELS:
            arrays |= packed(name, getattr(self, name))
        return {"total_variance": self.total_variance, "indicators": self._indicators}, arrays

    @classmethod
    def from_saved(
        cls, header: Mapping[str, Any], arrays: Mapping[str, Array], report: Any
    ) -> "PrincipalComponents":
        fields: dict[str, Any] = {name: arrays[name] for name in _ARRAYS}
        fields |= {name: unpacked(name, arrays) for name in _LABELS}
        fields["indicators"] = tuple(map(int, header.get("indicators", ())))
        return cls(**fields, total_variance=header["total_variance"], report=report)

    def __repr__(self) -> str:
        (m, n), share = self.shape, self.explained_variance_ratio.sum()
        return f"<PrincipalComponents {m} x {n}, rank {self.rank}, {share:.1%} of the variance>"

    def _strongest(self, component: Any) -> list[list[Any]]:
        """A complex weight is given by its modulus."""
        weights = np.asarray(component).reshape(-1)
        sizes = np.nan_to_num(np.abs(weights))
        top = np.argpartition(-sizes, min(_STRONGEST, len(sizes) - 1))[:_STRONGEST]
        top = top[np.lexsort((top, -sizes[top]))]
        shown = sizes if weights.dtype.kind == "c" else weights
        return [[self._name(col), float(shown[col])] for col in top if sizes[col] > 0]

    def _name(self, col: int) -> str:
        if self.col_labels is not None:
            return label_text(self.col_labels[col])
        place = tuple(map(int, np.unravel_index(col, self.mean.shape)))
        return str(place if len(place) > 1 else col)


def in_layout_of(matrix: Matrix, **fields: Any) -> PrincipalComponents:
    """The result with the matrix's labels, and with each sample in the shape that it came in."""
    reading, rows, cols = matrix.reading, matrix.row_labels, matrix.col_labels
    rows = reading.kept_rows if rows is None else rows
    kept, shape = reading.kept_columns, reading.shape and reading.shape[1:]
    if shape and kept is not None and (np.diff(kept) > 0).all():
        present = np.isin(np.arange(math.prod(shape)), kept)
        fields |= {key: spread(fields[key], present, -1) for key in ("components", "mean", "scale")}
        cols = None
    elif cols is None:
        cols = kept
    if shape and fields["mean"].size == math.prod(shape) and (kept is None or cols is None):
        fields["components"] = fields["components"].reshape(-1, *shape)
        fields |= {key: fields[key].reshape(shape) for key in ("mean", "scale")}
    if reading.indicators is not None:
        fields["indicators"] = tuple(reading.indicators.tolist())
    return PrincipalComponents(**fields, row_labels=rows, col_labels=cols)
