"""Columns of categories, as sparse columns of zeros and ones."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from sublinalg.protocols import Array
from sublinalg_files._tables._numbers import as_numpy


class Levels:
    """The values of one column, numbered as they are met."""

    def __init__(self) -> None:
        self.codes: dict[str, int] = {}

    def encode(self, texts: Any) -> Array:
        """NaN for a null."""
        local = texts.dictionary_encode()
        codes = [self.codes.setdefault(x, len(self.codes)) for x in local.dictionary.to_pylist()]
        return np.array([*codes, np.nan])[as_numpy(local.indices.fill_null(len(codes)))]


def _natural(level: str) -> tuple[bool, float, str]:
    is_number = re.fullmatch(r"[-+]?[0-9]+\.?[0-9]*(?:[eE][-+]?[0-9]+)?", level)
    return not is_number, float(level) if is_number else 0, level


def expanded(
    values: Array, names: Sequence[str], levels: Mapping[int, Levels]
) -> tuple[Any, list[str], Array]:
    """A CSR matrix, its columns' names, and which are indicators.

    `values`, with codes where `levels` says, is used up.
    """
    count = values.size + sum(len(one.codes) for one in levels.values())
    indices = np.empty(values.shape, np.int32 if count < 2**31 else np.int64)
    labels: list[str] = []
    made: list[int] = []
    for col, name in enumerate(names):
        indices[:, col] = len(labels)
        if col not in levels:
            labels.append(name)
            continue
        known, codes = levels[col].codes, values[:, col].real.astype(np.intp)
        counts = np.bincount(codes, minlength=len(known))  # a level's rows may all be dropped
        used = sorted((level for level, code in known.items() if counts[code]), key=_natural)
        ranks = np.zeros(len(known), indices.dtype)
        ranks[[known[level] for level in used]] = np.arange(len(used))
        indices[:, col] += ranks[codes]
        values[:, col] = 1
        made += range(len(labels), len(labels) + len(used))
        labels += [f"{name}={level}" for level in used]
    starts = np.arange(0, values.size + 1, len(names), dtype=indices.dtype)
    parts = values.ravel(), indices.ravel(), starts
    matrix = scipy.sparse.csr_array(parts, shape=(len(values), len(labels)))
    matrix.eliminate_zeros()
    return matrix, labels, np.array(made)
