"""Timing, true errors and the printing of targets, shared by the benchmarks."""

import argparse
import importlib.metadata
import multiprocessing
import os
import platform
import statistics
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import scipy.linalg  # noqa: F401 (loads SciPy's BLAS, so that it is listed)
import threadpoolctl

import sublinalg as sla

# These hold a BLAS to older kernels than the processor has. Our compiled loops ignore them.
KERNEL_SETTINGS = {"OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "MKL_ENABLE_INSTRUCTIONS", "MKL_CBWR"}

# Idle BLAS threads spin for a while after a call, and would slow the next contestant.
SETTLE_SECONDS = 0.3
SLOW_SECONDS = 3  # beside which warming up counts for nothing


def once(run):
    """The time of a single call, and its result."""
    start = time.perf_counter()
    result = run()
    return time.perf_counter() - start, result


def timed(run, repeats=5):
    """The median time of `run()` after one warm-up call, and its last result."""
    time.sleep(SETTLE_SECONDS)
    run()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def timed_in_turns(runs, rounds, repeats=1):
    """Each run's median time. They take turns, so that a drift in speed meets all alike."""
    times = {name: [] for name in runs}
    for _ in range(rounds):
        for name, run in runs.items():
            times[name].append(timed(run, repeats)[0])
    return {name: statistics.median(values) for name, values in times.items()}


def timed_against(ours, theirs, known):
    """Both median times, where the peer once took `known` seconds. A slow one is not run again."""
    if known > SLOW_SECONDS:
        return timed(ours, 3)[0], known
    return tuple(timed_in_turns({"ours": ours, "theirs": theirs}, rounds=5).values())


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def two_cubes(n):
    return sla.registry.inputs.create("two-cubes", n=n).generate(rng=0)


def true_error(dense, u, s, vh):
    """The relative Frobenius error over every entry, by NumPy alone, a panel at a time."""
    missed = sum(
        np.linalg.norm(dense[start : start + 1000] - (u[start : start + 1000] * s) @ vh) ** 2
        for start in range(0, len(dense), 1000)
    )
    return float(np.sqrt(missed) / np.linalg.norm(dense))


def use_native_kernels():
    """Start again without any setting that holds BLAS back, since it reads them when it loads."""
    if KERNEL_SETTINGS & os.environ.keys():
        native = {key: value for key, value in os.environ.items() if key not in KERNEL_SETTINGS}
        sys.exit(subprocess.call([sys.executable, *sys.orig_argv[1:]], env=native))


def machine(packages=()):
    """The cores, the versions, and each BLAS with its kernel and threads."""
    names = ("numpy", "scipy", *packages)
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in names)
    libraries = {
        f"{one['internal_api']} {one['version']}, kernel {one.get('architecture', 'unknown')}, "
        f"{one['num_threads']} threads"
        for one in threadpoolctl.threadpool_info()
        if one["user_api"] == "blas"
    }
    blas = "; ".join(sorted(libraries)) or "unknown"
    return f"{os.cpu_count()} cores, Python {platform.python_version()}, {versions}\nBLAS: {blas}"


class Targets:
    """Prints each target with its measurement, and keeps the times of the races."""

    def __init__(self):
        self.missed, self.races = 0, []

    def at_most(self, label, value, limit):
        self._record(label, value, f"<= {limit:g}", value <= limit)

    def at_least(self, label, value, limit):
        self._record(label, value, f">= {limit:g}", value >= limit)

    def faster(self, label, ours, peer, theirs, wanted):
        """Our seconds against those of the peer of this name."""
        self.races.append((ours, peer, theirs))
        print(f"{label}: {ours:.3g} s; {peer}, {theirs:.3g} s")
        self.at_least(f"{label}, times faster", theirs / ours, wanted)

    def _record(self, label, value, target, met):
        print(f"{'met   ' if met else 'MISSED'} {label}: {value:.5g} (target {target})", flush=True)
        self.missed += not met


def main(title, cases, packages=()):
    """Run the cases that the command line names, or all. Exit with 1 if a target was missed."""
    use_native_kernels()
    named = {case.__name__: case for case in cases}
    parser = argparse.ArgumentParser(description=title)
    parser.add_argument("cases", nargs="*", help=", ".join(named))
    asked = parser.parse_args().cases or named
    if unknown := set(asked) - set(named):
        parser.error(f"no case {min(unknown)!r}; choose from {', '.join(named)}")
    print(f"\n== {title}\n{machine(packages)}")
    targets = Targets()
    for name in asked:
        named[name](targets)
    sys.exit(1 if targets.missed else 0)
