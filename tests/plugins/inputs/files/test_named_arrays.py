"""MATLAB's structs, safetensors, the choice among arrays, and more than two dimensions."""

import io
import json
import struct
from pathlib import Path

import ml_dtypes
import numpy as np
import pytest
import safetensors.numpy
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla
from sublinalg_files import _common

from support import gaussian

A = np.pad(np.diag([3.0, 2, 1]), ((0, 2), (0, 1)))
WRITERS = {
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "v5.mat": scipy.io.savemat,
    "v7.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "a.safetensors": lambda path, arrays: safetensors.numpy.save_file(
        {name: np.array(array, order="C") for name, array in arrays.items()}, path, {"by": "me"}
    ),
}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["v5.mat", "v7.mat"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize("array", [A, A * 1j, A > 0], ids=["real", "complex", "logical"])
def test_suitesparse(name, form, array):
    problem = {"title": "t", "id": 7, "aux": {"none": []}, "A": form(array), "notes": ["ab", "cd"]}
    WRITERS[name](name, {"Problem": problem})
    for variable in ("Problem/A", "Problem.A", None):
        matrix = sla.as_matrix(name, variable=variable)
        assert_array_equal(matrix.to_dense(), array)
        assert matrix.reading.variable == "Problem/A"
        assert (matrix.access == "sparse") == (form is not np.asarray)
    assert matrix.reading.skipped[0] == "the scalar 'Problem/id'"


def test_a_problem_with_its_right_hand_side():
    a = gaussian((6, 2))
    scipy.io.savemat("a.mat", {"Problem": {"A": a, "b": a @ [[2], [3]]}})
    with pytest.raises(sla.InputError, match=r"'Problem/A' \(6 x 2\), 'Problem/b'"):
        sla.as_matrix("a.mat")
    stack = sla.Stack("lstsq", "a.mat", variable="Problem/A", b_variable="Problem/b")
    assert_allclose(stack.run().x, [2, 3])


def test_a_scalar_does_not_stand_in_for_a_struct_or_a_cell():
    scipy.io.savemat("a.mat", {"data": {"A": A}, "fs": 250})
    assert_allclose(sla.approximate("a.mat", tol=1e-6).svd()[1], [3, 2, 1])
    assert sla.as_matrix("a.mat", variable="fs").to_dense() == 250
    for closed in (np.array([A, "text"], object), np.array([(A,), (A,)], [("A", object)])):
        scipy.io.savemat("a.mat", {"data": closed, "fs": 250})
        with pytest.raises(sla.InputError, match=r"not searched \('data'\)"):
            sla.as_matrix("a.mat")


def test_a_matrix_comes_before_smaller_fields_only():
    scipy.io.savemat("a.mat", {"A": A, "options": {"range": [0, 1]}})
    assert sla.as_matrix("a.mat").reading.skipped == ("the smaller array 'options/range'",)
    scipy.io.savemat("a.mat", {"range": [0, 1], "data": {"A": A}})
    with pytest.raises(sla.InputError, match="2 arrays"):
        sla.as_matrix("a.mat")


def test_the_limits_hold_within_structs(monkeypatch):
    nested = A
    for _ in range(32):
        nested = {"s": nested}
    scipy.io.savemat("a.mat", {"s": nested})
    assert sla.as_matrix("a.mat").shape == A.shape
    scipy.io.savemat("a.mat", {"s": {"s": nested}})
    with pytest.raises(sla.InputError, match="32 deep"):
        sla.as_matrix("a.mat")
    WRITERS["v7.mat"]("a.mat", {"s": {"large": np.zeros((400, 400)), "A": A}})
    monkeypatch.setattr(_common, "memory_limit", lambda: 2**20)
    assert sla.as_matrix("a.mat", variable="s/A").shape == A.shape
    with pytest.raises(sla.InputError, match="memory"):
        sla.as_matrix("a.mat", variable="s/large")


def test_a_wrong_checksum_is_noticed():
    scipy.io.savemat(file := io.BytesIO(), {"s": {"A": A, "t": "text"}}, do_compression=True)
    Path("a.mat").write_bytes(file.getvalue()[:-4] + bytes(4))
    with pytest.raises(sla.InputError, match="damaged"):
        sla.as_matrix("a.mat")


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("order", "CF")
def test_more_dimensions_beside_a_scalar(name, order):
    cube = np.arange(120.0).reshape(5, 2, 3, 4).copy(order)
    WRITERS[name](name, {"cube": cube, "fs": 250.0})
    matrix = sla.as_matrix(name)
    assert_array_equal(matrix.to_dense(), cube.reshape(5, -1))
    told = {"variable": "cube", "shape": [5, 2, 3, 4], "skipped": ["the scalar 'fs'"]}
    assert matrix.reading.to_dict() == told


@pytest.mark.parametrize("shape", [(6, 2, 3, 4), (6, 1, 24), (1, 12, 12), (144, 1, 1)])
@pytest.mark.parametrize("order", "CF")
def test_more_dimensions_stay_mapped(shape, order):
    cube = np.arange(144.0).reshape(shape).copy(order)
    np.save("a.npy", cube)
    matrix, flat = sla.as_matrix("a.npy"), cube.reshape(len(cube), -1)
    assert (matrix.access, matrix.bytes_read, matrix.reading.shape) == ("mapped", 0, shape)
    assert_array_equal(matrix.to_dense(), flat)
    assert_allclose(sla.approximate(matrix, rng=0).to_dense(), flat, atol=1e-10)


@pytest.mark.parametrize("dtype", ["?", "i1", "u2", "i8", "f2", "f4", "f8", ml_dtypes.bfloat16])
def test_safetensors(dtype):
    weight = (50 * gaussian((300, 70))).astype(int).astype(dtype)
    WRITERS["a.safetensors"]("model", {"layer.weight": weight, "layer.bias": weight[:, 0]})
    matrix = sla.as_matrix("model", variable="layer.weight")
    assert matrix.traits.stored
    assert matrix.bytes_read == 0
    assert_array_equal(matrix.to_dense(), weight.astype(float))
    assert sla.as_matrix("model", variable="layer.bias").shape == (300, 1)
    with pytest.raises(sla.InputError, match="2 arrays"):
        sla.as_matrix("model")


def tensors(header, size=16):
    text = (header if isinstance(header, str) else json.dumps(header)).encode()
    return struct.pack("<Q", len(text)) + text + bytes(size)


ENTRY = {"dtype": "F32", "shape": [2, 2], "data_offsets": [0, 16]}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "longer than the file"),
        (b"\xff" * 20, "longer than the file"),
        (tensors({"A": ENTRY}, 12), "16 bytes of tensors, and 12"),
        (tensors({"A": ENTRY, "B": ENTRY}), "overlap"),
        (tensors({"A": ENTRY | {"shape": [10**9, 10**9]}}), "do not match"),
        (tensors({"A": ENTRY | {"shape": [-2, -2]}}), "no valid"),
        (tensors({"A": ENTRY | {"dtype": "F8_E4M3", "shape": [4, 4]}}), "F8_E4M3"),
        (tensors('{"A": 1, "A": 2}'), "twice"),
        (tensors("[" * 10**5), "damaged"),
        (tensors([]), "no table"),
        (tensors({}, 0), "no numeric array"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_safetensors(data, message):
    Path("a.safetensors").write_bytes(data)
    with pytest.raises(sla.InputError, match=message):
        sla.as_matrix("a.safetensors")
