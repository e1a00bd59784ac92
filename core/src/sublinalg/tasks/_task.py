"""`Task`: the steps of a run, and the one driver that takes every task through them."""

import abc
import keyword
import os
import warnings
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from sublinalg import linalg, registry
from sublinalg._base.budget import parse_bytes
from sublinalg._base.errors import AccuracyWarning, InputError, PluginError, suggest
from sublinalg._matrix.matrix import Matrix
from sublinalg._matrix.opening import is_path_list, opened
from sublinalg._matrix.placement import for_task
from sublinalg._matrix.reading import OPTION_NAMES, ReadOptions
from sublinalg._matrix.selection import require_one_order, require_same_labels
from sublinalg._plugins.registry import as_data
from sublinalg._runs.arguments import AUTO, RESERVED, Argument, seed_from, streams
from sublinalg._runs.stack import read_options
from sublinalg.results import OperatorResult, Result
from sublinalg.tasks._check import Check, affords_pass, chosen_check, estimate_of, has_read_much


class Task(abc.ABC):
    """A subclass declares what it takes and gives `solve`. An instance is one run.

    The first line of its docstring is its command's help. `run` calls `open`, `prepare`,
    `solve`, `examine`, `describe`, `complaint` and `finish`. Their defaults suit an
    answer that is both a `Result` and an `Approximation` of the matrix. The input need not be a
    `Matrix`: the driver asks only for its `entries_read`, `bytes_read` and `reads`.
    """

    result: ClassVar[type[Result]]
    """The class that `finish` returns."""
    arguments: ClassVar[Mapping[str, Argument]] = {}
    """Those besides the matrix, the method, `check`, `rng` and `memory`."""
    methods: ClassVar[registry.Registry[Any] | None] = None
    """Where its methods are, if there is a choice. The argument `method_key` names one."""
    method_key: ClassVar[str] = "algorithm"
    default_method: ClassVar[str] = "auto"
    aliases: ClassVar[Mapping[str, str]] = {}
    """Methods that stand for others, which take the same options."""
    checks: ClassVar[registry.Registry[Any]] = registry.estimators
    full_check: ClassVar[str] = "full"
    """What "auto" is where `affords_pass`; elsewhere it is `sampled_check`."""
    sampled_check: ClassVar[str] = "sampled"
    default_missing: ClassVar[str] = "refuse"
    """How a stack reads its input by default. With "keep", the task gets NaN for a missing cell."""
    estimates_gaps: ClassVar[bool] = False
    """Whether it takes `missing="estimate"`. It then gets NaN, and `fits_present` is true."""
    small_blocks: ClassVar[bool] = False
    """Whether it reads many small blocks, so that a file is better not read on a cluster."""
    pairs_indices: ClassVar[bool] = False
    """Whether row i and column i stand for one thing, so that their labels must be in one order."""
    few_passes: ClassVar[bool] = False
    """Whether it reads the rows only a few times, so that a large table is better not loaded."""

    matrix: Matrix
    """Set by `prepare`: what the method works on."""
    goal: Any = None
    """What `solve` asked of the method, for the method's `remedy`."""

    _RECORDS = True  # the rows and columns that are read whole, for a sampled check
    _input: Any = None
    _further = ReadOptions(is_further=True)  # how b and its likes are read

    def __init_subclass__(cls) -> None:
        keys = [*cls.arguments] if cls.methods is None else [*cls.arguments, cls.method_key]
        flags = [(getattr(cls.arguments.get(key), "flag", None) or key) for key in keys]
        flags = [flag.replace("-", "_") for flag in flags]
        for name in (*keys, *flags):
            taken = name in RESERVED or flags.count(name) > 1 or keys.count(name) > 1
            if taken or keyword.iskeyword(name) or not name.isidentifier() or name[0] == "_":
                raise PluginError(f"{cls.__name__} cannot have an argument {name!r}. Rename it.")

    def __init__(self, _method: Any, _given: dict[str, Any], _memory: int | None) -> None:
        self.method = _method
        self.given = _given
        """The checked `arguments`. Write a settled default here, and the report repeats it."""
        self.memory = _memory
        """The budget in bytes, or None for the default; likewise."""

    @classmethod
    def run(
        cls,
        A: object,
        *,
        check: Any = "auto",
        rng: Any = None,
        memory: Any = None,
        **arguments: Any,
    ) -> Any:
        """Take the task through its steps. A plugin's public function calls this.

        Besides its own `arguments`, every task takes the options of `as_matrix`.
        """
        named = {key: arguments.pop(key, None) for key in ("variable", *OPTION_NAMES)}
        named = {key: value for key, value in named.items() if value is not None}
        further = arguments.pop("_further", cls._further)  # from a stack, which has opened A
        task = cls._resolved(arguments, memory)
        task._further = further
        if named:
            A, named = task._opened_with(A, named)
        task._input = task.matrix = task.open(A)
        if cls.pairs_indices:
            require_one_order(task._input)
        task.prepare(task._input)
        seed = seed_from(rng)
        method_rng, check_rng = streams(seed)
        checker = chosen_check(task, check, check_rng)
        try:
            answer = task.solve(checker, method_rng)
            estimate = None if checker is None else checker(answer)
        except MemoryError as error:
            raise InputError(f"Out of memory ({error}). Lower the size or `memory`.") from error
        report = task._report(answer, checker, estimate, {"rng": seed} | named)
        report = task._warned(answer, checker, report)
        return task._finished(answer, report)

    @classmethod
    def resolve_method(cls, spec: Any) -> Any:
        """The method for a name, a mapping, an object or None, in every interface alike."""
        assert cls.methods is not None
        method = cls.methods.resolve(cls.default_method if spec is None else spec)
        if cls.aliases and (other := cls.aliases.get(cls.methods._name_of(type(method)) or "")):
            return cls.methods.create(other, **attrs.asdict(method, recurse=False))
        return method

    @classmethod
    def table_options(cls, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """The `ReadOptions` that these arguments imply, such as `columns`. The user's prevail."""
        return {}

    @property
    def fits_present(self) -> bool:
        """Whether this run is to fit the entries that are present, and estimate the others."""
        return self._further.estimates

    def open(self, A: object) -> Any:
        """The input, under a count of this run's own. The report has all that is read of it."""
        if self.few_passes and (isinstance(A, str | os.PathLike) or is_path_list(A)):
            A = self._opened_with(A, {})[0]
        return for_task(opened(A), record=self._RECORDS)

    def prepare(self, A: Any) -> None:
        """Refuse what does not suit. An override may pass on a view of the opened input."""
        self.matrix = A if A is self._input else for_task(opened(A), record=self._RECORDS)

    def beside(self, key: str) -> Any:
        """The argument that has something for each row; refused if its labels are other rows'."""
        data = self.given[key]
        if isinstance(data, Matrix) or hasattr(data, "iloc") or hasattr(data, "coords"):
            other = opened(data, None, Task._further)
            if other.shape[0] == self.matrix.shape[0]:
                require_same_labels(self.matrix, other, key)
        return data

    def affords_pass(self) -> bool:
        """Whether the default check is to read every entry."""
        matrix: object = self.matrix
        if not isinstance(matrix, Matrix):
            return True
        on_workers = matrix.traits.remote and hasattr(self.method, "replaceable")
        return affords_pass(matrix, by_chunks=on_workers)

    def has_read_much(self) -> bool:
        """Whether it might as well by now."""
        matrix: object = self.matrix
        return isinstance(matrix, Matrix) and has_read_much(matrix)

    @abc.abstractmethod
    def solve(self, check: Check | None, rng: np.random.Generator) -> Any:
        """The best answer found, even if it misses the goal. One that repairs calls `check`."""

    def examine(self, check: Check, answer: Any) -> Any:
        """The verdict on an answer: anything with a relative `error`, or None if there is none.

        By default that of `check.estimator`, if the answer is an `Approximation` of the matrix.
        """
        is_matrix = hasattr(answer, "block") or hasattr(answer, "matmat")
        return estimate_of(check, self.matrix, answer, self.given.get("tol")) if is_matrix else None

    def describe(self, answer: Any, estimate: Any) -> dict[str, Any]:
        """The fields of `result.report_type` that the driver does not know.

        `estimate` is None if nothing was checked.
        """
        if estimate is None:
            return {}
        tol, seen = self.given.get("tol"), ("value_error", "interval")
        converged = tol is None or bool(estimate.error <= tol)
        return {"converged": converged} | {key: getattr(estimate, key, None) for key in seen}

    def complaint(self, check: Check, answer: Any, report: Any) -> str | None:
        """The text of a warning, if the goal was missed."""
        if report.converged is not False:
            return None
        at = f" at rank {answer.rank}" if hasattr(answer, "rank") else ""
        above = f", above tol={report.tol:.3g}" if report.tol else ""
        seen = f"The {report.check} check saw a relative error of {report.error:.2e}{at}{above}."
        return f"{seen} {self.remedy(answer, report)}"

    def remedy(self, answer: Any, report: Any) -> str:
        """What to do about a missed `tol`."""
        if not isinstance(self.matrix, Matrix):
            return self._advice()
        rank, precision = self.given.get("rank"), np.finfo(self.matrix.dtype)
        if rank and getattr(answer, "rank", None) == rank < min(self.matrix.shape):
            return "The rank cap was reached. Raise `rank` or `tol`."
        if report.error <= linalg.Rounding.UNATTAINABLE * precision.eps:
            wider = ", or give the matrix in double precision" if precision.bits < 64 else ""
            return f"That is the rounding level of {self.matrix.dtype}. Raise `tol`{wider}."
        return (
            self.matrix._source.diagnose(report.error)
            or self.limit_reached(answer)
            or self._advice()
        )

    def limit_reached(self, answer: Any) -> str | None:
        """For `remedy`: a limit that stopped the method, such as the memory budget, if one did."""
        return None

    def finish(self, answer: Any, report: Any) -> Any:
        """The result, with its report."""
        return answer.with_report(report)

    @staticmethod
    def _read_as(how: ReadOptions, arguments: Mapping[str, Any]) -> ReadOptions:
        """The last word on the options, once the user's have joined the `table_options`."""
        return how

    @classmethod
    def _resolved(cls, arguments: dict[str, Any], memory: Any) -> Self:
        method = (
            None if cls.methods is None else cls.resolve_method(arguments.pop(cls.method_key, None))
        )
        for key in arguments.keys() - cls.arguments.keys():
            known = [*cls.arguments, "variable", *OPTION_NAMES]
            raise InputError(f"Unknown argument {key!r}. {suggest(key, known)}")
        if not issubclass(getattr(cls, "result", object), Result):
            raise PluginError(f"{cls.__name__} has no `result`. Set it to a subclass of Result.")
        present = {key for key, value in arguments.items() if value is not None}
        for key in present:
            for rival in present.intersection(cls.arguments[key].excludes):
                raise InputError(f"{key} and {rival} are both given. Keep one of the two.")
        given = {key: one.read(key, arguments.get(key)) for key, one in cls.arguments.items()}
        return cls(method, given, None if memory is None else parse_bytes(memory))

    def _opened_with(self, A: object, named: dict[str, Any]) -> tuple[Matrix, dict[str, Any]]:
        """The input under these table options, and those as a report keeps them."""
        checked = ReadOptions(**{key: named[key] for key in named if key != "variable"})
        named = {key: as_data(getattr(checked, key, named[key])) for key in named}
        how = read_options(type(self), named, self.given | {"memory": self.memory})
        self._further = how._further()
        return opened(A, named.get("variable"), how), named

    def _warned(self, answer: Any, check: Check | None, report: Any) -> Any:
        if check is None or not (complaint := self.complaint(check, answer, report)):
            return report
        warnings.warn(complaint, AccuracyWarning, stacklevel=4)
        return attrs.evolve(report, converged=False)

    def _finished(self, answer: Any, report: Any) -> Any:
        result, name = self.finish(answer, report), type(self).__name__
        if not isinstance(result, self.result):
            raise PluginError(f"{name} gave a {type(result).__name__}, not its `result`.")
        given = self._input
        if (
            isinstance(result, OperatorResult)
            and isinstance(given, Matrix)
            and result.shape == given.shape
        ):
            result._axes = given.row_labels, given.col_labels
        return result

    def _advice(self, otherwise: str | None = None) -> str:
        own: str | None = self.method.remedy(self.goal) if hasattr(self.method, "remedy") else None
        if self.methods is None or self.methods._name_of(type(self.method)) == self.default_method:
            return own or otherwise or "Raise `tol`."
        default = f"the default {self.method_key} with check={self.full_check!r}"
        return own or otherwise or f"Raise `tol`, or use {default}, which repairs its result."

    def _report(self, answer: Any, check: Check | None, estimate: Any, keys: dict[str, Any]) -> Any:
        kind = self.result.report_type
        method = None if self.method is None else registry.describe(self.method)
        name = registry.tasks._name_of(type(self))
        fields: dict[str, Any] = {
            "task": name,
            "method": name if method is None else method["name"],
            kind._METHOD_FIELD: method,
            "entries_read": self._input.entries_read,
            "bytes_read": self._input.bytes_read,
            "evaluations": getattr(self._input, "evaluations", None),
            "reads": self.matrix.reads,
            "reading": (isinstance(self.matrix, Matrix) and self.matrix.reading.to_dict()) or None,
        }
        if check is not None and estimate is not None:
            choice = check._choice
            used = registry.describe(choice.estimator)
            # Only "auto" repeats a run whose check changed on the way.
            fields["estimator"] = dict(AUTO) if choice.has_widened else used
            fields["check"] = used["name"] if choice.was_used else "task's own"
            fields["error"] = float(estimate.error)
        fields |= self.describe(answer, estimate)
        plain = {key: self.given[key] for key in self.arguments if self.given[key] is not None}
        for key, argument in self.arguments.items():
            is_name = argument.names_column and isinstance(plain.get(key), str)
            is_data = argument.type is Matrix and not is_name
            if is_data and plain.pop(key, None) is not None and key not in kind._FIELD_OF:
                plain[key] = True  # so that its stack does not run without it
        keys = plain | {"memory": self.memory} | keys
        return kind(**fields | kind._fields_for(keys, fields.get("options")))
