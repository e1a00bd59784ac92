"""Data frames. Every run loads this module, so it imports pandas only if that is in use."""

import sys

from sublinalg import Matrix
from sublinalg.hooks import hookimpl


@hookimpl(trylast=True)
def sublinalg_open_matrix(source: object) -> Matrix | None:
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(source, pandas.DataFrame | pandas.Series):
        return None
    from sublinalg_files._pandas import from_pandas

    return from_pandas(source)
