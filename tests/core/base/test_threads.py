"""`run_all` does every task once, passes errors on, and survives nesting and forks."""

import multiprocessing
import threading

import numpy as np
import pytest

from sublinalg.threads import run_all


def meet(threads):
    """It returns only if that many threads work at once."""
    barrier = threading.Barrier(threads, timeout=20)
    run_all(lambda _: barrier.wait(), range(threads), threads)


def test_nested_calls_do_every_task_once():
    done = []
    run_all(lambda i: run_all(lambda j: done.append((i, j)), range(9), 2), range(7), 2)
    assert sorted(done) == [(i, j) for i in range(7) for j in range(9)]


def test_a_helpers_error_reaches_the_caller():
    barrier, caller = threading.Barrier(2, timeout=20), threading.current_thread()

    def work(_):
        barrier.wait()
        if threading.current_thread() is not caller:
            raise KeyError

    with pytest.raises(KeyError):
        run_all(work, range(2), 2)


def test_helpers_treat_floating_point_errors_as_the_caller_does():
    barrier, seen = threading.Barrier(3, timeout=20), []
    with np.errstate(over="ignore"):
        run_all(lambda _: (barrier.wait(), seen.append(np.geterr()["over"])), range(3), 3)
    assert seen == ["ignore"] * 3


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_has_helpers_of_its_own():
    meet(3)
    child = multiprocessing.get_context("fork").Process(target=meet, args=(3,))
    child.start()
    child.join()
    assert child.exitcode == 0
