import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import sublinalg as sla

from support import hilbert


def npy(array, version=None):
    file = io.BytesIO()
    np.lib.format.write_array(file, np.asanyarray(array), version)
    return file.getvalue()


@pytest.mark.parametrize("name", ["a.npy", "A.NPY", "no suffix"])
@pytest.mark.parametrize("version", [(1, 0), (2, 0), (3, 0)])
@pytest.mark.parametrize(("dtype", "order"), [("<f8", "C"), (">c8", "F"), ("i2", "F"), ("?", "C")])
def test_files_are_mapped(tmp_path, name, version, dtype, order):
    array = np.arange(12).reshape(3, 4).astype(dtype, order=order)
    (tmp_path / name).write_bytes(npy(array, version))
    matrix = sla.as_matrix(str(tmp_path / name))
    assert matrix.access == "mapped"
    assert_array_equal(matrix.to_dense(), array)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (npy(hilbert(10, 10))[:-80], "declares 100 entries, and 90 are there"),
        (npy(hilbert(3, 3)) * 2, "several arrays"),
        (npy(hilbert(3, 3)).replace(b"(3, 3)", b"(3, 3 "), "no valid .npy header"),
        (npy(hilbert(3, 3)).replace(b"(3, 3)", b"(-3,3)"), "nonempty"),
        (npy(np.ones((0, 4))), "nonempty"),
        (npy([[None]]), "not numbers"),
        (npy([["a"]]), "not numbers"),
        (b"1,2\n3,4\n", "no valid .npy header"),
        (b"", "no valid .npy header"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_are_named(tmp_path, data, message):
    (tmp_path / "bad.npy").write_bytes(data)
    with pytest.raises(sla.InputError, match=rf"bad\.npy.*{message}"):
        sla.as_matrix(tmp_path / "bad.npy")


def test_a_folder_is_refused(tmp_path):
    (tmp_path / "a.npy").mkdir()
    with pytest.raises(sla.InputError, match="not a regular file"):
        sla.as_matrix(tmp_path / "a.npy")
