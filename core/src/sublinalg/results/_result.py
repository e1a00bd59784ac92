"""`Result`: what every task returns."""

import json
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import attrs
import numpy as np

from sublinalg._base import archive
from sublinalg._base.errors import InputError, PluginError
from sublinalg._base.types import Array
from sublinalg._plugins.registry import Registry
from sublinalg._runs.report import BaseReport, Report
from sublinalg.results._html import as_html

results: Registry["Result"] = Registry("results", "to_saved", described=False)


class Result:
    """Something with a `report`, which can describe and save itself.

    A frozen attrs class with a field `report` need only set its `kind`, if its other fields are
    numeric arrays or JSON data. Tuples and arrays of labels come back as lists.
    """

    __slots__ = ()

    report_type: ClassVar[type[BaseReport]] = Report
    """For further fields in the report: a frozen attrs subclass of that of the parent class."""

    if TYPE_CHECKING:  # A subclass has them as it likes: as attributes, fields or properties.

        @property
        def kind(self) -> str:
            """Its name in `registry.results`, which is all that a file says of its class."""

        @property
        def report(self) -> Any: ...

    def with_report(self, report: Any) -> Self:
        """The same result with another report."""
        return attrs.evolve(self, report=report)  # type: ignore[misc]

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """All but the report, as JSON data for the header, which may set `kind`, and as arrays."""
        fields = attrs.asdict(self, recurse=False, filter=lambda field, _: field.name != "report")  # type: ignore[arg-type]
        header, arrays = {}, {}
        for key, value in fields.items():
            is_array = type(value) is np.ndarray and value.dtype.kind in "biufc"
            if is_array or isinstance(value, complex | np.complexfloating):
                arrays[key] = np.asarray(value)
                continue
            is_numpy = isinstance(value, np.generic) or type(value) is np.ndarray
            header[key] = value.tolist() if is_numpy else value
            try:
                json.dumps(header[key])
            except (TypeError, ValueError):
                raise PluginError(
                    f"The field {key!r} is no plain data. Write `to_saved`."
                ) from None
        return header, arrays

    @classmethod
    def from_saved(
        cls, header: Mapping[str, Any], arrays: Mapping[str, Array], report: Any
    ) -> "Result":
        """The reverse of `to_saved`. The file may be damaged: raise `ValueError` if they misfit."""
        saved = {**header, **arrays, "report": report}
        fields = attrs.fields(cls)  # type: ignore[arg-type]
        return cls(**{field.alias: saved[field.name] for field in fields if field.name in saved})

    def summary(self) -> dict[str, Any]:
        """What was found, as JSON data, which the command line prints and a plot draws.

        By default, what `to_saved` gives but for matrices and complex vectors. A complex number
        is a pair.
        """
        saved, arrays = self.to_saved()
        header = dict(saved)
        for key, array in arrays.items():
            if array.ndim <= 1 and array.dtype.kind in "biuf":
                header[key] = array.tolist()
            elif array.ndim == 0:
                header[key] = [float(array.real), float(array.imag)]
        return header

    def _repr_html_(self) -> str:
        return as_html(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it and its report to exactly `path`, atomically; `load` reads them."""
        header, arrays = self.to_saved()
        if taken := header.keys() & {"report", "format_version"}:
            raise PluginError(f"{type(self).__name__} saves {min(taken)!r}. Rename that field.")
        try:
            loader: Any = results.get(header.get("kind") or self.kind)
        except InputError as error:
            raise PluginError(
                f"Nothing could load this result, so it is not saved. {error}"
            ) from None
        if not (isinstance(self, loader) and type(self.report) is loader.report_type):
            raise PluginError(
                f"{loader!r} would load this {type(self).__name__} or its report as another class."
            )
        archive.write(path, {"kind": self.kind, "report": self.report.to_dict(), **header}, arrays)
