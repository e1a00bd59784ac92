"""Named arrays in groups, as HDF5, Zarr and netCDF hold them."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from sublinalg_files._stores._stored import Stored


@dataclasses.dataclass(frozen=True, kw_only=True)
class Node:
    """An array or a group, as far as it is known without opening it."""

    attributes: Mapping[str, Any]
    shape: tuple[int, ...] | None = None
    """None for a group."""
    is_numeric: bool = False
    axes: tuple[str | None, ...] = ()
    """For each axis, the path at which its coordinates would stand."""
    dimensions: tuple[object, ...] = ()
    """Their names, where those paths do not give them."""


@dataclasses.dataclass(frozen=True)
class Tree:
    nodes: Mapping[str, Node]
    """By their paths, which have no leading slash. That of the root is empty."""
    open: Callable[[str], Stored]
    """The array at a path; `InputError` if it is not safe to read."""
