"""Which of a file's arrays is the matrix, and the account of that choice."""

import math
from collections.abc import Mapping, Sequence

from sublinalg import InputError
from sublinalg.protocols import Reading
from sublinalg_files._common import DEEPEST, choose, quoted

_NAMED = 5  # arrays in a message, which then fits on a line


def require_shallow(depth: int) -> None:
    if depth > DEEPEST:
        raise InputError(f"Its structs nest over {DEEPEST} deep. Save the matrix by itself.")


def chosen(
    shapes: Mapping[str, tuple[int, ...]],
    variable: str | None,
    *,
    note: str = "",
    closed: Sequence[str] = (),
    has_structs: bool = False,
) -> tuple[str, Reading]:
    """The name of the array to read, and what to tell about it.

    Scalars and empty arrays do not compete with a matrix. Nor do the fields of structs, which are
    then taken for settings, with the only other array if that is larger than each.

    Args:
        shapes: Those of the numeric arrays, by name.
        variable: The name that the user gave.
        note: A sentence for a refusal.
        closed: The names of containers that were not searched.
        has_structs: Whether names are paths, such as "Problem/A".
    """
    if closed:
        note = (
            f"Cells, struct arrays and objects are not searched ({_listed(closed)}): save the "
            "matrix by itself, or as a field of a plain struct."
        )
    sizes = {name: math.prod(shape) for name, shape in shapes.items()}
    left: dict[str, Sequence[str]] = {}
    if variable is not None:
        dotted = has_structs and variable not in shapes  # as MATLAB spells a field
        name = choose(shapes, variable.replace(".", "/") if dotted else variable, note)
    else:
        rivals = [name for name in shapes if sizes[name] > 1]
        if shapes and closed and not rivals:
            raise InputError(f"It shows no matrix, only {_listed(list(shapes))}. {note}")
        outer = [name for name in rivals if "/" not in name]
        fields = [name for name in rivals if "/" in name]
        if has_structs and len(outer) == 1 and all(sizes[f] < sizes[outer[0]] for f in fields):
            rivals, left["smaller array"] = outer, fields
        rivals = rivals or [name for name in shapes if sizes[name]] or list(shapes)
        name = choose({name: shapes[name] for name in rivals}, None, note)
        for size, kind in ((1, "scalar"), (0, "empty array")):
            left[kind] = [other for other in shapes if sizes[other] == size and other != name]
        left["unsearched container"] = closed
    skipped = tuple(
        f"the {kind}{'s' * (len(names) > 1)} {_listed(names)}"
        for kind, names in left.items()
        if names
    )
    shape = shapes[name] if len(shapes[name]) > 2 else None
    return name, Reading(variable=name, shape=shape, skipped=skipped)


def _listed(names: Sequence[str]) -> str:
    first = ", ".join(map(quoted, names[:_NAMED]))
    return f"{first} and {len(names) - _NAMED} more" if len(names) > _NAMED else first
