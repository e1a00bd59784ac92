"""Foreign tables and arrays. Every run loads this, so it imports only libraries in use."""

from sublinalg import Matrix
from sublinalg.hooks import hookimpl
from sublinalg.protocols import ReadOptions
from sublinalg_files import _foreign_arrays, _open_stores


@hookimpl(trylast=True)
def sublinalg_open_matrix(source: object, options: ReadOptions) -> Matrix | None:
    import sys

    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(source, pandas.DataFrame | pandas.Series):
        return _open_stores.matrix_of(source) or _foreign_arrays.matrix_of(source)
    from sublinalg_files._pandas import from_pandas

    return from_pandas(source)
