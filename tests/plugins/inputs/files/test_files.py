"""The binary formats and data frames; labels, variables and the commands."""

import io
import json
import pickle
import signal
import struct
import subprocess
import sys
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla
from sublinalg_cli import main

from support import gaussian, hilbert

HUGE = 10**8, 10**8


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    def invoke(line):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        out, err = capsys.readouterr()
        assert stop.value.code == (2 if err else 0)
        return err or (json.loads(out) if "--json" in line else out)

    return invoke


def save_hdf5(path, arrays, **options):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array, **options)


def save_zarr(path, arrays, zarr_format=3, **options):
    group = zarr.open_group(path, mode="w", zarr_format=zarr_format)
    for name, array in arrays.items():
        group.create_array(name, data=array, **options)


def save_v73(path, arrays, **options):
    """As MATLAB lays it out: transposed, after a header, with records for complex numbers."""

    def stored(values):
        if not np.iscomplexobj(values):
            return values
        return np.rec.fromarrays([values.real, values.imag], names="real,imag")

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            if scipy.sparse.issparse(array):
                item = file.create_group(name)
                item["data"], item["ir"], item["jc"] = (
                    stored(array.data),
                    array.indices,
                    array.indptr,
                )
                item.attrs["MATLAB_sparse"] = np.uint64(array.shape[0])
            else:
                item = file.create_dataset(name, data=stored(np.atleast_2d(array)).T, **options)
            item.attrs["MATLAB_class"] = np.bytes_("double")
        file["note"] = np.ones((5, 1), np.uint16)
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


WRITERS = {
    "plain.npz": lambda path, arrays: np.savez(path, **arrays),
    "packed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "v4.mat": lambda path, arrays: scipy.io.savemat(path, arrays, format="4"),
    "v5.mat": scipy.io.savemat,
    "v7.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "v73.mat": save_v73,
    "packed-v73.mat": lambda path, arrays: save_v73(path, arrays, compression="gzip"),
    "plain.h5": save_hdf5,
    "packed.h5": lambda path, arrays: save_hdf5(path, arrays, compression="gzip"),
    "v2.zarr": lambda path, arrays: save_zarr(path, arrays, 2),
    "v3.zarr": save_zarr,
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("dtype", ["float32", "complex128", "int16"])
def test_one_array_needs_no_name(name, dtype):
    array = (100 * gaussian((70, 50), np.result_type(dtype, "f4"))).astype(dtype)
    WRITERS[name](name, {"A": array})
    matrix = sla.as_matrix(name)
    assert matrix.dtype == sla.as_matrix(array).dtype
    assert_array_equal(matrix.block([69, 3], [4, 49]), array[np.ix_([69, 3], [4, 49])])
    assert_array_equal(matrix.to_dense(), array)
    assert matrix.bytes_read > 0


@pytest.mark.parametrize("name", WRITERS)
def test_several_arrays_are_listed_and_chosen(name, run):
    a = gaussian((30, 2))
    WRITERS[name](name, {"A": a, "b": a @ [2, 3]})
    assert "'A' (30 x 2), 'b' (" in (message := run(f"approximate {name}"))
    assert "--variable" in message
    assert "no numeric array 'B'" in run(f"cur {name} --variable B")
    printed = run(f"lstsq {name} --variable A --rhs-variable b --json --output x.npz")
    assert_allclose(printed["x"], [2, 3])
    assert_allclose(sla.load("x.npz").report.stack.run().x, [2, 3])


def test_a_variable_is_kept_in_the_stack(run):
    np.savez("a.npz", H=hilbert(9, 7), G=np.ones((9, 7)))
    Path("s.toml").write_text('task = "cur"\ninput = "a.npz"\nvariable = "H"\nrank = 3')
    stack = sla.Stack.from_toml("s.toml").run().report.stack
    assert 'variable = "H"' in stack.to_toml()
    assert (stack.run().rank, stack.run("a.npz").rank, stack.run(np.eye(3)).rank) == (3, 3, 3)
    assert run("run s.toml --variable G --json")["rank"] == 1
    assert "Give that file" in run("approximate shaw --variable H")
    np.save("a.npy", np.eye(2))
    for source in ("a.npy", np.eye(2)):
        with pytest.raises(sla.InputError, match=r"Leave (it )?out"):
            sla.as_matrix(source, variable="H")


@pytest.mark.parametrize("name", ["v5.mat", "v7.mat", "v73.mat"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize("unit", [1, 1j])
def test_matlab(name, form, unit):
    array = np.pad(np.diag([3.0, 2, 1]), ((0, 2), (0, 1))) * unit
    WRITERS[name](name, {"A": form(array)})
    result = sla.approximate(name, rng=0)
    assert result.shape == (5, 4)
    assert_allclose(result.svd()[1], [3, 2, 1])
    assert_allclose(result.to_dense(), array, atol=1e-14)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia"])
def test_sparse_npz(form):
    array = np.tril(hilbert(6, 4))
    scipy.sparse.save_npz("a.npz", scipy.sparse.csr_array(array).asformat(form))
    assert sla.as_matrix("a.npz").access == "sparse"
    assert_array_equal(sla.as_matrix("a.npz").to_dense(), array)


@pytest.mark.parametrize("compression", [None, "gzip"])
def test_hdf5_reads_the_chunks_that_it_needs(compression):
    array = hilbert().round(3)
    save_hdf5("a.h5", {"group/A": array}, chunks=(40, 30), compression=compression)
    matrix = sla.as_matrix("a.h5", variable="/group/A")
    assert (matrix.access, matrix.bytes_read) == ("chunked", 0)
    assert_array_equal(matrix.block([0, 299, 1], [31]), array[[0, 299, 1]][:, [31]])
    with h5py.File("a.h5") as file:
        sizes = [file["group/A"].id.get_chunk_info_by_coord((row, 30)).size for row in (0, 280)]
    assert matrix.bytes_read == sum(sizes)


def test_zarr_reads_the_chunks_that_it_needs():
    zarr.create_array("store", data=hilbert(), chunks=(40, 30))
    matrix = sla.as_matrix("store")
    matrix.block([0, 299, 1], [31])
    assert matrix.bytes_read == sum(Path(f"store/c/{row}/1").stat().st_size for row in (0, 7))
    Path("store/c/2/2").write_bytes(b"not zstd")
    with pytest.raises(sla.InputError, match=r"store.*damaged"):
        matrix.to_dense()


def test_a_shard_is_read_in_part(run):
    array = gaussian((200, 200))
    zarr.create_array("store", data=array, chunks=(20, 20), shards=(100, 100), compressors=None)
    matrix = sla.as_matrix("store")
    assert matrix.block([150], [7]) == array[150, 7]
    assert matrix.bytes_read == 20 * 20 * 8 + 25 * 16 + 4  # the chunk, and the shard's index
    assert run("approximate store --rank 1 --json")["shape"] == [200, 200]
    assert "inside the input" in run("approximate store --output store/zarr.json")


def test_hdf5_opens_no_other_file():
    save_hdf5("other.h5", {"A": np.eye(3)})
    np.eye(3).tofile("raw")
    layout = h5py.VirtualLayout((3, 3), float)
    layout[:] = h5py.VirtualSource("other.h5", "A", (3, 3))
    with h5py.File("a.h5", "w") as file:
        file["link"], file["root"] = (h5py.ExternalLink("other.h5", at) for at in ("A", "/"))
        file["detour"], file["loop"] = h5py.SoftLink("/root/A"), h5py.SoftLink("/loop")
        file.create_dataset("stored", (3, 3), float, external=[("raw", 0, 72)])
        file.create_virtual_dataset("virtual", layout)
        file["own"], file["alias"] = np.ones((2, 2)), h5py.SoftLink("own")
    for name in ("link", "root/A", "detour", "loop", "stored", "virtual"):
        with pytest.raises(sla.InputError, match="other file"):
            sla.as_matrix("a.h5", variable=name)
    assert_array_equal(sla.as_matrix("a.h5", variable="alias").to_dense(), np.ones((2, 2)))


class Marker:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_near_misses_of_a_format_name_the_cause():
    np.savetxt("ascii.mat", np.eye(2))
    Path("parts.parquet").mkdir()
    pd.DataFrame({"wait": pd.to_timedelta([1, 2], "s"), "x": [1, 2]}).to_parquet("waits.pq")
    for name, cause in (
        ("ascii.mat", "is text"),
        ("parts.parquet", "folder"),
        ("waits.pq", "duration"),
    ):
        with pytest.raises(sla.InputError, match=cause):
            sla.as_matrix(name)


def test_nothing_is_unpickled():
    np.savez("dense.npz", A=np.array([[Marker()]]))
    parts = {"format": "coo", "shape": (1, 1), "row": [0], "col": [0]}
    np.savez("sparse.npz", data=np.array([Marker()]), **parts)
    zarr.create_array("a.zarr", data=np.ones((1, 1)), zarr_format=2, compressors=None)
    metadata = json.loads(Path("a.zarr/.zarray").read_text())
    Path("a.zarr/.zarray").write_text(json.dumps(metadata | {"filters": [{"id": "pickle"}]}))
    Path("a.zarr/0.0").write_bytes(pickle.dumps(Marker()))
    for name, message in (
        ("dense.npz", "no numeric"),
        ("sparse.npz", "pickle"),
        ("a.zarr", "safe"),
    ):
        with pytest.raises(sla.InputError, match=message):
            sla.approximate(name)
    assert not Path("unpickled").exists()


def oversized_npz(path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "f8", "fortran_order": False, "shape": HUGE}
    )
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("A.npy", header.getvalue() + bytes(2**16))


def oversized_mat(path):
    scipy.io.savemat(file := io.BytesIO(), {"A": np.ones((3, 5))})
    head, body = file.getvalue()[:128], file.getvalue()[128:]
    packed = zlib.compress(body.replace(struct.pack("=ii", 3, 5), struct.pack("=ii", *HUGE)))
    Path(path).write_bytes(head + struct.pack("=II", 15, len(packed)) + packed)


def oversized_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("A", HUGE, float, chunks=(100, 100), compression="gzip")


OVERSIZED = {
    "a.npz": oversized_npz,
    "sparse.npz": lambda path: scipy.sparse.save_npz(path, scipy.sparse.coo_array((10**15, 2))),
    "a.mat": oversized_mat,
    "a.h5": oversized_hdf5,
    "a.zarr": lambda path: zarr.create_array(path, shape=HUGE, dtype=float, chunks=(9, 9)),
    "chunk.zarr": lambda path: zarr.create_array(path, shape=(2, 2), dtype=float, chunks=HUGE),
}


@pytest.mark.parametrize("name", OVERSIZED)
def test_an_oversized_header_is_refused(name):
    OVERSIZED[name](name)
    with pytest.raises(sla.InputError, match=rf"{name}.*declares.*memory"):
        sla.as_matrix(name)


def test_sparse_indices_are_verified():
    parts = {"format": "csr", "shape": (2, 2), "data": [1.0], "indptr": [0, 1, 1]}
    np.savez("a.npz", indices=[10**9], **parts)
    with pytest.raises(sla.InputError, match="damaged"):
        sla.as_matrix("a.npz")


@pytest.mark.parametrize("name", ["plain.npz", "v5.mat", "v7.mat", "v73.mat", "packed.h5"])
@pytest.mark.parametrize("share", [0, 0.3, 0.95])
def test_a_truncated_file_is_named(name, share):
    WRITERS[name](name, {"A": gaussian((40, 30))})
    data = Path(name).read_bytes()
    Path(name).write_bytes(data[: int(share * len(data))])
    with pytest.raises(sla.InputError, match=name):
        sla.as_matrix(name)


def test_a_wrong_type_in_a_matlab_file_is_refused():
    scipy.io.savemat("a.mat", {"A": np.ones((3, 5))})
    data = Path("a.mat").read_bytes()
    Path("a.mat").write_bytes(data.replace(struct.pack("=II", 9, 120), struct.pack("=II", 99, 120)))
    with pytest.raises(sla.InputError, match="wrong type"):
        sla.as_matrix("a.mat")


@pytest.mark.parametrize(
    ("module", "name", "extra"),
    [("h5py", "a.h5", "hdf5"), ("openpyxl", "a.xlsx", "xlsx"), ("zarr", "a/.zarray", "zarr")],
)
def test_a_missing_library_names_its_extra(module, name, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    Path("a").mkdir()
    Path(name).touch()
    with pytest.raises(sla.InputError, match=rf"pip install '\.\[{extra}\]'"):
        sla.as_matrix(name.partition("/")[0])


@pytest.fixture
def frame():
    table = pd.DataFrame(
        gaussian((20, 3)), [f"r{i}" for i in range(20)], ["age", "dose", "[red]\x1b"]
    )
    table.insert(1, "price", 2 * table["age"] - 3 * table["dose"])
    return table


TABLES = {"a.csv": pd.DataFrame.to_csv, "a.parquet": pd.DataFrame.to_parquet}


def test_cur_names_its_lines_and_keeps_the_names(frame):
    result = sla.cur(frame, rank=3, rng=0)
    assert_array_equal(frame[list(result.col_labels)], result.C)
    assert_array_equal(frame.loc[list(result.row_labels)], result.R)
    result.save("cur.npz")
    loaded = sla.load("cur.npz")
    assert (loaded.row_labels, loaded.col_labels) == (result.row_labels, result.col_labels)
    assert sla.approximate(frame).to_cur(frame).col_labels is not None
    assert sla.cur(pd.DataFrame(hilbert(4, 3))).col_labels is None


@pytest.mark.parametrize("name", TABLES)
def test_the_commands_give_labels(frame, name, run):
    TABLES[name](frame, name)
    printed = run(f"cur {name} --rank 3 --seed 0 --json")
    assert printed["row_labels"] == list(frame.index[printed["rows"]])
    assert printed["col_labels"] == list(frame.columns[printed["cols"]])
    assert printed["bytes_read"] == Path(name).stat().st_size
    assert ", ".join(printed["row_labels"]) in run(f"cur {name} --rank 3 --seed 0")

    printed = run(f"lstsq {name} --target price --json --output x.npz")
    assert_allclose(printed["x"], [2, -3, 0], atol=1e-12)
    assert printed["labels"] == list(sla.load("x.npz").labels) == ["age", "dose", "[red]\x1b"]
    assert printed["bytes_read"] == Path(name).stat().st_size
    summary = run(f"lstsq {name} --target 1")
    assert ["dose", "-3"] in [line.split() for line in summary.splitlines()]
    assert "column price" in summary
    assert "[red]\\x1b" in summary
    assert "Did you mean 'price'" in run(f"lstsq {name} --target prize")


def test_a_series_is_a_right_hand_side(frame):
    result = sla.lstsq(frame[["age", "dose"]], frame["price"])
    assert dict(zip(result.labels, result.x.round(10), strict=True)) == {"age": 2, "dose": -3}
    with pytest.raises(sla.InputError, match="different orders"):
        sla.lstsq(frame[["age", "dose"]], frame["price"].sort_values())


@pytest.mark.parametrize(
    ("dtypes", "dtype", "access"),
    [
        (("float32", "float32"), "float32", "memory"),
        (("bool", "int8"), "float64", "memory"),
        (("Int64", "Float32"), "float64", "memory"),
        (("boolean", "double[pyarrow]"), "float64", "memory"),
        ((pd.SparseDtype(float, 0),) * 2, "float64", "sparse"),
    ],
)
def test_the_dtypes_of_a_frame(dtypes, dtype, access):
    matrix = sla.as_matrix(pd.DataFrame([[1, 0], [0, 5]]).astype(dict(enumerate(dtypes))))
    assert (matrix.dtype, matrix.access) == (dtype, access)
    assert_array_equal(matrix.to_dense(), [[1, 0], [0, 5]])


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([1, None], "Row 'q', column 'b'"),
        (pd.array([1, None], "Int64"), "Row 'q', column 'b'"),
        (["x", "y"], "column 'b' holds .* not numbers"),
    ],
)
def test_a_bad_cell_of_a_frame_is_named(column, message):
    table = pd.DataFrame({"a": [1, 2], "b": column}, ["p", "q"])
    table.to_parquet("a.parquet")
    for source in (table, "a.parquet"):
        with pytest.raises(sla.InputError, match=message):
            sla.as_matrix(source)


def test_parquet_s_first_column_of_text_gives_the_labels():
    pd.DataFrame({"id": ["p", "q"], "a": np.ones(2, "f4")}).to_parquet("a.parquet")
    matrix = sla.as_matrix("a.parquet")
    assert (matrix.shape, matrix.dtype, list(matrix.row_labels)) == ((2, 1), "f4", ["p", "q"])


def test_results_have_a_short_repr(frame):
    results = sla.approximate(frame), sla.cur(frame), sla.lstsq(frame, np.ones(20))
    for result in results:
        assert "rank 3" in repr(result)
        assert "check='full'" in repr(result.report)
        assert max(len(repr(result)), len(repr(result.report))) < 140


CHILD = """
import signal, sys, numpy, sublinalg, sublinalg_cli
signal.signal(signal.SIGINT, signal.default_int_handler)  # a test runner may ignore it

class Announce:
    @sublinalg.hooks.hookimpl
    def sublinalg_progress(self, event):
        if event.stage == sys.argv[1]:
            print(flush=True)

def write_slowly(file, *_, **__):
    file.write(b"PK")
    print(flush=True)
    sys.stdin.read()

numpy.lib.format.write_array = write_slowly
with sublinalg.hooks.using(Announce()):
    sublinalg_cli.main(sys.argv[2:])
"""


@pytest.mark.parametrize(
    ("stage", "source"), [("reading every entry", "long.zarr"), ("writing", "shaw:n=100")]
)
def test_ctrl_c_ends_a_run_and_leaves_no_partial_file(stage, source):
    # Unwritten chunks are zeros, so this is minutes of work in a few bytes.
    zarr.create_array("long.zarr", shape=(10**5, 10**5), dtype="f4", chunks=(2000, 2000))[0, 0] = 1
    Path("out.npz").write_text("the last result")
    command = [sys.executable, "-c", CHILD, stage, "approximate", source, "--rank", "1"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*command, "--check", "full", "--output", "out.npz"], **pipes) as child:
        try:
            assert child.stdout.readline() == b"\n"
            child.send_signal(signal.SIGINT)
            assert child.wait(20) == 130
        finally:
            child.kill()
        assert b"Traceback" not in child.stderr.read()
    assert sorted(path.name for path in Path().iterdir()) == ["long.zarr", "out.npz"]
    assert Path("out.npz").read_text() == "the last result"


@pytest.mark.parametrize(
    "line",
    [
        "approximate gravity:n=5000 --tol 1e-8",
        "cur gravity:n=5000 --tol 1e-8",
        "lstsq tall.npy --tol 0.1",
        "hierarchical kernel:n=600",
        "run stack.toml",
    ],
)
def test_ctrl_c_ends_each_command(line, capsys):
    class Interrupt:
        @sla.hooks.hookimpl
        def sublinalg_progress(self, event):
            if event.stage != "saving":
                signal.raise_signal(signal.SIGINT)

    np.save("tall.npy", gaussian((20_000, 5)))
    Path("stack.toml").write_text('task = "cur"\nrank = 5\ninput = { name = "gravity", n = 5000 }')
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with sla.hooks.using(Interrupt()), pytest.raises(SystemExit) as stop:
            main([*line.split(), "--output", "out.npz", "--plot", "out.png"])
    finally:
        signal.signal(signal.SIGINT, handler)
    assert (stop.value.code, capsys.readouterr().out) == (130, "")
    assert sorted(path.name for path in Path().iterdir()) == ["stack.toml", "tall.npy"]
