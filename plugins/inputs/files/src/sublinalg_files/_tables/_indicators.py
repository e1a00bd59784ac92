"""Columns of categories, as sparse columns of zeros and ones."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from sublinalg.protocols import Array
from sublinalg.results import label_text
from sublinalg_files._tables._numbers import as_numpy


class Levels:
    """The values of one column, numbered as they are met."""

    def __init__(self) -> None:
        self.codes: dict[str, int] = {}
        self.used: set[int] = set()
        """Those of rows that were kept."""

    def keep(self, codes: Array) -> None:
        present = codes.real[~np.isnan(codes.real)].astype(np.intp)
        self.used.update(np.flatnonzero(np.bincount(present)).tolist())

    def encode(self, texts: Any) -> Array:
        """NaN for a null."""
        local = texts.dictionary_encode()
        levels = map(_spelled, local.dictionary.to_pylist())
        codes = [self.codes.setdefault(level, len(self.codes)) for level in levels]
        return np.array([*codes, np.nan])[as_numpy(local.indices.fill_null(len(codes)))]


def _spelled(level: str) -> str:
    """One spelling for a level, whether it came as text, an integer, a float, a truth or a date.

    Zeros that may tell two codes apart, as in 01 and 1.10, stay.
    """
    level = unicodedata.normalize("NFC", level)  # macOS writes an accent apart from its letter
    if whole := re.fullmatch(r"(-?[0-9]+)\.0+", level):
        return whole[1]
    return level.title() if level.lower() in ("true", "false") else label_text(level)


def _natural(level: str) -> tuple[bool, float, str]:
    is_number = re.fullmatch(r"[-+]?[0-9]+\.?[0-9]*(?:[eE][-+]?[0-9]+)?", level)
    return not is_number, float(level) if is_number else 0, level


class Columns:
    """Those of the matrix, once all levels are known. A level whose rows were dropped has none."""

    def __init__(self, names: Sequence[str], levels: dict[int, Levels], labels: Any) -> None:
        self.levels = levels
        self.labels: list[Any] = []
        self._places: list[Array] = []  # for each column of the table, by code
        made: list[int] = []
        for col, name in enumerate(names):
            if col not in levels:
                self._places.append(np.array(len(self.labels)))
                self.labels.append(name if labels is None else labels[col])
                continue
            known, start = levels[col].codes, len(self.labels)
            used = sorted(
                (x for x, code in known.items() if code in levels[col].used), key=_natural
            )
            self._places.append(np.zeros(len(known), np.intp))
            self._places[-1][[known[level] for level in used]] = start + np.arange(len(used))
            made += range(start, start + len(used))
            self.labels += [f"{name}={level}" for level in used]
        self.indicators = np.array(made)

    def expanded(self, values: Array) -> Any:
        """A CSR matrix. `values`, with codes where `levels` says, is used up."""
        count = values.size + len(self.labels)
        indices = np.empty(values.shape, np.int32 if count < 2**31 else np.int64)
        for col, places in enumerate(self._places):
            if col in self.levels:
                indices[:, col] = places.take(values[:, col].real.astype(np.intp), mode="clip")
                values[:, col] = 1
            else:
                indices[:, col] = places
        starts = np.arange(0, values.size + 1, values.shape[1], dtype=indices.dtype)
        parts = values.ravel(), indices.ravel(), starts
        matrix = scipy.sparse.csr_array(parts, shape=(len(values), len(self.labels)))
        matrix.eliminate_zeros()
        return matrix
