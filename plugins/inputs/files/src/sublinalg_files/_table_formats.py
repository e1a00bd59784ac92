from sublinalg_files._formats import _Format


class Parquet(_Format):
    """A Parquet table."""

    suffixes = (".parquet", ".pq")
    _READER, _HAS_NAMES = "_parquet", False
    _SIGNATURES = (b"PAR1\x15",)  # a header line may start with the letters alone
    _FOLDER_FAULT = "It is not one file. For a folder, pass pandas.read_parquet(folder)."


class Csv(_Format):
    """A table in delimited text."""

    suffixes = tuple(
        f".{kind}{packed}" for kind in ("csv", "tsv", "tab", "txt", "dat") for packed in ("", ".gz")
    )
    _READER, _HAS_NAMES = "_csv", False


class Xlsx(_Format):
    suffixes = (".xlsx",)
