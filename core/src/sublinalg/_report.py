"""The record of how a result was made and how far it can be trusted."""

from typing import TYPE_CHECKING, Any

import attrs
from attrs.validators import instance_of, optional

from sublinalg._errors import InputError
from sublinalg._reads import ReadMap

if TYPE_CHECKING:
    from sublinalg._stack import Stack


def _pair(bounds: Any) -> tuple[float, float] | None:
    if bounds is None:
        return None
    low, high = bounds
    return float(low), float(high)


def maybe(*types: type) -> Any:
    return optional(instance_of(types))


class Restorable:
    """Unpickling gives the default to a field that an earlier release lacked."""

    __slots__ = ()

    def __getstate__(self: Any) -> dict[str, Any]:
        return attrs.asdict(self, recurse=False)

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        for field in attrs.fields(type(self)):
            object.__setattr__(self, field.name, state.get(field.name, field.default))


def brief(report: Any, *fields: str) -> str:
    """A report's repr: what it found. `to_dict` has the rest."""
    values = ((name, getattr(report, name)) for name in fields)
    shown = (
        f"{name}={value:.3g}" if isinstance(value, float) else f"{name}={value!r}"
        for name, value in values
        if value is not None
    )
    return f"<{type(report).__name__} {', '.join(shown)}>"


@attrs.frozen(kw_only=True, repr=False, getstate_setstate=False)
class Report(Restorable):
    """What a run read, the error its check saw, and all that is needed to repeat it.

    A result built or truncated by hand has not been checked, and carries an empty report.
    """

    error: float | None = attrs.field(default=None, validator=maybe(float))
    """The estimated relative Frobenius error, or None without a check."""
    value_error: float | None = attrs.field(default=None, validator=maybe(float))
    """The estimated largest relative error of the singular values, or None if it is unknown. For
    a method that does not work to a `value_tol` it is a bound, which may be far above it."""
    interval: tuple[float, float] | None = attrs.field(default=None, converter=_pair)
    """A confidence interval for the error, from the checks that have one."""
    check: str | None = attrs.field(default=None, validator=maybe(str))
    """The name of the check that gave `error`, such as "sampled" or "full"."""
    converged: bool | None = attrs.field(default=None, validator=maybe(bool))
    """Whether `tol` and `value_tol` were met, where they apply. None without a check."""
    method: str | None = attrs.field(default=None, validator=maybe(str))
    """The method that ran. For the default algorithm, the one that it chose."""
    entries_read: int = attrs.field(default=0, validator=instance_of(int))
    """Entries read by the algorithm and the check together; see `Matrix.entries_read`."""
    bytes_read: int | None = attrs.field(default=None, validator=maybe(int))
    """Bytes that they took from a file or store, or None without one; see `Matrix.bytes_read`."""
    reads: ReadMap | None = attrs.field(default=None, validator=maybe(ReadMap), eq=False)
    """Where they read. It is not saved, and takes no part in `to_dict` or in comparisons."""
    task: str | None = attrs.field(default=None, validator=maybe(str))
    input: dict[str, Any] | str | None = attrs.field(default=None, validator=maybe(dict, str))
    """The registered input or the file, if a `Stack` named one."""
    points: dict[str, Any] | str | None = attrs.field(default=None, validator=maybe(dict, str))
    """Likewise for the points of a hierarchical matrix."""
    variable: str | None = attrs.field(default=None, validator=maybe(str))
    """The array that the stack took from the file `input`; likewise `points_variable`."""
    points_variable: str | None = attrs.field(default=None, validator=maybe(str))
    seed: int | None = attrs.field(default=None, validator=maybe(int))
    """Pass it as `rng` to repeat the run."""
    algorithm: dict[str, Any] | None = attrs.field(default=None, validator=maybe(dict))
    """The algorithm's name and all its options, as `algorithm=` takes them. For a hierarchical
    matrix, the compressor's."""
    estimator: dict[str, Any] | None = attrs.field(default=None, validator=maybe(dict))
    """Likewise for `check=`."""
    requested_rank: int | None = attrs.field(default=None, validator=maybe(int))
    tol: float | None = attrs.field(default=None, validator=maybe(float))
    value_tol: float | None = attrs.field(default=None, validator=maybe(float))
    """The one that was given, or the default if that was enforced from the start."""
    memory: int | None = attrs.field(default=None, validator=maybe(int))
    """The memory budget, in bytes."""

    @property
    def stack(self) -> "Stack":
        """The run with every default resolved. Running it gives the same result again."""
        from sublinalg._stack import Stack  # it imports the tasks, which make reports

        if self.task is None:
            raise InputError("This result was not made by a task, so it has no stack to run.")
        method = "compressor" if self.task == "hierarchical" else "algorithm"
        return Stack(
            task=self.task,
            input=self.input,
            variable=self.variable,
            points_variable=self.points_variable,
            rank=self.requested_rank,
            tol=self.tol,
            value_tol=self.value_tol,
            points=self.points,
            check=self.estimator,
            rng=self.seed,
            memory=self.memory,
            **{method: self.algorithm},
        )

    def to_dict(self) -> dict[str, Any]:
        """The fields, as plain JSON data."""
        return attrs.asdict(self, filter=attrs.filters.exclude(attrs.fields(type(self)).reads))

    def __repr__(self) -> str:
        errors = ("error",) if self.tol and not self.value_tol else ("error", "value_error")
        found = "check", "converged", "method", "entries_read", "bytes_read", "seed"
        return brief(self, *errors, *found)
