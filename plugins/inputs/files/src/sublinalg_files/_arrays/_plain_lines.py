"""Whether lines of text are plainly spelled numbers, at a fraction of the cost of parsing them.

Each class of characters becomes one long integer, with a bit for each byte. So does a set of
cursors, one in each line. Adding the digits to the cursors carries every cursor to the end of its
run of digits, so one addition takes all lines a step through the grammar.
"""

import functools
import operator

import numpy as np

from sublinalg.protocols import Array

_WORD = 64  # bits


def plain_lines(block: bytes, indices: int, values: int) -> int | None:
    """The number of lines, if each is so many unsigned integers and then so many decimal numbers.

    The block ends in a line feed. None does not prove a fault: a run of over 64 digits or spaces
    may lose its cursor. A point without any digit passes.
    """
    text = np.frombuffer(block, np.uint8)
    padded = np.empty(len(text) + _WORD - len(text) % _WORD, bool)
    flags, padded[len(text) :] = padded[: len(text)], False

    def where(compare: np.ufunc, code: int, codes: Array = text) -> Array:
        compare(codes, code, out=flags)
        return np.packbits(padded, bitorder="little").view("<u8")

    def among(characters: bytes) -> Array:
        found = [where(np.equal, one) for one in characters if one in block]
        return functools.reduce(operator.ior, found) if found else np.zeros_like(digit)

    digit = where(np.less, 10, np.subtract(text, ord("0"), out=flags.view(np.uint8)))
    space, end = among(b" \t"), among(b"\n")
    at = _sum(end, end)
    at[0] |= 1
    for field in range(indices + values):
        if field or (at & space).any():
            at = _past_run(at & space if field else at, space)
        if field < indices:
            at = _past_run(at & digit, digit)
            continue
        minus, point = among(b"-"), among(b".")
        at = _past_run(_past_one(at, minus) & (digit | point), digit)
        at = _past_run(_past_one(at, point), digit)
        if (powers := at & among(b"eE")).any():
            signed = _past_one(_sum(powers, powers), minus | among(b"+"))
            at = (at ^ powers) | _past_run(signed & digit, digit)
    if not np.array_equal(at, end):
        at = _past_one(_past_run(at, space), among(b"\r"))
    return int(np.bitwise_count(end).sum()) if np.array_equal(at & end, end) else None


def _sum(first: Array, second: Array) -> Array:
    """A carry goes into the next word, and no further."""
    total: Array = first + second
    total[1:] += (total < first)[:-1]
    return total


def _past_run(cursors: Array, members: Array) -> Array:
    moved = _sum(cursors, members)
    moved |= members
    moved ^= members
    return moved


def _past_one(cursors: Array, members: Array) -> Array:
    moving = cursors & members
    return _sum(cursors, moving) if moving.any() else cursors
