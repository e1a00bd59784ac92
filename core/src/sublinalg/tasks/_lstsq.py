"""`lstsq`: run a solver, check its result and report."""

import functools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Unpack, cast

import attrs
import numpy as np

from sublinalg import linalg, options, passes, registry
from sublinalg._base.budget import memory_limit
from sublinalg._base.errors import InputError, PluginError
from sublinalg._base.labels import label_objects
from sublinalg._base.types import Array
from sublinalg._matrix.matrix import Matrix
from sublinalg._matrix.opening import opened
from sublinalg._matrix.reading import TableOptions
from sublinalg._matrix.selection import aligned, column_labels
from sublinalg._runs.arguments import Argument
from sublinalg._runs.report import SolutionReport
from sublinalg.regression import Fit, LeastSquaresSolver, Problem, ResidualCheck, ResidualEstimate
from sublinalg.results._low_rank import LowRank
from sublinalg.results._solution import Solution
from sublinalg.tasks._check import Check
from sublinalg.tasks._right_hand_side import (
    FromFile,
    as_columns,
    column_of,
    labelled,
    names_column,
    penalty_for,
    roots_of,
    split_off,
)
from sublinalg.tasks._task import Task

_GROSS_EXCESS = 0.01  # of the residual, which a reader would notice


def lstsq(
    A: object,
    b: object,
    *,
    weights: object = None,
    tol: float | None = None,
    ridge: float | Sequence[float] | str = 0.0,
    noise: float | None = None,
    penalty: object = None,
    rcond: float | None = None,
    solver: str | Mapping[str, Any] | LeastSquaresSolver | None = None,
    check: str | Mapping[str, Any] | ResidualCheck | None = "auto",
    rng: Any = None,
    memory: int | str | None = None,
    **reading: Unpack[TableOptions],
) -> Solution:
    """The x that minimizes `norm(A x - b)^2 + ridge norm(x)^2`; of several, the shortest.

    It fits no intercept; `sublinalg_regression.regress` does. With a ridge, a matrix of low
    numerical rank r is solved from O((m + d) r) entries, and a `LowRank` always from its factors.

    Args:
        A: Anything `as_matrix` takes.
        b: A vector, or anything `as_matrix` takes, or a function from row indices to entries.
        weights: A number >= 0 for each row, which multiplies its squared residual. They come as b
            does, or as the name of a column of A, and are read whole.
        tol: Accept a residual of 1 + `tol` times the least possible, which a sample of about
            d / tol rows can give. None asks for full precision, and reads every entry.
        ridge: The weight of the penalty. "cv" chooses it by generalized cross-validation, a list
            chooses likewise among its own, and "discrepancy" leaves a residual as large as `noise`.
        noise: The standard deviation of the noise in an entry of b, for a weight of 1.
        penalty: A matrix P, such as one of differences, to penalize `norm(P x)^2` instead.
        rcond: Scale A's columns to length 1, and take its singular values up to this share of the
            largest for 0. By default only those go that rounding explains, and if b has a real part
            along one, it is recovered or there is a warning.
        solver: A name, mapping or object. The default, "auto", repairs what the check finds.
        check: "sampled" is sublinear but can miss rare rows that matter; "full" reads every
            entry; "auto" is "full" without a `tol` or a ridge, and otherwise chosen as in
            `approximate`. Also any of `registry.residual_checks`, or None.
        rng: Anything `numpy.random.default_rng` takes.
        memory: The most that the solver may allocate; by default half of the machine's memory.
        **reading: The options of `as_matrix`.

    Warns:
        AccuracyWarning: The check saw that the goal was missed. The best x so far is returned.
    """
    if b is None:
        raise InputError("b is None. Give the right-hand side: a vector, a matrix or a function.")
    goal = {"b": b, "tol": tol, "ridge": ridge, "solver": solver}
    goal |= {"weights": weights, "rcond": rcond, "noise": noise, "penalty": penalty}
    return cast(
        Solution, LeastSquares.run(A, check=check, rng=rng, memory=memory, **goal, **reading)
    )


def _ridge(value: Any) -> float | str | list[float]:
    if isinstance(value, str) and value in ("cv", "discrepancy"):
        return value
    try:
        listed = [*map(float, value.split(","))] if isinstance(value, str) else value
        ridges = np.squeeze(listed) if isinstance(value, str) else np.asarray(listed)
    except ValueError:
        ridges = np.array(None)
    is_real = ridges.dtype.kind in "iuf" and ridges.ndim <= 1 and ridges.size
    if not (is_real and all(0 <= one < math.inf for one in ridges.flat)):
        raise InputError(
            'ridge must be 0 or more and finite, a list of such, "cv" or "discrepancy", not '
            f"{value!r}."
        )
    return cast(float | list[float], ridges.astype(float).tolist())


def _target(_: object, field: object, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
        raise InputError(f"target must be the name or the index of a column, not {value!r}.")


def _rcond(_: object, field: Any, value: Any) -> None:
    options.number()(None, field, value)
    if not 0 <= value < 1:
        raise InputError(f"rcond must be 0 or more and below 1, not {value}.")


class LeastSquares(Task):
    """Solve a least-squares problem, and check its residual."""

    result = Solution
    arguments: ClassVar[Mapping[str, Argument]] = {
        "b": Argument(
            Matrix, "The right-hand sides, as a second SOURCE.", flag="rhs", from_file=FromFile.of
        ),
        "target": Argument(
            str,
            "Without --rhs, the column to fit, by name or index; else the last.",
            _target,
            names_column=True,
            excludes=("b", "b_variable"),
        ),
        "tol": Argument(float, "Accept 1 + tol times the least residual.", options.number(above=0)),
        "ridge": Argument(
            str,
            "The weight of the penalty norm(x)^2; a list A,B,C or cv, to cross-validate it.",
            default=0.0,
            converter=_ridge,
        ),
        "noise": Argument(
            float, "For --ridge discrepancy, that of an entry of b.", options.number(above=0)
        ),
        "weights": Argument(
            Matrix,
            "The weight of each squared residual: a column's name, or a file.",
            names_column=True,
            from_file=FromFile.of,
        ),
        "rcond": Argument(float, "Cut scaled singular values below this share.", _rcond),
        "penalty": Argument(Matrix, "A matrix P, as a SOURCE, to penalize norm(P x)^2."),
    }
    methods, checks, method_key = registry.solvers, registry.residual_checks, "solver"
    few_passes = True
    rhs_key: ClassVar[str] = "b"
    """The argument that has the right-hand side."""

    goal: Problem
    _RECORDS = False
    _left_out: Sequence[int] = ()  # columns of the input that are no regressors
    _path: dict[str, Array] | None = None
    _were_chosen = False  # of the source's columns, so that their places say more than a count
    _target_place: int | None = None  # in the source, of a column without a name

    def prepare(self, A: Any) -> None:
        self._ridge, penalty = self.given["ridge"], self._inherited("penalty")
        if (self._ridge == "discrepancy") != (self._inherited("noise") is not None):
            raise InputError('ridge="discrepancy" and the `noise` of lstsq go together. Give both.')
        if penalty is not None and not self._ridge:
            raise InputError('A `penalty` needs a weight. Give a `ridge`, such as ridge="cv".')
        A, columns, roots = self._gather(opened(A))
        self._rows = A.shape[0] if roots is None else int(np.count_nonzero(roots))
        given, (A, columns) = A, self.pose(A, columns, roots)
        is_weighted = type(self).pose is LeastSquares.pose
        factors = _factors_of(given, roots) if is_weighted else _factors_of(A, None)
        if A.traits.remote and columns.traits.remote and columns.dtype.kind == "c" != A.dtype.kind:
            A = A.affine(col_scales=np.ones(A.shape[1], complex))  # to split b would bring it here
        super().prepare(A)
        matrix, tol = self.matrix, self.given["tol"]
        self._split = columns.dtype.kind == "c" and matrix.dtype.kind != "c"
        rhs = labelled(columns, self.rhs_key, split=self._split, whole=tol is None)
        self.memory = memory_limit() if self.memory is None else self.memory
        self.goal = Problem(
            matrix=matrix,
            rhs=rhs,
            dtype=np.result_type(matrix.dtype, rhs.dtype),
            tol=tol,
            ridge=self._ridge if isinstance(self._ridge, float) else 0.0,
            memory=self.memory,
            fold=functools.partial(_fold, matrix, rhs) if matrix.traits.remote else None,
            rcond=self._inherited("rcond"),
            penalty=None if penalty is None else penalty_for(matrix, penalty),
            factors=factors,
        )

    def pose(self, A: Matrix, b: Matrix, roots: Array | None) -> tuple[Matrix, Matrix]:
        """What the solver gets, from data whose rows are in step and the weights' square roots."""
        if roots is None:
            return A, b
        return A.affine(row_scales=roots), b.affine(row_scales=roots)

    def _inherited(self, key: str) -> Any:
        """A subclass may lack this argument, or have one of its own by that name."""
        return self.given[key] if self.arguments.get(key) is LeastSquares.arguments[key] else None

    def _row_data(self) -> dict[str, Any]:
        """b, and all else that has an entry for each row: data, or the name of a column."""
        return {self.rhs_key: self.given[self.rhs_key], "weights": self._inherited("weights")}

    def _gather(self, A: Matrix) -> tuple[Matrix, Matrix, Array | None]:
        key, n = self.rhs_key, A.shape[1]
        given = {name: one for name, one in self._row_data().items() if one is not None}
        places, self._were_chosen = {}, A.reading.kept_columns is not None
        for name in given.keys() - {key}:
            if names_column(A, given[name]):
                places[name] = column_of(A, given[name], name)[0]
            elif isinstance(given[name], str):  # so that the report does not take it for a column
                self.given[name] = True
        if key not in given:
            taken, target = {*places.values(), *self._left_out}, self.given["target"]
            last = next((j - n for j in reversed(range(n)) if j not in taken), -1)
            places[key], self.given["target"] = column_of(
                A, last if target is None else target, "target"
            )
            if A.col_labels is None and A.reading.kept_columns is not None:
                self._target_place = int(A.reading.kept_columns[places[key]])
            for name in (name for name in given if places.get(name) == places[key]):
                raise InputError(f"The {name} and the target are one column. Name two.")
        for place in sorted({*places.values(), *self._left_out}, reverse=True):
            A, column = split_off(A, place)
            given |= {name: column for name in places if places[name] == place}
        names = [key, *(name for name in given if name != key)]
        read = {name: as_columns(given[name], A, name, self._further) for name in names}
        self._is_vector = read[key][1]
        A, *others = aligned(A, **{name: columns for name, (columns, _) in read.items()})
        counted = {name: one._for_run(record=False) for name, one in zip(read, others, strict=True)}
        self._others = [one for name, one in counted.items() if name not in places]
        self._beside = {name: labelled(counted[name], name, whole=False) for name in names[1:]}
        weights = counted.get("weights")
        return A, counted[key], None if weights is None else roots_of(weights, A.dtype)

    def affords_pass(self) -> bool:
        return (self.goal.tol is None and not self._ridge) or super().affords_pass()

    def solve(self, check: Check | None, rng: np.random.Generator) -> Fit:
        def pose(ridge: float) -> Problem:
            self.goal, self.given["ridge"] = attrs.evolve(self.goal, ridge=ridge), ridge
            return attrs.evolve(self.goal, check=check)

        if isinstance(self._ridge, float) and self.goal.penalty is None:
            fit = self.method.solve(attrs.evolve(self.goal, check=check), rng)
        else:
            noise = self._inherited("noise")
            if noise is not None:  # the report has the ridge instead; a split b has half in a part
                noise, self.given["noise"] = noise / math.sqrt(1 + self._split), None
            rule = {"ridge": self._ridge, "noise": noise, "rows": self._rows}
            fit, self._path = self.resolve_method(None).regularize(pose, self.method, rng, **rule)
        shape = self.matrix.shape[1], self.goal.rhs.shape[1]
        if not isinstance(fit, Fit) or fit.x.shape != shape or not np.isfinite(fit.x).all():
            raise PluginError(f"{self.method!r} returned no Fit with a finite x of shape {shape}.")
        return fit

    def examine(self, check: Check, answer: Fit) -> ResidualEstimate:
        estimate = check.estimator.assess(self.goal, answer, check.rng)
        if not isinstance(estimate, ResidualEstimate) or not estimate.error >= 0:
            raise PluginError(
                f"{check.estimator!r} returned {estimate!r}, not a ResidualEstimate >= 0."
            )
        return estimate

    def describe(self, answer: Fit, estimate: ResidualEstimate | None) -> dict[str, Any]:
        parts = [self._input, *self._others]
        fetched = [part.bytes_read for part in parts if part.bytes_read is not None]
        fields: dict[str, Any] = {
            "rank": int(answer.rank),
            "rank_is_bound": bool(answer.rank_is_bound),
            "entries_read": sum(part.entries_read for part in parts),
            "bytes_read": sum(fetched) if fetched else None,
        }
        if self._target_place is not None:
            fields["reading"] = self.matrix.reading.to_dict() | {"target": self._target_place}
        if estimate is not None:
            fields["residual_norm"] = float(estimate.residual_norm)
            fields["backward_error"] = estimate.backward_error
            fields["converged"] = _converged(self.goal, estimate)
        return fields | ({"method": answer.method} if answer.method else {})

    def complaint(self, check: Check, answer: Fit, report: SolutionReport) -> str | None:
        if report.converged is not False:
            return None
        if doubt := check(answer).doubt:
            return str(doubt)
        if report.tol is None:
            return (
                f"The {report.check} check saw a backward error of {report.backward_error:.1e} and "
                f"a residual {report.error:.3g} above the least possible, short of full precision. "
                + self._advice("Give the `tol` that you need, or use the default solver.")
            )
        return (
            f"The {report.check} check saw a residual {report.error:.3g} above the least possible, "
            f"relatively, where tol={report.tol:g}. {self._advice()}"
        )

    def finish(self, answer: Fit, report: SolutionReport) -> Solution:
        path = self._path and {k: self._shaped(v) if k == "x" else v for k, v in self._path.items()}
        labels = label_objects(
            column_labels(self.matrix) if self._were_chosen else self.matrix.col_labels
        )
        return Solution(self._shaped(answer.x), report, self.matrix.shape, labels, path)

    def _shaped(self, x: Array) -> Array:
        """With a last axis as b has."""
        half = x.shape[-1] // 2
        x = x[..., :half] + 1j * x[..., half:] if self._split else x
        return x[..., 0] if self._is_vector else x


def _factors_of(A: Matrix, roots: Array | None) -> LowRank | None:
    given = getattr(A._source, "operator", None)
    if not isinstance(given, LowRank) or roots is None:
        return given if isinstance(given, LowRank) else None
    u, values, vh = given.svd(copy=False)
    return LowRank(roots[:, None] * u * values, vh)


def _fold(matrix: Matrix, rhs: Matrix, function: Any, combine: Any) -> Any:
    return passes.reduce_rows(matrix, function, combine, rhs)


def _converged(problem: Problem, estimate: ResidualEstimate) -> bool | None:
    if estimate.doubt:
        return False
    if problem.tol is not None:
        return bool(estimate.error <= problem.tol)
    if estimate.backward_error is None:
        return None
    # Ill conditioning can hide a large residual behind a modest backward error.
    level = linalg.Rounding.USUAL / (1 if estimate.error <= _GROSS_EXCESS else 10)
    eps = max(float(np.finfo(dtype).eps) for dtype in (problem.dtype, problem.matrix.dtype))
    return estimate.backward_error <= level * eps * math.sqrt(problem.matrix.shape[1])
