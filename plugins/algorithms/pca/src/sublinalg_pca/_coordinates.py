"""`PrincipalCoordinates`, the result of classical scaling."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from sublinalg import InputError, Report, as_matrix
from sublinalg.protocols import Array
from sublinalg.results import Result, labels_from_json, labels_to_json
from sublinalg_columns import data_frame


class Measure:
    """From new items to their distances. It holds the user's function, so a pickle drops it."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def __reduce__(self) -> Any:
        return Measure, (None,)


@attrs.frozen(kw_only=True, eq=False, repr=False)
class PrincipalCoordinates(Result):
    """Points whose Euclidean distances are near the given ones.

    `report.error` is the relative Frobenius error of `scores`, after the best rotation, against
    those that all distances give.
    """

    kind: ClassVar[str] = "coordinates"
    tables: ClassVar[Mapping[str, str]] = {"scores": "the coordinates"}

    scores: Array
    """A row for each item. The columns are orthogonal and centred."""
    values: Array
    """The largest eigenvalues of the centred -D^2 / 2. One that is not positive has scores of 0."""
    least_value: float
    """The most negative eigenvalue found, or 0. Euclidean distances give none."""
    landmarks: Array
    """The items from whose distances a new one is placed."""
    weights: Array
    """With `offset`: an item lies at `squared_distances @ weights + offset`."""
    offset: Array
    has_items: bool = False
    """Whether it was made from items, and not from their distances."""
    row_labels: tuple[Any, ...] | None = None
    report: Report = Report()
    _measure: Measure = Measure(None)

    def __attrs_post_init__(self) -> None:
        n, rank = self.scores.shape
        shapes = self.values.shape, self.offset.shape, self.weights.shape
        is_named = self.row_labels is None or len(self.row_labels) == n
        if shapes != ((rank,), (rank,), (len(self.landmarks), rank)) or not is_named:
            raise ValueError("its arrays do not suit each other")

    @property
    def rank(self) -> int:
        return len(self.values)

    def transform(self, new_items: Any = None, *, distances: Any = None) -> Array:
        """The coordinates of new items, from their distances to the `landmarks` alone.

        Give the items, or their `distances`: a row for each, to the landmarks or to all items. A
        result that was made from distances, or has been saved, can only take those.
        """
        if (new_items is None) == (distances is None):
            raise InputError("Give either new_items or distances.")
        if distances is None and self.has_items:
            if self._measure.function is None:
                raise InputError(
                    "A saved result holds neither the items nor their function. "
                    "Give transform(distances=...), to the items in `landmarks`."
                )
            distances = self._measure.function(new_items, self.landmarks)
        given = as_matrix(new_items if distances is None else distances)
        if given.shape[1] not in (len(self.landmarks), len(self.scores)) or given.dtype.kind == "c":
            raise InputError(
                f"Give a row of real distances for each new item: to the {len(self.landmarks)} "
                f"landmarks or to all {len(self.scores)} items, not to {given.shape[1]}."
            )
        cols = slice(None) if given.shape[1] == len(self.landmarks) else self.landmarks
        squares = given.block(slice(None), cols).astype(float) ** 2
        return np.asarray(squares @ self.weights + self.offset)

    def table(self, name: str) -> dict[str, Array]:
        """The "scores" by columns: the labels or indices, and then PCo1 and so on."""
        if name not in self.tables:
            raise InputError(f"There is no table {name!r}. Ask for 'scores'.")
        named = self.row_labels
        labels = np.arange(len(self.scores)) if named is None else np.fromiter(named, object)
        return {"row": labels} | {f"PCo{k}": one for k, one in enumerate(self.scores.T, 1)}

    def frame(self, name: str = "scores") -> Any:
        """That table as a pandas data frame, with the labels as its index."""
        return data_frame(self.table(name))

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        plain = "least_value", "has_items"
        arrays = "scores", "values", "landmarks", "weights", "offset"
        header, saved = ({key: getattr(self, key) for key in keys} for keys in (plain, arrays))
        return header | {"row_labels": labels_to_json(self.row_labels)}, saved

    @classmethod
    def from_saved(
        cls, header: Mapping[str, Any], arrays: Mapping[str, Array], report: Any
    ) -> Result:
        own = {"row_labels": labels_from_json(header.get("row_labels")), "_measure": Measure(None)}
        return super().from_saved({**header, **own}, arrays, report)

    def summary(self) -> dict[str, Any]:
        found = {"items": len(self.scores), "rank": self.rank, "values": self.values.tolist()}
        return found | {"least_value": self.least_value, "landmarks": len(self.landmarks)}

    def printed(self) -> Iterator[list[str]]:
        """The rows of the table that the command prints."""
        yield [">axis", ">eigenvalue"]
        yield from ([f"PCo{k}", f"{value:.7g}"] for k, value in enumerate(self.values, 1))

    def charts(self) -> list[dict[str, Any]]:
        """The eigenvalues beside the most negative one, and the first two coordinates."""
        ranks = np.arange(1, self.rank + 1)
        values = {"title": "Eigenvalues", "x": ranks, "bars": {"": self.values}, "xlabel": "axis"}
        names, columns = ["PCo1", "PCo2"], list(self.scores.T)
        if self.rank == 1:
            names, columns = ["row", "PCo1"], [np.arange(len(self.scores)), *columns]
        points = {"title": "Coordinates", "x": columns[0], "points": {"": columns[1]}}
        return [
            values | {"detail": f"the least is {self.least_value:.3g}"},
            points | {"labels": self.row_labels, "xlabel": names[0], "ylabel": names[1]},
        ]

    def __repr__(self) -> str:
        return f"<PrincipalCoordinates of {len(self.scores)} items, rank {self.rank}>"
