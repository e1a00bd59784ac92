"""The record of how a result was made and how far it can be trusted."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import attrs
from attrs.validators import instance_of, optional

from sublinalg._base.errors import InputError
from sublinalg._matrix.reads import ReadMap
from sublinalg._runs.stack import Stack, task_named


def _pair(bounds: Any) -> tuple[float, float] | None:
    if bounds is None:
        return None
    low, high = bounds
    return float(low), float(high)


def _maybe(*types: type, default: object = None, **more: Any) -> Any:
    return attrs.field(default=default, validator=optional(instance_of(types)), **more)


def _same(*names: str) -> dict[str, str]:
    return {name: name for name in names}


@attrs.frozen(kw_only=True, repr=False, getstate_setstate=False)
class BaseReport:
    """What the reports of all tasks have."""

    _FIELD_OF: ClassVar[dict[str, str]] = {"check": "estimator", "rng": "seed"} | _same(
        "input", "variable", "tol", "memory"
    )
    """The field that keeps each key of a stack. Those without one are kept in `options`."""
    _METHOD_FIELD: ClassVar[str]

    error: float | None = _maybe(float)
    """The estimated relative error, or None without a check. For an approximation it is in the
    Frobenius norm; for least squares it is the residual over the least possible, less 1."""
    check: str | None = _maybe(str)
    """The name of the check that gave `error`, such as "sampled" or "full"."""
    converged: bool | None = _maybe(bool)
    """Whether `tol` and `value_tol` were met, where they apply; for least squares without a `tol`,
    whether `backward_error` is at rounding level. None if no check can tell."""
    method: str | None = _maybe(str)
    """The method that ran. For a default that chooses, the one that it chose."""
    entries_read: int = attrs.field(default=0, validator=instance_of(int))
    """Entries read by the method and the check together, b's too; see `Matrix.entries_read`."""
    bytes_read: int | None = _maybe(int)
    """Bytes that they took from a file or store, or None without one; see `Matrix.bytes_read`."""
    evaluations: int | None = _maybe(int)
    """For a costly matrix, `Matrix.evaluations` at the end: its distinct entries, or columns."""
    reads: ReadMap | None = _maybe(ReadMap, eq=False)
    """Where they read A. It is not saved, and takes no part in `to_dict` or in comparisons."""
    task: str | None = _maybe(str)
    """None for a result that was built by hand or derived from another, and so has no `stack`."""
    input: dict[str, Any] | str | list[str] | None = _maybe(dict, str, list)
    """The registered input or the files, if a `Stack` named one."""
    variable: str | None = _maybe(str)
    """The array that the stack took from that file."""
    reading: dict[str, Any] | None = _maybe(dict)
    """What was guessed and left out in reading the input, if anything; see `Matrix.reading`."""
    seed: int | None = _maybe(int)
    """Pass it as `rng` to repeat the run."""
    estimator: dict[str, Any] | None = _maybe(dict)
    """The check's name and all its options, as `check=` takes them."""
    tol: float | None = _maybe(float)
    memory: int | None = _maybe(int)
    """The memory budget, in bytes."""
    options: dict[str, Any] | None = _maybe(dict)
    """The keys of its stack that have no field here: a plugin's, and those for reading tables."""

    @property
    def stack(self) -> Stack:
        """The run with every default resolved. On the same data, it gives the same result again.

        It names its input only if the run came from a `Stack`. Otherwise pass the data to `run`.
        """
        if self.task is None:
            raise InputError("This result was not made by a task, so it has no stack to run.")
        task = task_named(self.task)
        fields = self._FIELD_OF | {task.method_key: self._METHOD_FIELD}
        given = {key: getattr(self, field) for key, field in fields.items()} | (self.options or {})
        for key, argument in task.arguments.items():
            if given.get(key) is not None:  # what it excludes was settled from it
                given |= dict.fromkeys(argument.excludes)
        return Stack(self.task, **given)

    def to_dict(self) -> dict[str, Any]:
        """The fields, as plain JSON data."""
        return attrs.asdict(self, filter=attrs.filters.exclude(attrs.fields(type(self)).reads))

    def _with(self, arguments: Mapping[str, Any]) -> Self:
        """With these keys of a stack."""
        return attrs.evolve(self, **self._fields_for(arguments, self.options))

    @classmethod
    def _fields_for(cls, arguments: Mapping[str, Any], options: Any) -> dict[str, Any]:
        known = cls._FIELD_OF
        others = (options or {}) | {k: v for k, v in arguments.items() if k not in known}
        fields = {known[key]: value for key, value in arguments.items() if key in known}
        return fields | {"options": others or None}

    def _derived(self) -> Self:
        """For a result that running the task again would not give."""
        return attrs.evolve(self, task=None)

    def _brief(self, *fields: str) -> str:
        """A repr: what the run found. `to_dict` has the rest."""
        shown = (
            f"{name}={value:.3g}" if isinstance(value, float) else f"{name}={value!r}"
            for name in (*fields, "entries_read", "evaluations", "bytes_read", "seed")
            if (value := getattr(self, name)) is not None
        )
        return f"<{type(self).__name__} {', '.join(shown)}>"

    def __getstate__(self) -> dict[str, Any]:
        return attrs.asdict(self, recurse=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A field that an earlier release lacked gets its default."""
        for field in attrs.fields(type(self)):
            object.__setattr__(self, field.name, state.get(field.name, field.default))


@attrs.frozen(kw_only=True, repr=False, getstate_setstate=False)
class Report(BaseReport):
    """What a run read, the error its check saw, and all that is needed to repeat it.

    A result built or truncated by hand has not been checked, and carries an empty report.
    """

    _FIELD_OF = (
        BaseReport._FIELD_OF
        | {"rank": "requested_rank"}
        | _same("value_tol", "points", "points_variable")
    )
    _METHOD_FIELD = "algorithm"

    value_error: float | None = _maybe(float)
    """The estimated largest relative error of the singular values, or None if it is unknown. For
    a method that does not work to a `value_tol` it is a bound, which may be far above it."""
    interval: tuple[float, float] | None = attrs.field(default=None, converter=_pair)
    """A confidence interval for the error, from the checks that have one."""
    points: dict[str, Any] | str | list[str] | None = _maybe(dict, str, list)
    """As `input`, for the points of a hierarchical matrix; likewise `points_variable`."""
    points_variable: str | None = _maybe(str)
    algorithm: dict[str, Any] | None = _maybe(dict)
    """The algorithm's name and all its options, as `algorithm=` takes them. For a hierarchical
    matrix, the compressor's."""
    requested_rank: int | None = _maybe(int)
    value_tol: float | None = _maybe(float)
    """The one that was given, or the default if that was enforced from the start."""

    def __repr__(self) -> str:
        errors = ("error",) if self.tol and not self.value_tol else ("error", "value_error")
        return self._brief(*errors, "check", "converged", "method")


@attrs.frozen(kw_only=True, repr=False, getstate_setstate=False)
class SolutionReport(BaseReport):
    """What a least-squares run read, what its check saw, and what is needed to repeat it."""

    _FIELD_OF = BaseReport._FIELD_OF | _same("ridge", "b", "b_variable", "target")
    _METHOD_FIELD = "solver"

    task: str | None = _maybe(str, default="lstsq")
    residual_norm: float | None = _maybe(float)
    """The norm of `b - A x` over all right-hand sides, or None without a check."""
    backward_error: float | None = _maybe(float)
    """The least relative change to the columns of A and b that makes x exact; full check only."""
    rank: int = attrs.field(validator=instance_of(int))
    """The numerical rank of A, or of the sample of it that was solved."""
    rank_is_bound: bool = attrs.field(default=False, validator=instance_of(bool))
    """Whether the rank may be lower than `rank`, as for a large sparse matrix with a ridge."""
    solver: dict[str, Any] = attrs.field(validator=instance_of(dict))
    ridge: float = attrs.field(default=0.0, validator=instance_of(float))
    b: dict[str, Any] | str | list[str] | None = _maybe(dict, str, list)
    """As `input`, for the right-hand side; likewise `b_variable`."""
    b_variable: str | None = _maybe(str)
    target: int | str | None = _maybe(int, str)
    """The input's column that served as b, if one did."""

    def __repr__(self) -> str:
        return self._brief("residual_norm", "error", "check", "converged")
