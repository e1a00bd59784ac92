"""Foreign tables and arrays. Every run loads this, so it imports only libraries in use."""

import sys

from sublinalg import Matrix
from sublinalg.hooks import hookimpl
from sublinalg.protocols import ReadOptions
from sublinalg_files import _foreign_arrays, _open_stores


@hookimpl(trylast=True)
def sublinalg_open_matrix(
    source: object, variable: str | None, options: ReadOptions
) -> Matrix | None:
    if variable is not None:
        return _open_stores.member_of(source, variable)
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(source, pandas.DataFrame | pandas.Series):
        from sublinalg_files._tables._pandas import from_pandas

        return from_pandas(source, options)
    if stored := _open_stores.matrix_of(source):  # xarray offers an Arrow stream too
        return stored
    if hasattr(type(source), "__arrow_c_stream__") or hasattr(type(source), "__arrow_c_array__"):
        from sublinalg_files._tables._arrow import from_arrow

        return from_arrow(source, options)
    return _foreign_arrays.matrix_of(source)
