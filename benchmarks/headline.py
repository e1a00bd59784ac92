"""One row for each task, as a Markdown table. Name tasks to run only those.

A row is the first race of a case in another script, which runs in a process of its own.
"""

import importlib
import sys

from harness import Targets, in_fresh_process, machine, once, use_native_kernels

# The task, the problem, and the case.
ROWS = [
    ("approximate", "SVD of a smooth 16,000 x 16,000 array, to 1e-8", "in_memory.svd"),
    ("cur", "Rows and columns of that array", "in_memory.cur"),
    ("pca", "100 components of sparse text, 127,998 x 62,372", "pca.text"),
    ("eigh", "50 eigenpairs of a graph of 20,000 images", "pca.graph"),
    ("principal_coordinates", "2,000 series under time warping", "costly.coordinates"),
    ("lstsq", "200,000 x 500, of condition 1e8", "least_squares.large"),
    ("regress", "Flights on three absorbed factors, clustered errors", "fixed_effects.flights"),
    ("krige", "Fitting a Matern kernel to 10,000 points of terrain", "kriging.small_terrain"),
    ("hierarchical", "Solve and determinant, 100,000 points on a line", "hierarchical.line"),
    ("solve_toeplitz", "131,072 unknowns", "hierarchical.toeplitz"),
    ("multipole", "A product with 1 / r, 100,000 points in a cube", "multipole.cube"),
    ("RBFInterpolator", "A thin plate through 100,000 points of terrain", "kriging.thin_plate"),
    ("KernelRidge", "15,000 images, 10 targets", "kernel_methods.ridge"),
    ("as_matrix", "Reading a CSV file of 200 MB", "tables.decimals"),
]


def run(case):
    script, name = case.split(".")
    getattr(importlib.import_module(script), name)(targets := Targets())
    return targets


def main():
    use_native_kernels()
    if unknown := set(sys.argv[1:]) - {task for task, *_ in ROWS}:
        sys.exit(f"No task {min(unknown)!r}. Choose from {', '.join(row[0] for row in ROWS)}.")
    lines, missed = ["| Task | Problem | Ours | Peer | Times faster |", "|---|---|---|---|---|"], 0
    for task, problem, case in ROWS:
        if task in (sys.argv[1:] or [task]):
            print(f"\n== {task}: {case}", flush=True)
            seconds, targets = once(lambda case=case: in_fresh_process(run, case))
            print(f"This case took {seconds:.0f} s.")
            (ours, peer, theirs), missed = targets.races[0], missed + targets.missed
            times = f"{ours:#.3g} s | {peer.partition(',')[0]}, {theirs:#.3g} s"
            lines.append(f"| `{task}` | {problem} | {times} | {theirs / ours:.1f} |")
    print("", machine(["scikit-learn"]), "", *lines, sep="\n")
    sys.exit(1 if missed else 0)


if __name__ == "__main__":
    main()
