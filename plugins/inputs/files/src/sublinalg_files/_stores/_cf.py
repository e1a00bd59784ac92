"""From stored numbers to entries, by the CF conventions of netCDF. A missing entry becomes NaN."""

import contextlib
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from sublinalg import InputError, InputWarning
from sublinalg.protocols import Array

# What netCDF leaves wherever nothing was written, unless the variable has a _FillValue.
DEFAULT_FILLS: dict[str, float] = {
    "i1": -127,
    "u1": 255,
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_NO_LIMITS = -math.inf, math.inf


def text(attributes: Mapping[str, Any], key: str) -> str:
    """The attribute, in whichever way its format stores text; "" if it is absent or no text."""
    try:
        value = attributes.get(key)
    except (OSError, TypeError):  # h5py has no dtype for it
        return ""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(value) if isinstance(value, str) else ""


def _numbers(attributes: Mapping[str, Any], key: str) -> list[Any]:
    """As Python's numbers, which are exact for every dtype. Some writers give them as text."""
    value = attributes.get(key)
    numbers: list[Any] = []
    for item in value if isinstance(value, list) else np.ravel(np.asarray(value)).tolist():
        if isinstance(item, str | bytes):
            with contextlib.suppress(ValueError):
                numbers.append(float(item))
        elif isinstance(item, int | float | complex):
            numbers.append(item)
    return numbers


def _coefficient(attributes: Mapping[str, Any], key: str, neutral: float) -> float:
    if attributes.get(key) is None:
        return neutral
    numbers = _numbers(attributes, key)
    if len(numbers) != 1 or isinstance(numbers[0], complex) or not math.isfinite(numbers[0]):
        raise InputError(f"Its attribute {key} is not one finite number. Correct or delete it.")
    return float(numbers[0])


class Decoding:
    """What an array's attributes say about its numbers.

    `_Unsigned` is applied first, then the marks of missing entries and the valid range, and last
    `scale_factor` and `add_offset`.

    Args:
        dtype: That of the stored numbers.
        attributes: The array's.
        is_netcdf: Whether netCDF's default fill values count.
    """

    def __init__(
        self, dtype: np.dtype[Any], attributes: Mapping[str, Any], *, is_netcdf: bool
    ) -> None:
        self._stored = self._meant = dtype.newbyteorder("=")
        kind = {("i", "true"): "u", ("u", "false"): "i"}.get(
            (dtype.kind, text(attributes, "_Unsigned").lower())
        )
        if kind:
            self._meant = np.dtype(f"{kind}{dtype.itemsize}")
        self._scale = _coefficient(attributes, "scale_factor", 1)
        self._offset = _coefficient(attributes, "add_offset", 0)
        self.is_packed = (self._scale, self._offset) != (1, 0)
        self.dtype = self._entry_dtype(attributes)

        # Where readers disagree: the range outside which they do, and what to say about it.
        self._doubt: tuple[tuple[float, float], str] | None = None
        self._doubtful_fill: float | None = None
        marks = _numbers(attributes, "_FillValue") + _numbers(attributes, "missing_value")
        default = DEFAULT_FILLS.get(dtype.str[1:])
        if is_netcdf and default and not kind and attributes.get("_FillValue") is None:
            if dtype.itemsize > 1:
                marks.append(default)
            elif not marks:  # a byte has no value to spare
                self._doubtful_fill = default
        self._marks = [mark for mark in map(self._as_stored, marks) if self._can_occur(mark)]
        self._limits = self._valid_range(attributes) if dtype.kind in "iuf" else _NO_LIMITS

    @property
    def changes_numbers(self) -> bool:
        """Whether an entry that is not missing may differ from the stored number."""
        return self.is_packed or self._meant != self._stored

    @property
    def masks(self) -> bool:
        """Whether a finite number may stand for a missing entry."""
        return bool(self._marks or self._limits != _NO_LIMITS or self._doubtful_fill)

    @property
    def is_needless(self) -> bool:
        return not (self.masks or self.changes_numbers)

    def decoded(self, stored: Array) -> Array:
        """The entries, in a new array."""
        entries = self.unpacked(stored)
        entries[self.missing(self.signed(stored))] = np.nan
        return entries

    def signed(self, stored: Array) -> Array:
        return stored.astype(self._stored, copy=False).view(self._meant)

    def unpacked(self, stored: Array) -> Array:
        """Likewise, but with none marked as missing."""
        entries = self.signed(stored).astype(self.dtype)
        if self.is_packed:
            with np.errstate(over="ignore", invalid="ignore"):  # a fill value may overflow
                entries *= self._scale
                entries += self._offset
        return entries

    def repacked(self, entries: Array) -> Array:
        """The numbers from which another library has unpacked these entries."""
        if not (self.is_packed and self._scale):
            return entries
        numbers = (entries.astype(np.result_type(entries, float)) - self._offset) / self._scale
        return np.asarray(np.rint(numbers) if self._meant.kind in "iu" else numbers)

    def missing(self, numbers: Array) -> Array:
        """Where these numbers, signed as they are meant and still packed, stand for no entry."""
        gaps = _outside(numbers, self._limits)
        for mark in self._marks:
            gaps |= numbers == mark
        self._voice_doubts(numbers, gaps)
        return gaps

    def out_of_range(self, numbers: Array) -> Array:
        """Where they are missing by the valid range alone."""
        return np.asarray(_outside(numbers, self._limits) & ~np.isin(numbers, self._marks))

    def _voice_doubts(self, numbers: Array, gaps: Array) -> None:
        """Each once, and only if it bears on an entry that is read."""
        if self._doubt and (_outside(numbers, self._doubt[0]) & ~gaps).any():
            message, self._doubt = self._doubt[1], None
            warnings.warn(message, InputWarning, stacklevel=2)
        if self._doubtful_fill and ((numbers == self._doubtful_fill) & ~gaps).any():
            fill, self._doubtful_fill = self._doubtful_fill, None
            warnings.warn(
                f"The bytes equal to {fill} are read as data, as xarray reads them; netCDF4 takes "
                "them for missing. Give the variable a _FillValue to settle it.",
                InputWarning,
                stacklevel=2,
            )

    def _entry_dtype(self, attributes: Mapping[str, Any]) -> np.dtype[Any]:
        if not self.is_packed:
            return np.result_type(self._meant, "f4" if self._meant.kind in "fc" else "f8")
        given = (attributes.get(key) for key in ("scale_factor", "add_offset"))
        single = all(np.asarray(one).dtype.str[1:] == "f4" for one in given if one is not None)
        return np.result_type(self._meant, "f4" if single else "f8")

    def _as_stored(self, number: Any) -> Any:
        """An attribute's number as the array would hold it: rounded, or with the other sign."""
        if self._meant.kind in "fc":
            if isinstance(number, complex) and self._meant.kind == "f":
                return math.nan
            with np.errstate(over="ignore"):
                return self._meant.type(number)
        if isinstance(number, float) and number.is_integer():
            number = int(number)
        if isinstance(number, int) and self._meant != self._stored and _holds(self._stored, number):
            return np.array(number, self._stored).view(self._meant).item()
        return number

    def _can_occur(self, mark: Any) -> bool:
        if self._meant.kind in "iu":
            return isinstance(mark, int) and _holds(self._meant, mark)
        return self._meant.kind in "fc" and not np.isnan(mark)

    def _valid_range(self, attributes: Mapping[str, Any]) -> tuple[float, float]:
        given = _numbers(attributes, "valid_range")
        if len(given) != 2:
            ends = zip(("valid_min", "valid_max"), _NO_LIMITS, strict=True)
            given = [(*_numbers(attributes, key), end)[0] for key, end in ends]
        pairs = zip(given, _NO_LIMITS, strict=True)
        given = [end if isinstance(one, complex) or one != one else one for one, end in pairs]
        low, high = map(self._as_stored, given)
        finite = [one for one in given if math.isfinite(one)]
        is_real = any(isinstance(one, float) for one in finite)
        if not (is_real and self.is_packed and self._scale and self._meant.kind in "iu"):
            return low, high
        # Limits should have the stored type. Real ones on packed integers are as a rule unpacked.
        first, last = sorted(self.repacked(np.array(given, float)).tolist())
        if not all(float(one).is_integer() for one in finite):
            return first, last
        if not all(_holds(self._meant, one) for one in (first, last) if math.isfinite(one)):
            return low, high
        message = (
            "The valid range is given in real numbers, so it is applied to the unpacked entries; "
            "netCDF4 applies it to the stored integers. Give it as integers to settle it."
        )
        self._doubt = (low, high), message
        return first, last


def _holds(dtype: np.dtype[Any], number: float) -> bool:
    return bool(np.iinfo(dtype).min <= number <= np.iinfo(dtype).max)


def _outside(numbers: Array, limits: tuple[float, float]) -> Array:
    if limits == _NO_LIMITS:
        return np.zeros(numbers.shape, bool)
    return np.asarray((numbers < limits[0]) | (numbers > limits[1]))
