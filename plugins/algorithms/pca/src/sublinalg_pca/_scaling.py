"""`principal_coordinates`: classical scaling, from all distances or from a few columns."""

import functools
import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Unpack, cast

import attrs
import numpy as np
import scipy.linalg

from sublinalg import InputError, Matrix, linalg, memory_limit, options
from sublinalg.protocols import Array
from sublinalg.results import label_objects
from sublinalg.sources import Source
from sublinalg.tasks import Argument, Check, TableOptions, Task
from sublinalg_columns import like_fitted
from sublinalg_pairwise import remembered
from sublinalg_pairwise.metrics import as_rows, finite_block, named_metric
from sublinalg_pairwise.models import Model, Stage, stages
from sublinalg_pca._coordinates import Measure, PrincipalCoordinates
from sublinalg_pca.embedding import embedding

_COSTLY_TOL = 0.05  # about the size of a marker in a plot
_EXACT_TOL = 1e-10  # each further step gains digits fast, so this costs few more than 1e-5
_MARGIN = 0.9  # of `tol`, since the first estimate to pass is more often a low one
_SLACK = 1e-5  # of the largest squared distance; sums in single precision leave a tenth of that
_PROBES = 4  # for the test of symmetry, which needs no accuracy
_BYTES_PER_ENTRY = 48  # of a column: the entries, their basis, and a model or two


def principal_coordinates(
    D: object,
    *,
    rank: int = 2,
    tol: float | None = None,
    metric: str | None = None,
    budget: float | None = None,
    check: Any = "auto",
    rng: Any = None,
    memory: int | str | None = None,
    **reading: Unpack[TableOptions],
) -> PrincipalCoordinates:
    """Classical scaling: the leading eigenvectors of -D^2 / 2, with rows and columns centred.

    A stored or cheap matrix gives the exact answer, by block Lanczos. It is read once if it fits
    in `memory`, and otherwise 10 to 30 times. Of a costly one (see `sublinalg_pairwise`), whole
    columns are computed until the scores are within `tol`, or its budget is spent. As a rule their
    number does not grow with n. The error is then estimated by a jackknife over the columns. Close
    eigenvalues at the cut make it large. A structure among a few items, none of whose columns is
    drawn, is missed. See Gower (1966).

    Args:
        D: Symmetric distances with a zero diagonal, as anything `as_matrix` takes.
        rank: The number of coordinates.
        tol: The relative error of the scores, up to rotation. For a costly matrix it is 0.05 by
            default; with a budget and no `tol`, all of that is spent.
        metric: The name of one of SciPy's metrics. `D` then has a row for each item.
        budget: Take `D` for costly, and compute at most so many distances, or this share of them.
        check: "full" computes every distance, and None leaves out the error.
        rng: As for `sublinalg.approximate`.
        memory: The most to hold; by default half of the machine's memory.
        **reading: The options of `as_matrix`.

    Warns:
        AccuracyWarning: `tol` was missed, or on a budget with no `tol`, 0.05 was.
    """
    goal = {"rank": rank, "tol": tol, "metric": metric, "budget": budget}
    result = FindCoordinates.run(D, check=check, rng=rng, memory=memory, **goal, **reading)
    return cast(PrincipalCoordinates, result)


class _Answer(NamedTuple):
    result: PrincipalCoordinates
    error: float
    method: str


class FindCoordinates(Task):
    """Place items in a few dimensions, from their distances."""

    result = PrincipalCoordinates
    arguments: ClassVar[Mapping[str, Argument]] = {
        "rank": Argument(int, "The number of coordinates.", options.integer(), default=2),
        "tol": Argument(float, "The relative error of the coordinates.", options.number(0, 1)),
        "metric": Argument(str, "SciPy's metric between the rows; else SOURCE has distances."),
        "budget": Argument(float, "The most distances to read, or a share.", options.number(0)),
    }

    def prepare(self, A: Any) -> None:
        super().prepare(A)
        distances, ledger = self.matrix, self.matrix.ledger
        if self.given["metric"] is not None:
            distances, self._measure = _between_rows(distances, self.given["metric"])
        else:
            is_whole = ledger and distances.shape == ledger.source.shape
            self._measure = ledger.source.measure if is_whole and ledger.is_mirrored else None
        (m, n), rank = distances.shape, self.given["rank"]
        if m != n or distances.dtype.kind == "c":
            raise InputError(
                f"Distances are real and square, and this is {m} x {n}, of {distances.dtype}. "
                'If its rows are the items, name a metric, such as metric="euclidean".'
            )
        if rank > n:
            raise InputError(f"rank={rank} is more than {n} items can have. Ask for at most {n}.")
        self._distances, self._squares = distances, Matrix.from_source(_Squares(distances))
        if self.given["budget"] is not None:
            if distances.ledger:
                raise InputError("This matrix keeps its own account. Give the budget to that.")
            self._squares = remembered(self._squares, budget=self.given["budget"])

    def affords_pass(self) -> bool:
        return not self._squares.ledger or self._squares.ledger.affords_pass

    def has_read_much(self) -> bool:
        return self.affords_pass()

    def solve(self, check: Check | None, rng: np.random.Generator) -> _Answer:
        memory, ledger, answer = self.memory or memory_limit(), self._squares.ledger, None
        if ledger and (check is None or check.samples):
            most, rank = memory // (_BYTES_PER_ENTRY * self._squares.shape[0]), self.given["rank"]
            has_budget = ledger.account.budget < math.inf
            tol = self.given["tol"] or (0 if has_budget else _COSTLY_TOL)
            for stage in stages(self._squares, rank + 2, most, rng):
                answer = stage and _from_columns(stage, self._squares, rank)
                if answer and answer.error <= _MARGIN * max(tol, _EXACT_TOL):
                    break
        return answer or _from_all(self._distances, self._squares, self.given["rank"], memory, rng)

    def examine(self, check: Check, answer: _Answer) -> Any:
        return answer

    def describe(self, answer: _Answer, estimate: Any) -> dict[str, Any]:
        fields: dict[str, Any] = {"method": answer.method, "evaluations": self._squares.evaluations}
        if estimate is not None:
            fields["check"] = "full" if answer.method == "lanczos" else "sampled"
            fields["converged"] = answer.error <= (self.given["tol"] or _COSTLY_TOL)
        return fields

    def complaint(self, check: Check, answer: _Answer, report: Any) -> str | None:
        if report.converged:
            return None
        ledger = self._squares.ledger
        remedy = (ledger and ledger.source.diagnose(answer.error)) or "Raise `tol` or `memory`."
        return f"The coordinates may have a relative error of {answer.error:.2g}. {remedy}"

    def finish(self, answer: _Answer, report: Any) -> PrincipalCoordinates:
        return attrs.evolve(
            answer.result,
            has_items=self._measure is not None,
            row_labels=label_objects(self.matrix.row_labels),
            report=report,
            measure=Measure(self._measure),
        )


def _between_rows(table: Matrix, name: str) -> tuple[Matrix, Any]:
    rows, labels = table.to_dense(), label_objects(table.col_labels)
    (n, width), metric = rows.shape, named_metric(name, rows := as_rows(rows))

    def measure(items: Any, cols: Array) -> Any:
        return metric(as_rows(like_fitted(items, labels, width, (), {})[0].to_dense()), rows[cols])

    def block(down: Array, across: Array) -> Array:
        return finite_block(metric, rows, rows, down, across)

    return Matrix.from_function(block, (n, n), dtype=float, hermitian=True), measure


class _Squares(Source):
    """The squared distances. They are taken to be symmetric, which their readers test."""

    def __init__(self, distances: Matrix) -> None:
        self._distances, self.shape, self.dtype = distances, distances.shape, np.dtype(float)
        self.traits, self.ledger = type(self.traits)(hermitian=True), distances.ledger

    def read(self, rows: Array | slice, cols: Array | slice, block: Array) -> None:
        self._square(self._distances.block(rows, cols), block)

    def _read_many(self, rows: Array, cols: Array, blocks: Array) -> None:
        self._square(self._distances.blocks(rows, cols), blocks)

    def _square(self, distances: Array, out: Array) -> None:
        least, largest, limits = float(distances.min()), float(distances.max()), np.finfo(float)
        if least < -math.sqrt(_SLACK) * largest and distances.size > 1:
            raise InputError(f"A distance is {least:.3g}. Give distances, which are not negative.")
        if largest > limits.max**0.4 or 0 < largest < limits.tiny**0.4:  # with room for sums
            raise InputError(f"Distances of {largest:.1e} cannot be squared. Scale them.")
        np.square(distances, out=out, dtype=float)


def _require_distances(diagonal: Array, ours: Array, mirrored: Array, largest: float) -> None:
    if diagonal.max() > _SLACK * largest:
        raise InputError(
            f"An item is {math.sqrt(diagonal.max()):.3g} from itself. Give distances, with a zero "
            "diagonal. Similarities s give them as sqrt(s[i, i] + s[j, j] - 2 s[i, j])."
        )
    if linalg.norm(ours - mirrored) > _SLACK * linalg.norm(ours):
        raise InputError("The distances are not symmetric. Give the average of D and D.T.")


def _from_all(
    distances: Matrix, squares: Matrix, rank: int, memory: int, rng: np.random.Generator
) -> _Answer:
    n = squares.shape[0]
    held: Any = squares.to_dense() if 16 * n * n <= memory else None
    product = squares.matmat if held is None else functools.partial(linalg.multiply, held)
    probes = rng.standard_normal((n, _PROBES))
    image = product(np.column_stack([np.full(n, 1 / n), probes]))
    diagonal = squares.diagonal(by_blocks=True) if held is None else held.diagonal()
    means, small = image[:, 0], probes.T @ image[:, 1:]
    _require_distances(np.asarray(diagonal), small, small.T, means.max())

    def centred(x: Array) -> Array:
        image = product(x - x.mean(axis=0))
        return np.asarray((image.mean(axis=0) - image) / 2)

    found = embedding(
        centred, n, rank, tol=_EXACT_TOL, eps=float(np.finfo(float).eps), rng=rng, scale=means.sum()
    )
    noise = linalg.Rounding.LEAST * float(np.finfo(distances.dtype).eps) * found.values[0]
    values = np.where(np.abs(found.values) > noise, found.values, 0)
    weights = -(found.vectors - found.vectors.mean(axis=0)) * _inverse_roots(values) / 2
    result = PrincipalCoordinates(
        scores=found.vectors * np.sqrt(values.clip(0)),
        values=values,
        least_value=found.least if found.least < -noise else 0.0,
        landmarks=np.arange(n),
        weights=weights,
        offset=-means @ weights,
    )
    return _Answer(result, found.error, "lanczos")


def _inverse_roots(values: Array) -> Array:
    return np.asarray(np.where(values > 0, values, np.inf) ** -0.5)


def _from_columns(stage: Stage, squares: Matrix, rank: int) -> _Answer:
    """Every item is placed as a new one would be: by Gower's formula, from its modelled column."""
    columns = squares.block(slice(None), stage.cols)
    corner, means = columns[stage.cols], columns.mean(axis=0)
    _require_distances(corner.diagonal(), corner, corner.T, corner.max())
    columns -= means
    weights, values = _placement(stage.model, rank)
    scores = linalg.multiply(columns, weights)
    _, lengths, vh = linalg.svd(scores)  # to principal axes
    scores = scores @ vh.T
    weights = weights @ vh.T * linalg.fix_signs(scores.T).clip(-1, 1)

    def distance(model: Model) -> float:
        other = linalg.multiply(columns, _placement(model, rank)[0])
        u, _, vh = linalg.svd(other.T @ scores)
        return linalg.norm(other @ (u @ vh) - scores) / (linalg.norm(lengths) or 1)

    order = np.argsort(stage.cols)
    result = PrincipalCoordinates(
        scores=scores,
        values=np.where(values[:rank] > 0, lengths**2, values[:rank]),
        least_value=float(values.min()),
        landmarks=stage.cols[order],
        weights=weights[order],
        offset=-means @ weights,
    )
    return _Answer(result, min(float(stage.jackknife(distance)), 1.0), "sampled-columns")


def _placement(model: Model, rank: int) -> tuple[Array, Array]:
    """The weights of the landmarks' squared distances, and the centred model's eigenvalues."""
    basis, coefficients, solver = model
    triangle = scipy.linalg.qr(basis - basis.mean(axis=0), mode="raw")[1]
    core = -triangle @ linalg.multiply(coefficients, basis) @ triangle.T / 2
    values, vectors = (side[..., ::-1] for side in np.linalg.eigh(np.pad(core, (0, rank))))
    noise = linalg.Rounding.STALLED * np.finfo(float).eps * np.abs(values).max()
    values = np.where(np.abs(values) > noise, values, 0)
    along = triangle.T @ vectors[: len(core), :rank] * _inverse_roots(values[:rank])
    return -solver.T @ along / 2, values
