"""The result of `lstsq`."""

import os
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from attrs.validators import instance_of

from sublinalg import _archive
from sublinalg._labels import Names
from sublinalg._reads import ReadMap
from sublinalg._report import Restorable, brief, maybe
from sublinalg._types import Array, unformed

if TYPE_CHECKING:
    from sublinalg._stack import Stack


@attrs.frozen(kw_only=True, repr=False, getstate_setstate=False)
class SolutionReport(Restorable):
    """What a least-squares run read, what its check saw, and what is needed to repeat it."""

    residual_norm: float | None = attrs.field(validator=maybe(float))
    """The norm of `b - A x` over all right-hand sides, or None without a check."""
    error: float | None = attrs.field(validator=maybe(float))
    """The estimated distance from the optimum: the residual over the least possible, less 1."""
    backward_error: float | None = attrs.field(validator=maybe(float))
    """The least relative change to the columns of A and b that makes x exact; full check only."""
    check: str | None = attrs.field(validator=maybe(str))
    converged: bool | None = attrs.field(validator=maybe(bool))
    """Whether `error` is within `tol`, or without one, `backward_error` at rounding level. None
    if the check cannot tell."""
    method: str | None = attrs.field(default=None, validator=maybe(str))
    """The method that ran. For the default solver, the one that it chose."""
    rank: int = attrs.field(validator=instance_of(int))
    """The numerical rank of A, or of the sample of it that was solved."""
    entries_read: int = attrs.field(validator=instance_of(int))
    """Of A and of b, by the solver and the check."""
    bytes_read: int | None = attrs.field(default=None, validator=maybe(int))
    """What they took from files or stores, or None without any; see `Matrix.bytes_read`."""
    reads: ReadMap | None = attrs.field(default=None, validator=maybe(ReadMap), eq=False)
    """Where they read A; see `Report.reads`."""
    seed: int = attrs.field(validator=instance_of(int))
    solver: dict[str, Any] = attrs.field(validator=instance_of(dict))
    estimator: dict[str, Any] | None = attrs.field(validator=maybe(dict))
    tol: float | None = attrs.field(validator=maybe(float))
    ridge: float = attrs.field(validator=instance_of(float))
    memory: int = attrs.field(validator=instance_of(int))
    input: dict[str, Any] | str | None = attrs.field(default=None, validator=maybe(dict, str))
    """The registered input or the file, if a `Stack` named one; likewise `b` and `target`."""
    b: dict[str, Any] | str | None = attrs.field(default=None, validator=maybe(dict, str))
    target: int | str | None = attrs.field(default=None, validator=maybe(int, str))
    variable: str | None = attrs.field(default=None, validator=maybe(str))
    """The array that the stack took from the file `input`; likewise `b_variable`."""
    b_variable: str | None = attrs.field(default=None, validator=maybe(str))

    @property
    def stack(self) -> "Stack":
        """The run with every default resolved. Running it gives the same result again."""
        from sublinalg._stack import Stack  # it imports the tasks, which make reports

        same = ("variable", "b", "b_variable", "target", "tol", "ridge", "solver", "memory")
        arguments = {name: getattr(self, name) for name in same}
        return Stack("lstsq", self.input, check=self.estimator, rng=self.seed, **arguments)

    def to_dict(self) -> dict[str, Any]:
        """The fields, as plain JSON data."""
        return attrs.asdict(self, filter=attrs.filters.exclude(attrs.fields(type(self)).reads))

    def __repr__(self) -> str:
        found = "residual_norm", "error", "check", "converged", "entries_read"
        return brief(self, *found, "bytes_read", "seed")


@attrs.frozen(eq=False, repr=False)
class Solution:
    """A least-squares solution `x`, with a column for each of b's, and its report."""

    x: Array
    report: SolutionReport
    shape: tuple[int, int]
    """The shape of A."""
    labels: Names = None
    """The name of each row of `x`, if the columns of A had names."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `x` and the report to exactly `path`, atomically; `load` reads them."""
        header = {"kind": "solution", "shape": self.shape, "report": self.report.to_dict()}
        _archive.write(path, header | {"labels": self.labels}, {"x": self.x})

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
