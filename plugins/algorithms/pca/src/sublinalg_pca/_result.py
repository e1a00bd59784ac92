"""`PrincipalComponents`, the result of `pca`."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Unpack

import attrs
import numpy as np

from sublinalg import InputError, Matrix, Report, options, storage
from sublinalg.protocols import Array
from sublinalg.results import Result, label_text
from sublinalg.tasks import Argument, TableOptions
from sublinalg_columns import data_frame
from sublinalg_pca import _charts
from sublinalg_pca._axes import Axes, Axis, along, as_dataset
from sublinalg_pca._beside import Colours, taken_apart
from sublinalg_pca._filling import filled
from sublinalg_pca._gaps import spread
from sublinalg_pca._labels import packed, unpacked
from sublinalg_pca._projection import Basis
from sublinalg_pca._update import Scatter, merged
from sublinalg_pca._weights import Metric, Totals

RANK = Argument(int, "The number of components.", options.integer())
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
    requested_rank: int | str | None = None  # type: ignore[assignment]
    gaps: int = _count()
    """The entries that `missing="estimate"` had to do without, in the other rows and columns."""
    gap_error: float | None = None
    """The error with which entries that were held out are predicted, over that of the means."""
    truncation: float | None = None
    """After `update`, the most by which a variance is below that of a fit to all rows."""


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
    """k x n, with orthonormal rows. In each, the entry of largest modulus is positive.

    With `column_weights` W, it is `components @ W @ components^H` that is the identity."""
    scores: Array
    """m x k. After `update`, those of the rows that it was given."""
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
    curve: Array | None = None
    """If the rank was cross-validated, the error at the held-out entries for each rank from 0."""
    _totals: Totals | None = None
    _metric: Metric | None = None
    _axes: Axes | None = None
    _colours: Colours | None = None
    _scatter: Scatter | None = None

    def __attrs_post_init__(self) -> None:
        count, sample = self.explained_variance.shape, self.mean.shape
        shapes = self.components.shape, self.scores.shape[1:], self.scale.shape
        if len(count) != 1 or not sample or shapes != ((*count, *sample), count, sample):
            raise ValueError("its arrays do not suit each other")
        kinds = (getattr(self, name).dtype.kind for name in _ARRAYS)
        if not set(kinds) <= set("fc") or np.iscomplexobj(self.explained_variance):
            raise ValueError("its arrays do not hold numbers")
        for labels, size in zip(
            (self.row_labels, self.col_labels), (len(self.scores), self.mean.size), strict=True
        ):
            if labels is not None and labels.shape != (size,):
                raise ValueError(f"it does not have {size} labels")
        if self._colours and self._colours.values.shape != (len(self.scores),):
            raise ValueError("its colours do not suit its scores")
        if self._scatter and self._scatter.held.shape[1:] != (np.isfinite(self.mean).sum(),):
            raise ValueError("its scatter matrix does not suit its components")

    @property
    def explained_variance_ratio(self) -> Array:
        """Each component's share of `total_variance`."""
        return self.explained_variance / (self.total_variance or 1)

    @property
    def rank(self) -> int:
        return len(self.explained_variance)

    @property
    def shape(self) -> tuple[int, int]:
        """That of all the data, as a matrix."""
        return self._counted.rows + self.report.missing_rows, self.mean.size

    def transform(self, X: object, **reading: Unpack[TableOptions]) -> Array:
        """The scores of further samples, in one pass. `reading` has the options of `as_matrix`.

        Labelled columns and categories are matched by their labels, and others are ignored. A row
        with gaps gets the scores that are expected from the entries that it has.
        """
        basis = self._basis()
        return basis.scores(basis.rows_of(X, reading))

    def fill(self, A: Any, **reading: Unpack[TableOptions]) -> Any:
        """A copy of `A` with the expected value in each gap, given the rest of its row.

        An array, a masked or labelled one, or a data frame comes back as that. Anything else gives
        an array of the fitted columns. What is wholly missing stays so.
        """
        return filled(A, self._basis(), reading)

    def update(
        self,
        X: object,
        *,
        weights: object = None,
        rank: int | None = None,
        **reading: Unpack[TableOptions],
    ) -> "PrincipalComponents":
        """The components of the earlier rows and these together, from three passes over these.

        What the first fit cut off is lost, so fit more components at first than you need. Later,
        little more is: `report.truncation` bounds all of it. A variance below 1e-14 of the first
        is 0.

        Args:
            X: Complete rows, whose columns are matched as by `transform`.
            weights: One for each of them.
            rank: The number of components; by default as many as now.
            **reading: The options of `as_matrix`.
        """
        basis, before = self._basis(), self._counted
        rank = RANK.read("rank", rank) or self.rank
        rows = basis.rows_of(X, reading)
        matrix, weights, _ = taken_apart(rows.matrix, {"weights": weights})
        rows, how = rows._replace(matrix=matrix), self.report.options or {}
        if weights is None and how.get("weights"):
            raise InputError("The earlier rows had weights. Give `weights` for these too.")
        if rank > (most := min(before.rows + matrix.shape[0], len(basis.mean))):
            raise InputError(f"rank={rank} is more than the data can have. Ask for at most {most}.")
        scatter = self._scatter or Scatter.of(basis, before.freedom)
        basis, scatter, totals, constant = merged(basis, scatter, before, rows, weights, rank, how)
        truncation, squares = scatter.lost / totals.freedom, basis.variances
        share = squares.sum() / basis.total if basis.total else 1.0
        report = ComponentsReport(
            task=None,
            method="update",
            check="bound",
            error=math.sqrt(max(1 - share, 0)),
            value_error=math.sqrt(1 + truncation / squares[squares > 0].min(initial=math.inf)) - 1,
            truncation=truncation,
            entries_read=self.report.entries_read + matrix.entries_read,
            missing_rows=self.shape[0] + matrix.shape[0] - totals.rows,
            missing_columns=self.report.missing_columns,
            constant_columns=constant,
            options=how or None,
        )
        shape = self.mean.shape
        return attrs.evolve(
            self,
            components=spread(basis.components, basis.is_used, -1).reshape(rank, *shape),
            scores=basis.scores(rows),
            explained_variance=squares,
            total_variance=basis.total,
            mean=spread(basis.mean, basis.is_used, -1).reshape(shape),
            scale=spread(basis.scale, basis.is_used, -1).reshape(shape),
            row_labels=matrix.row_labels,
            report=report,
            curve=None,
            totals=totals,
            axes=self._axes
            and attrs.evolve(self._axes, samples=along(self._axes.samples, 0, None)),
            colours=None,
            scatter=scatter,
        )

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
        self._require_table(name)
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

    def to_xarray(self, name: str | None = None) -> Any:
        """A `Dataset` with the axes and coordinates of the data, and an axis "component" from 1.

        It has `components`, `scores`, `mean`, `scale` and the explained variances and their ratios.
        With the `name` "scores" or "loadings", it is that one `DataArray`.
        """
        spelled = {"components": "kn", "scores": "mk", "mean": "n", "scale": "n"}
        spelled |= dict.fromkeys(("explained_variance", "explained_variance_ratio"), "k")
        sides = {key: (axes, getattr(self, key)) for key, axes in spelled.items()}
        dataset = as_dataset(self._labelled_axes(), sides)
        if name is None:
            return dataset
        self._require_table(name)
        return dataset["scores" if name == "scores" else "components"]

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
        """The scree plot; and a field's maps, or else the first two scores, as a biplot if the
        columns have names. A cross-validated rank adds its curve."""
        shares, axes = 100 * self.explained_variance_ratio, self._labelled_axes()
        panels = [_charts.scree(shares)]
        panels += [] if self.curve is None else [_charts.held_out(self.curve, self.rank)]
        components, scores = np.asarray(self.components[:3]), np.asarray(self.scores[:, :3])
        if len(axes.features) == 2 and min(axis.size for axis in axes.features) > 1:
            panels += _charts.maps(components, scores, shares, axes)
            if self._colours is None:
                return panels
        points = _charts.scatter(scores[:, :2], shares, self.row_labels, self._colours)
        if self.rank > 1 and len(axes.features) == 1 and self.col_labels is not None:
            points |= _charts.arrows(components[:2], self.explained_variance[:2], self.col_labels)
        return [*panels, points]

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        header = {"total_variance": self.total_variance, "indicators": self._indicators}
        header |= {"totals": self._totals}
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        for name in _LABELS:
            arrays |= packed(name, getattr(self, name))
        arrays |= {} if self.curve is None else {"curve": self.curve}
        arrays |= self._metric.to_saved() if self._metric else {}
        if self._axes:
            header["axes"], coordinates = self._axes.to_saved()
            arrays |= coordinates
        if self._colours:
            name, arrays["colours"], levels = self._colours
            header["colours"] = name
            arrays |= packed("levels", None if levels is None else np.array(levels))
        if self._scatter:
            arrays["scatter"], *header["scatter"] = attrs.astuple(self._scatter)
        return header, arrays

    @classmethod
    def from_saved(
        cls, header: Mapping[str, Any], arrays: Mapping[str, Array], report: Any
    ) -> "PrincipalComponents":
        fields: dict[str, Any] = {name: arrays[name] for name in _ARRAYS}
        fields |= {name: unpacked(name, arrays) for name in _LABELS}
        fields["indicators"] = tuple(map(int, header.get("indicators", ())))
        fields["metric"] = Metric.from_saved(arrays, int(np.isfinite(arrays["mean"]).sum()))
        if totals := header.get("totals"):
            fields["totals"] = Totals(int(totals[0]), *map(float, totals[1:]))
        if "axes" in header:
            fields["axes"] = Axes.from_saved(header["axes"], arrays)
        if "colours" in header:
            levels = tuple(arrays["levels"].tolist()) if "levels" in arrays else None
            fields["colours"] = Colours(str(header["colours"]), arrays["colours"], levels)
        if "scatter" in header:
            is_whole, lost = header["scatter"]
            fields["scatter"] = Scatter(arrays["scatter"], bool(is_whole), float(lost))
        fields |= {"total_variance": header["total_variance"], "curve": arrays.get("curve")}
        return cls(**fields, report=report)

    def __repr__(self) -> str:
        (m, n), share = self.shape, self.explained_variance_ratio.sum()
        return f"<PrincipalComponents {m} x {n}, rank {self.rank}, {share:.1%} of the variance>"

    @property
    def _counted(self) -> Totals:
        return self._totals or Totals.of(None, len(self.scores) - self.report.missing_rows)

    def _require_table(self, name: str) -> None:
        if name not in self.tables:
            raise InputError(f"There is no table {name!r}. {options.suggest(name, self.tables)}")

    def _basis(self) -> Basis:
        is_used = ~np.isnan(self.mean.reshape(-1))
        used = slice(None) if is_used.all() else is_used
        return Basis(
            is_used=is_used,
            components=np.asarray(self.components).reshape(self.rank, -1)[:, used],
            variances=self.explained_variance,
            total=self.total_variance,
            mean=self.mean.reshape(-1)[used],
            scale=self.scale.reshape(-1)[used],
            metric=self._metric,
            labels=self.col_labels,
            indicators=self._indicators,
            samples=(self.report.options or {}).get("samples"),
            features=[axis.name for axis in self._labelled_axes().features],
        )

    def _labelled_axes(self) -> Axes:
        sizes = len(self.scores), *self.mean.shape
        rows, *others = (Axis(None, size, None, place) for place, size in enumerate(sizes))
        axes = self._axes or Axes((rows,), tuple(others))
        return Axes(
            along(axes.samples, len(self.scores), self.row_labels),
            along(axes.features, self.mean.size, self.col_labels),
        )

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


def in_layout_of(matrix: Matrix, axes: Axes, **fields: Any) -> PrincipalComponents:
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
    fields["axes"] = axes.without_single_labels()
    return PrincipalComponents(**fields, row_labels=rows, col_labels=cols)
