"""Pickles name the private module of each class. These are the modules of earlier releases."""

import importlib
import sys
import types

_HOMES = {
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


def keep_old_paths() -> None:
    for old, homes in _HOMES.items():
        module = sys.modules[f"sublinalg.{old}"] = types.ModuleType(f"sublinalg.{old}")
        for home in homes.split():
            names = vars(importlib.import_module(f"sublinalg.{home}"))
            vars(module).update({key: names[key] for key in names if not key.startswith("__")})
