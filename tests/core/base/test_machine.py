"""The limits of containers and batch jobs, from the files that Linux shows for them."""

import os

import pytest

import sublinalg as sla
from sublinalg._base import machine

GIB = 2**30
JOB = "system.slice/slurmstepd.scope/job_7"
V2 = {"proc/self/cgroup": f"0::/{JOB}/step_0/task_0\n"}
V1 = {"proc/self/cgroup": "5:cpu,cpuacct:/slurm/job_7\n4:memory:/slurm/job_7/step_0\n0::/\n"}


@pytest.fixture
def system(tmp_path, monkeypatch):
    """A machine of 64 GiB and 16 cores, which shows these files and variables."""

    def lay(entries):
        for name, text in entries.items():
            if name.isupper():
                monkeypatch.setenv(name, text)
                continue
            path = tmp_path / (name if name.startswith("proc") else f"sys/fs/cgroup/{name}")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{text}\n".replace("\n\n", "\n"))
        machine.memory.cache_clear()
        machine._granted_cores.cache_clear()

    for name in list(os.environ):
        if name.startswith("SLURM_") or name.endswith("_THREADS"):
            monkeypatch.delenv(name)
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    monkeypatch.setattr(machine, "_physical_memory", lambda: 64 * GIB)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(sla.threads, "_blas", lambda: None)
    yield lay
    lay({})


@pytest.mark.parametrize(
    ("entries", "gibibytes"),
    [
        ({}, 64),
        ({"memory.max": GIB}, 1),
        (
            V2 | {"memory.max": "max", f"{JOB}/memory.max": GIB, f"{JOB}/step_0/memory.max": "max"},
            1,
        ),
        (V2 | {f"{JOB}/memory.max": 8 * GIB, f"{JOB}/step_0/memory.high": 2 * GIB}, 2),
        (V2 | {"other.slice/memory.max": GIB}, 64),
        (V1 | {"memory/memory.limit_in_bytes": GIB}, 1),
        (V1 | {"memory/memory.limit_in_bytes": 2**63 - 4096}, 64),
        (V1 | {"memory/slurm/job_7/memory.limit_in_bytes": GIB}, 1),
        ({"SLURM_MEM_PER_NODE": "4096"}, 4),
        ({"SLURM_MEM_PER_NODE": "0"}, 64),
        ({"SLURM_MEM_PER_CPU": "1024", "SLURM_CPUS_ON_NODE": "3"}, 3),
        ({"proc/self/cgroup": "garbage", "memory.max": ""}, 64),
    ],
)
def test_memory(system, entries, gibibytes):
    system(entries)
    assert sla.memory_limit() == gibibytes * GIB // 2


@pytest.mark.parametrize(
    ("entries", "gibibytes"),
    [({"memory.max": GIB}, 1), ({"proc/meminfo": "MemTotal:  3145728 kB\nMemFree: 1 kB"}, 3)],
)
def test_memory_without_sysconf(system, monkeypatch, entries, gibibytes):
    monkeypatch.setattr(machine, "_physical_memory", lambda: os.no_such_function())
    system(entries)
    assert sla.memory_limit() == gibibytes * GIB // 2


@pytest.mark.parametrize(
    ("entries", "threads"),
    [
        ({}, 16),
        ({"cpu.max": "max 100000"}, 16),
        ({"cpu.max": "50000 100000"}, 1),
        (V2 | {f"{JOB}/cpu.max": "250000 100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 16),
        (
            V1
            | {
                "cpu,cpuacct/slurm/cpu.cfs_quota_us": 4000,
                "cpu,cpuacct/slurm/cpu.cfs_period_us": 1000,
            },
            4,
        ),
        ({"SLURM_CPUS_PER_TASK": "5"}, 5),
        ({"OMP_NUM_THREADS": "2,1"}, 2),
        ({"OMP_NUM_THREADS": "8", "MKL_NUM_THREADS": "3"}, 3),
        ({"OMP_NUM_THREADS": "0", "OPENBLAS_NUM_THREADS": "many"}, 16),
        ({"OMP_NUM_THREADS": "64"}, 16),
    ],
)
def test_threads(system, entries, threads):
    system(entries)
    assert sla.threads.available() == threads
