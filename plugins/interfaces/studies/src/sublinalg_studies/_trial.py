"""Running and judging trials, in this process or on a worker."""

import functools
import math
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import attrs
from attrs.validators import instance_of, optional

import sublinalg as sla
from sublinalg_studies._grid import Cell, Problem
from sublinalg_studies._truth import Instance

_LONGEST_FAILURE = 500  # letters, so that a journal's line stays short
_LARGEST_ERROR = 1e100  # so that ratios, deviations and logarithmic axes stay finite
_LIBRARIES = {
    "sublinalg",
    "sublinalg_studies",
    "numpy",
    "scipy",
    "distributed",
    *sys.stdlib_module_names,
}
# Trials on several threads would distort each other's times, and warning filters are global.
_ONE_AT_A_TIME = threading.RLock()


def _finite(_: object, field: "attrs.Attribute[Any]", value: float) -> None:
    if not 0 <= value < math.inf:
        raise ValueError(f"{field.name} is {value}")


def _measured(kind: type) -> Any:
    validators: list[Any] = [instance_of(kind), _finite]
    return attrs.field(default=None, validator=optional(validators))


@attrs.frozen(kw_only=True)
class Outcome:
    """What one run gave. If it raised an exception, `failure` has the message and no more."""

    error: float | None = _measured(float)
    optimum: float | None = _measured(float)
    rank_found: int | None = _measured(int)
    entries_read: int | None = _measured(int)
    entries: int | None = _measured(int)
    """Those of the whole matrix, and of any b."""
    seconds: float | None = _measured(float)
    missed: bool = attrs.field(default=False, validator=instance_of(bool))
    """Whether a `tol` was missed: truly, if the measure is the one it is given in."""
    failure: str | None = attrs.field(default=None, validator=optional(instance_of(str)))

    @property
    def ratio(self) -> float | None:
        if self.error is None or self.optimum is None:
            return None
        return self.error / self.optimum if self.optimum else 1.0

    @staticmethod
    def of_failure(error: BaseException) -> "Outcome":
        message = f"{type(error).__name__}: {error}"[:_LONGEST_FAILURE]
        return Outcome(failure=message.rstrip() + _origin(error))


def _origin(error: BaseException) -> str:
    """The last line of a component that the exception passed, unless its message says all."""
    if isinstance(error, sla.InputError | sla.PluginError | sla.AlgorithmFailure):
        return ""
    places = [
        f" ({Path(frame.f_code.co_filename).name}, line {line})"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES
    ]
    return places[-1] if places else ""


@attrs.frozen
class Job:
    """One trial, with its components made, so that a worker needs no registration of them."""

    index: int
    stack: sla.Stack
    task: str
    measure: str
    dtype: str | None

    @staticmethod
    def of(index: int, cell: Cell, seed: int) -> "Job":
        return Job(index, cell.stack(seed), cell.settings["task"], cell.measure, cell.dtype)


@attrs.frozen
class Batch:
    """The trials that share one draw of a problem."""

    problem: Problem
    seed: int
    jobs: tuple[Job, ...]

    def outcomes(self) -> Iterator[tuple[int, Outcome]]:
        instance = functools.cache(lambda: Instance(self.problem, self.seed))
        for job in self.jobs:
            with _ONE_AT_A_TIME, warnings.catch_warnings():
                warnings.simplefilter("ignore", sla.AccuracyWarning)
                try:
                    outcome = _attempt(instance(), job)
                except (Exception, SystemExit) as error:  # noqa: BLE001 (the study goes on)
                    outcome = Outcome.of_failure(error)
            yield job.index, outcome


def _attempt(instance: Instance, job: Job) -> Outcome:
    arguments = instance.arguments(job.task, job.dtype)
    start = time.perf_counter()
    result = job.stack.run(**arguments)
    seconds = time.perf_counter() - start
    with warnings.catch_warnings():
        # An error that has not settled is not the true one.
        warnings.simplefilter("error", sla.AccuracyWarning)
        error, optimum = instance.judge(result, job.measure)
    if not error < _LARGEST_ERROR:
        raise OverflowError(f"The relative error is {error:.1e}.")
    report = result.report
    missed = report.converged is False
    if report.tol is not None and job.measure == "frobenius":
        missed = error > report.tol
    elif report.tol is not None and job.measure == "residual" and optimum is not None:
        missed = error > (1 + report.tol) * optimum + _rounding(instance)
    return Outcome(
        error=float(error),
        optimum=None if optimum is None else float(optimum),
        rank_found=getattr(result, "rank", getattr(report, "rank", None)),
        entries_read=report.entries_read,
        entries=sum(
            math.prod(part.shape) for part in (instance.matrix, instance.b) if part is not None
        ),
        seconds=seconds,
        missed=bool(missed),
    )


def _rounding(instance: Instance) -> float:
    """The residual that a consistent system may keep."""
    return 100 * instance.eps * math.sqrt(instance.matrix.shape[1])
