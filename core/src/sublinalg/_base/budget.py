"""The memory budget, at which a matrix that is not low rank stops."""

import math
import numbers
import re

from sublinalg._base import machine
from sublinalg._base.errors import InputError
from sublinalg._base.types import DType

_DEFAULT_WIDTH = 512  # past this rank, a matrix is hardly of low rank
_LEAST_DEFAULT = 2**29  # bytes; so that a small matrix may reach its full rank
_SIZE = re.compile(r"\s*(\d{1,20}(?:\.\d+)?(?:e\+?\d\d?)?)\s*(?:([kmgt])(i?))?b?\s*", re.IGNORECASE)


def format_bytes(count: float) -> str:
    power = min(max(int(count).bit_length() - 1, 0) // 10, 4)
    return f"{count / 1024**power:.4g} {('B', 'KiB', 'MiB', 'GiB', 'TiB')[power]}"


def parse_bytes(memory: object) -> int:
    if isinstance(memory, str) and (match := _SIZE.fullmatch(memory)):
        number, prefix, binary = match.groups()
        power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
        return int(float(number) * (1024 if binary else 1000) ** power)
    if isinstance(memory, numbers.Real) and not isinstance(memory, bool):
        amount = float(memory)
        if 0 < amount < math.inf:
            return int(amount)
    raise InputError(f"memory must be a number of bytes or a size like '2GiB', not {memory!r}.")


def memory_limit() -> int:
    """The most bytes that reading a file may allocate: half of the memory that is to be had.

    That is the machine's, or the limit of the container or Slurm job that this process runs in.
    """
    return machine.memory() // 2


def require_room(what: str, size: int, remedy: str) -> None:
    if size > memory_limit():
        raise InputError(
            f"{what} takes {format_bytes(size)}, more than half of this machine's memory. {remedy}"
        )


def _default_width(rank: int | None) -> int:
    return max(_DEFAULT_WIDTH, 3 * (rank or 0))  # a cross takes up to 3 terms for each


def _default_budget(per_rank: int, rank: int | None) -> int:
    return min(max(per_rank * _default_width(rank), _LEAST_DEFAULT), memory_limit())


def distributed_budget(
    memory: object, shape: tuple[int, int], dtype: DType, rank: int | None, copies: int
) -> tuple[int, int, int]:
    """`memory_budget` where the longer factor may stay elsewhere; and the rank at which it must."""
    per_rank = copies * sum(shape) * dtype.itemsize
    if memory is None:
        memory = _default_budget(per_rank, rank)
    budget, short_width = memory_budget(memory, shape, dtype, rank, copies, held=min(shape))
    gathered = budget // per_rank
    return budget, max(gathered, min(short_width, _default_width(rank))), gathered


def memory_budget(
    memory: object,
    shape: tuple[int, int],
    dtype: DType,
    rank: int | None,
    copies: int,
    *,
    held: int | None = None,
) -> tuple[int, int]:
    """The budget in bytes, and the widest factors of which it holds this many `copies`.

    `held` is the number of their rows on this machine, if not all.
    """
    per_rank = copies * (held or sum(shape)) * dtype.itemsize
    budget = _default_budget(per_rank, rank) if memory is None else parse_bytes(memory)
    if budget < per_rank * (rank or 1):
        raise InputError(
            f"Rank {rank or 1} of a {shape[0]} x {shape[1]} matrix needs at least "
            f"{format_bytes(per_rank * (rank or 1))}, and the memory budget is "
            f"{format_bytes(budget)}. Raise `memory`, or ask for less."
        )
    return budget, budget // per_rank
