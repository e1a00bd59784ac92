"""`eigh`: test the symmetry, search for the pairs, and check those."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Unpack, cast

import attrs
import numpy as np

from sublinalg import InputError, options, registry
from sublinalg.protocols import Array, ErrorEstimate, default_value_tol
from sublinalg.results import label_objects
from sublinalg.tasks import Approximate, Argument, Check, TableOptions, Task
from sublinalg_eigen._result import Eigenpairs
from sublinalg_eigen._search import Attempt, Search
from sublinalg_eigen._symmetry import require_hermitian

_SAMPLED_VALUE_TOL = 1e-2  # an error that would show in a plot of the values


def eigh(
    A: object,
    *,
    rank: int | None = None,
    tol: float | None = None,
    which: str = "magnitude",
    value_tol: float | None = None,
    algorithm: Any = None,
    check: Any = "auto",
    rng: Any = None,
    memory: int | str | None = None,
    **reading: Unpack[TableOptions],
) -> Eigenpairs:
    """The leading eigenpairs of a real symmetric or complex Hermitian matrix, definite or not.

    `sublinalg.approximate` finds the leading singular vectors, by block Lanczos or, where the
    spectrum falls fast, from O(n rank) entries. The eigenproblem is then solved in their span.
    With a full check, that and the test of symmetry take three more passes. Where negative values
    stand before the wanted "largest" ones, it goes on with a multiple of the identity added, which
    takes passes. Like Lanczos, it is slow for thousands of values that crowd at the wanted end.

    Args:
        A: Anything `as_matrix` takes. An operator needs no adjoint.
        rank: The number of pairs; with `tol`, a cap.
        tol: Find as many as leave this relative Frobenius error. With neither `rank` nor `tol`,
            the square root of the dtype's machine epsilon.
        which: "magnitude" for the values of largest modulus, or "largest" for those furthest to
            the right. With `tol`, it only sets the order.
        value_tol: The relative error allowed in each value, unless rounding leaves more. By
            default 1e-6, or 1e-4 in single precision, unless the check is a sampled one. A vector
            has about half as many digits; see `Eigenpairs.residuals`.
        algorithm: As for `sublinalg.approximate`.
        check: Likewise.
        rng: Likewise.
        memory: Likewise.
        **reading: The options of `as_matrix`.

    Raises:
        InputError: The matrix is not Hermitian. Under a sampled check, only a few rows and the
            approximation are tested for that.

    Warns:
        AccuracyWarning: `tol` or `value_tol` was missed.
    """
    goal = {"rank": rank, "tol": tol, "value_tol": value_tol, "algorithm": algorithm}
    result = FindEigenpairs.run(
        A, which=which, check=check, rng=rng, memory=memory, **goal, **reading
    )
    return cast(Eigenpairs, result)


class _Answer(NamedTuple):
    search: Search
    found: Attempt
    vectors: Array
    residuals: Array | None

    @property
    def rank(self) -> int:
        return int(self.vectors.shape[1])


class FindEigenpairs(Task):
    """Find the leading eigenpairs of a Hermitian matrix."""

    result = Eigenpairs
    pairs_indices = True
    arguments: ClassVar[Mapping[str, Argument]] = {
        "rank": Argument(int, "The number of eigenpairs.", options.integer()),
        "tol": Approximate.arguments["tol"],
        "which": Argument(
            str,
            "magnitude, or largest for those furthest right.",
            options.choice(("magnitude", "largest")),
            default="magnitude",
        ),
        "value_tol": Argument(float, "The relative error of each value.", options.number(0, 1)),
    }
    methods = registry.algorithms

    def prepare(self, A: Any) -> None:
        super().prepare(A)
        m, n = self.matrix.shape
        if m != n:
            raise InputError(
                f"A Hermitian matrix is square, and this is {m} x {n}. Use pca or approximate."
            )
        if self.given["rank"] is None:
            self.given["tol"] = self.given["tol"] or math.sqrt(np.finfo(self.matrix.dtype).eps)

    def solve(self, check: Check | None, rng: np.random.Generator) -> _Answer:
        matrix, given, by_value = self.matrix, self.given, self.given["which"] == "largest"
        thorough = self.affords_pass() if check is None else not check.samples
        require_hermitian(matrix, thorough=thorough, rng=rng)
        is_led = thorough and getattr(self.method, "leading_values", False)
        search = Search(
            matrix=matrix,
            algorithm=self.method,
            check=check,
            rng=rng,
            tol=given["tol"],
            value_tol=given["value_tol"] or (default_value_tol(matrix.dtype) if is_led else None),
            memory=self.memory,
            affords_pass=thorough,
        )
        found = search.attempt(given["rank"], search.value_tol)
        given["value_tol"], budget = found.solved.value_tol, found.solved.memory
        if given["tol"] is None:
            found = search.to_rank(found, given["rank"], by_value=by_value)
        if by_value:
            found = attrs.evolve(found, pairs=found.pairs.largest(len(found.pairs.values)))
        # The default budget grows with the rank, so one figure may not repeat all attempts.
        self.goal = found.solved.goal
        self.memory = budget if found.solved.memory == budget else self.memory
        return _Answer(search, found, *found.pairs.vectors_and_residuals())

    def examine(self, check: Check, answer: _Answer) -> ErrorEstimate:
        found = answer.found
        estimate = cast(ErrorEstimate, found.solved.estimate)
        if estimate.value_error is not None:
            estimate = attrs.evolve(estimate, value_error=found.value_error(estimate.value_error))
        return attrs.evolve(estimate, error=answer.search.error_of(found, answer.vectors))

    def describe(self, answer: _Answer, estimate: ErrorEstimate | None) -> dict[str, Any]:
        return super().describe(answer, estimate) | answer.found.solved.described

    def complaint(self, check: Check, answer: _Answer, report: Any) -> str | None:
        found = answer.found
        if missed := super().complaint(check, answer, report) or found.solved.value_complaint:
            return missed.replace("singular values", "eigenvalues")
        allowed = answer.search.value_tol or (None if self.given["tol"] else _SAMPLED_VALUE_TOL)
        if found.by_pass or not allowed or found.disagreement() <= allowed:
            return None
        return (
            f"The eigenvalues may have a relative error of {report.value_error or 1:.1e}. "
            'Too few entries were read: check="full" takes the passes that they need.'
        )

    def limit_reached(self, answer: _Answer) -> str | None:
        return answer.found.solved.limit_reached

    def finish(self, answer: _Answer, report: Any) -> Eigenpairs:
        values = answer.found.pairs.values.astype(answer.vectors.real.dtype)
        return Eigenpairs(
            values=values,
            vectors=answer.vectors,
            residuals=answer.residuals,
            report=report,
            row_labels=label_objects(self._input.row_labels),
        )
