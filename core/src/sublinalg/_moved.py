"""Pickles name the private module of each class. These are the modules of earlier releases."""

HOMES = {
    "_as_matrix": "_matrix.opening",
    "_backend": "sources._backend",
    "_budget": "_base.budget",
    "_chunked": "sources._chunked",
    "_cur": "results._low_rank",
    "_drawn_kinds": "drawn._kinds",
    "_errors": "_base.errors",
    "_hierarchical": "tasks._hierarchical",
    "_load": "results._load",
    "_low_rank": "results._low_rank",
    "_lstsq": "tasks._lstsq",
    "_reads": "_matrix.reads",
    "_remote_results": "results._remote",
    "_report": "_runs.report",
    "_solution": "results._solution",
    "_sources": "sources._array sources._function sources._operator sources._sparse",
    "_spec_errors": "_plugins.spec_errors",
    "_stack": "_runs.stack",
    "_tasks": "tasks._low_rank",
}
