"""`eigh`: the low-rank task, and then the signs."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, cast

import numpy as np

from sublinalg import InputError, LowRank, Matrix, linalg, options, remote
from sublinalg.protocols import ErrorEstimate, default_value_tol
from sublinalg.tasks import Approximate, Argument, Check
from sublinalg_eigen._pairs import Pairs
from sublinalg_eigen._result import Eigenpairs
from sublinalg_eigen._symmetry import Shifted, not_hermitian, require_hermitian

_SHIFT_MARGIN = 1.01  # so that a rough least value leaves none negative
_FALLS_FAST = 1e-2  # the last value over the first, below which more terms are cheaper than a shift
_MOST_DOUBLINGS = 2
_MOST_TIGHTENINGS = 3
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

    Raises:
        InputError: The matrix is not Hermitian. Under a sampled check, only a few rows and the
            approximation are tested for that.

    Warns:
        AccuracyWarning: `tol` or `value_tol` was missed.
    """
    goal = {"rank": rank, "tol": tol, "value_tol": value_tol, "algorithm": algorithm}
    result = FindEigenpairs.run(A, which=which, check=check, rng=rng, memory=memory, **goal)
    return cast(Eigenpairs, result)


class FindEigenpairs(Approximate):
    """Find the leading eigenpairs of a Hermitian matrix."""

    result = Eigenpairs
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

    _pairs: Pairs

    def prepare(self, A: Any) -> None:
        m, n = A.shape
        if m != n:
            raise InputError(
                f"A Hermitian matrix is square, and this is {m} x {n}. Use pca or approximate."
            )
        self._base = A
        super().prepare(A)

    def solve(self, check: Check | None, rng: np.random.Generator) -> LowRank:
        base, asked = self._base, dict(self.given)
        self._is_thorough = self.affords_pass() if check is None else not check.samples
        require_hermitian(base, thorough=self._is_thorough, rng=rng)
        is_led = self._is_thorough and getattr(self.method, "leading_values", False)
        self._value_aim = asked["value_tol"] or (default_value_tol(base.dtype) if is_led else None)
        self._memory_asked, self._shift = self.memory, 0.0
        answer = self._attempt(asked["rank"], self._value_aim, check, rng)
        memory, value_tol = self.memory, self.given["value_tol"]
        if asked["tol"] is None:
            answer = self._to_rank(answer, asked["rank"], check, rng)
        if asked["which"] == "largest":
            self._pairs = self._pairs.largest(len(self._pairs.values))
        self._vectors, self._residuals = self._pairs.vectors_and_residuals()
        self._seen = None if check is None else self._of_pairs(check, answer)
        self.memory = memory if self.memory == memory else self._memory_asked
        self.given |= asked | {"value_tol": value_tol}
        return answer

    def describe(self, answer: LowRank, estimate: ErrorEstimate | None) -> dict[str, Any]:
        fields = super().describe(answer, estimate)
        fields |= {"reads": self._base.reads, "reading": self._base.reading.to_dict() or None}
        if estimate is not None and self._seen is not None:
            fields["error"] = self._seen
            if estimate.value_error is not None:
                fields["value_error"] = self._value_error(answer, estimate.value_error)
            if (tol := self.given["tol"]) is not None:
                fields["converged"] = self._seen <= tol
        return fields

    def complaint(self, check: Check, answer: LowRank, report: Any) -> str | None:
        if missed := super().complaint(check, answer, report):
            return missed.replace("singular values", "eigenvalues")
        allowed = self._value_aim or (None if self.given["tol"] else _SAMPLED_VALUE_TOL)
        if self._is_thorough or not allowed or self._disagreement(answer) <= allowed:
            return None
        return (
            f"The eigenvalues may have a relative error of {report.value_error or 1:.1e}. "
            'Too few entries were read: check="full" takes the passes that they need.'
        )

    def finish(self, answer: LowRank, report: Any) -> Eigenpairs:
        values = self._pairs.values.astype(self._vectors.real.dtype)
        return Eigenpairs(
            values=values, vectors=self._vectors, residuals=self._residuals, report=report
        )

    def _attempt(
        self,
        rank: int | None,
        value_tol: float | None,
        check: Check | None,
        rng: np.random.Generator,
    ) -> LowRank:
        """The SVD of A plus the shift. It leaves as many of A's pairs in `_pairs`."""
        base = self._base
        is_plain = base.traits.cheap_entries and not self._shift
        self.given |= {"rank": rank, "value_tol": value_tol}
        self.memory = self._memory_asked
        super().prepare(base if is_plain else Matrix.from_source(Shifted(base, self._shift)))
        answer = super().solve(check, rng)
        estimate = None if check is None else check(answer)
        self._is_thorough |= bool(self._shift) or (check is not None and not check.samples)
        found = answer.gather() if isinstance(answer, remote.RemoteLowRank) else answer
        pairs = Pairs.by_pass(base, found) if self._is_thorough else Pairs.of_factors(found)
        norm = linalg.norm(found.svd(copy=False)[1])
        # The approximation of a Hermitian matrix is as near its own adjoint as it is to the matrix.
        allowed = math.inf if estimate is None else 10 * estimate.error * (estimate.norm or norm)
        if pairs.skew > max(allowed, np.finfo(base.dtype).eps ** 0.4 * norm):
            raise not_hermitian("it and its adjoint", pairs.skew / norm)
        self._pairs = self._leading(pairs, answer.rank, by_value=bool(self._shift))
        return answer

    def _leading(self, pairs: Pairs, count: int, *, by_value: bool) -> Pairs:
        return pairs.largest(count) if by_value else pairs.strongest(count, self._value_aim)

    def _to_rank(
        self, answer: LowRank, rank: int, check: Check | None, rng: np.random.Generator
    ) -> LowRank:
        """Make `_pairs` the `rank` that were asked for."""
        n, width, by_value = self._base.shape[0], rank, self.given["which"] == "largest"
        for doubling in range(_MOST_DOUBLINGS + 1):
            values = self._pairs.values
            if len(values) < width or width == n:  # all others are 0, to rounding
                pairs = self._pairs.with_null_vectors(rank, self._base, rng)
                self._pairs = self._leading(pairs, rank, by_value=by_value)
                return answer
            if not by_value or np.count_nonzero(values > 0) >= rank:
                self._pairs = self._pairs.largest(rank) if by_value else self._pairs
                return answer
            falls = abs(values[-1]) < _FALLS_FAST * abs(values[0]) or not self._is_thorough
            if doubling == _MOST_DOUBLINGS or not falls:
                break
            width = min(2 * width + 8, n)
            answer = self._attempt(width, self._value_aim, check, rng)
        return self._by_shift(rank, check, rng)

    def _by_shift(self, rank: int, check: Check | None, rng: np.random.Generator) -> LowRank:
        """With no value negative, the largest lead. Errors are relative to the shifted values."""
        self._shift = -_SHIFT_MARGIN * float(self._pairs.values.min())
        is_led = self._value_aim or getattr(self.method, "leading_values", False)
        aim = self._value_aim or default_value_tol(self._base.dtype)
        tol = aim / 4 if is_led else None
        for _ in range(_MOST_TIGHTENINGS):
            answer = self._attempt(rank, tol, check, rng)
            needed = max(aim / self._magnification(), float(np.finfo(self._base.dtype).eps))
            if tol is None or tol <= needed:
                break
            tol = needed / 2
        return answer

    def _magnification(self) -> float:
        """Of a relative error, in taking the shift off. A value that is rounding counts as that."""
        values, eps = self._pairs.values, float(np.finfo(self._base.dtype).eps)
        shifted = values + self._shift
        return float((shifted / np.maximum(np.abs(values), eps * shifted.max())).max())

    def _of_pairs(self, check: Check, answer: LowRank) -> float:
        """The Frobenius error of the pairs that are returned."""
        is_same = len(self._pairs.values) >= answer.rank and self._is_thorough
        if is_same and not self._shift:  # they hold at least as much of A as the SVD does
            return float(check(answer).error)
        vectors, values = self._vectors, self._pairs.values
        order = np.argsort(-np.abs(values))
        signs = np.where(values < 0, -1, 1).astype(vectors.dtype)
        product = LowRank.from_svd(
            (vectors * signs)[:, order], np.abs(values)[order], vectors[:, order].conj().T
        )
        plain = self._base.traits.cheap_entries
        matrix = self._base if plain else Matrix.from_source(Shifted(self._base, 0.0))
        return float(check.estimator.estimate(matrix, product, check.rng).error)

    def _disagreement(self, answer: LowRank) -> float:
        """How far a modulus is from the nearest singular value, beyond rounding and relatively."""
        moduli, values = np.abs(self._pairs.values), answer.svd(copy=False)[1].astype(float)
        if not (len(values) and moduli.any()):
            return 0.0
        rounding = linalg.Rounding.USUAL * float(np.finfo(self._base.dtype).eps) * values[0]
        moduli = moduli[moduli > 0]
        return float(((np.abs(moduli[:, None] - values).min(axis=1) - rounding) / moduli).max())

    def _value_error(self, answer: LowRank, of_singular_values: float) -> float:
        if self._shift:
            return min(of_singular_values * self._magnification(), 1.0)
        return of_singular_values + (0 if self._is_thorough else max(self._disagreement(answer), 0))
