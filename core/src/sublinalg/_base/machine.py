"""The memory and cores that this process may use: the machine's, its container's or its job's."""

import contextlib
import ctypes
import functools
import math
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

_ROOT = Path("/")
_ASSUMED_MEMORY = 2**34  # a laptop's, where nothing tells the size
_UNREADABLE = AttributeError, LookupError, OSError, ValueError


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup, of version 1 or 2, and of each group above it."""
    mount = _ROOT / "sys/fs/cgroup"
    yield from (mount, mount / controller)  # all that a container may see
    with contextlib.suppress(*_UNREADABLE):
        for line in (_ROOT / "proc/self/cgroup").read_text("utf-8").splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                inner = Path(group.lstrip("/"))
                yield from (mount / controllers / folder for folder in (inner, *inner.parents))


def _least(*limits: Callable[[], float]) -> float:
    """Of those that can be read. "max" is no number, and 0 or -1 stands for no limit."""
    least = math.inf
    for limit in limits:
        with contextlib.suppress(*_UNREADABLE):
            least = min(least, value) if (value := limit()) > 0 else least
    return least


def _number(path: Path, word: int = 0) -> int:
    return int(path.read_text("utf-8").split()[word])


def _physical_memory() -> int:
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its own size first, then the total
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return int(status[1])
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


@functools.cache
def memory() -> int:
    """In bytes."""
    physical = _least(_physical_memory, lambda: _number(_ROOT / "proc/meminfo", 1) * 2**10)
    files = "memory.max", "memory.high", "memory.limit_in_bytes"
    groups = (group / file for group in _control_groups("memory") for file in files)
    allowed = _least(
        *(functools.partial(_number, path) for path in groups),
        lambda: int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20,
        lambda: int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"]) << 20,
    )
    return int(min(allowed, _ASSUMED_MEMORY if physical == math.inf else physical))


def _quota(group: Path) -> float:
    return _least(
        lambda: _number(group / "cpu.max") / _number(group / "cpu.max", 1),
        lambda: _number(group / "cpu.cfs_quota_us") / _number(group / "cpu.cfs_period_us"),
    )


@functools.cache
def _granted_cores() -> float:
    task = _least(lambda: int(os.environ["SLURM_CPUS_PER_TASK"]))
    return min(task, *map(_quota, _control_groups("cpu")))


def cores() -> int:
    """A share of a core counts as a whole one."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(own or 1, _granted_cores()))
