"""The primitive multipliers, and sums and products, against their definitions."""

import json

import numpy as np
import pytest

import sublinalg as sla
import sublinalg.testing

from draws import assert_is, draw, whole
from support import skew

WEIGHTED = {"name": "sum", "terms": ["hadamard", "permutation", "srft"], "signs": [2.5, -1, 1]}
NESTED = {"name": "product", "factors": ["fourier", {"name": "sum", "signs": "random"}, "hadamard"]}


@pytest.mark.parametrize("f", [1, -1, 0])
@pytest.mark.parametrize(("n", "count"), [(1, 1), (6, 6), (6, 2)])
def test_shift(f, n, count):
    truth = np.eye(n, k=-1)
    truth[0, -1] = f
    assert_is(draw({"name": "shift", "f": f}, (n, count)), truth[:, :count])
    assert_is(draw({"name": "shift", "f": f, "transposed": True}, (n, count)), truth.T[:, :count])


def test_hadamard_primitive():
    assert_is(
        draw("hadamard-primitive", (6, 5)), np.kron([[1, 1], [1, -1]], np.eye(3))[:, :5] / 2**0.5
    )
    truth = np.array([[1, 0, 1], [0, 2**0.5, 0], [1, 0, -1]]) / 2**0.5
    assert_is(draw("hadamard-primitive", (3, 3)), truth)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize(
    "spec",
    ["permutation", "diagonal", {"name": "shift", "f": "random"}, "hadamard-primitive", "product"],
    ids=str,
)
def test_unitary(spec, dtype):
    for n in (1, 8, 11):
        assert skew(whole(draw(spec, (n, n), dtype))) < 1e-14


def test_diagonal_entries():
    def entries(dtype, **options):
        return np.diag(whole(draw({"name": "diagonal", **options}, (400, 400), dtype)))

    assert set(entries(float)) == {-1, 1}
    assert set(entries(complex, scales=[0, 2, -3])) == {0, 2, -3}
    assert abs(np.mean(entries(complex) ** 2)) < 0.15


def test_sum_and_product_of_fixed_parts():
    down, mix = np.roll(np.eye(8), 1, axis=0), np.kron([[1, 1], [1, -1]], np.eye(4)) / 2**0.5
    parts = ["shift", "hadamard-primitive"]
    assert_is(draw({"name": "product", "factors": parts}, (8, 3)), (down @ mix)[:, :3])
    assert_is(draw({"name": "sum", "terms": parts}, (8, 3)), (down + mix)[:, :3])
    assert_is(
        draw({"name": "sum", "terms": parts, "signs": [-1, 2]}, (8, 3)), (2 * mix - down)[:, :3]
    )
    spec = {"name": "sum", "terms": ["shift", "shift"], "signs": "random"}
    assert {whole(draw(spec, (2, 1), seed=seed))[1, 0] for seed in range(30)} == {-2, 0, 2}


def test_supports_add_and_multiply():
    summed = {"name": "sum", "terms": ["hadamard", *["permutation"] * 3]}
    assert len(draw(summed, (10**12, 5)).support) == 11 * 5
    assert len(draw({"name": "product", "factors": ["hadamard"] * 2}, (2**17, 2)).support) == 128


@pytest.mark.parametrize(
    ("spec", "sublinear"),
    [
        (WEIGHTED, False),
        (NESTED, True),
        ({"name": "product", "factors": ["srht", "gaussian"]}, False),
        ({"name": "diagonal", "scales": [1, 2]}, True),
        ({"name": "shift", "f": "random", "transposed": True}, True),
        ({"name": "shift", "f": 0}, True),
    ],
    ids=str,
)
def test_conformance_and_description(spec, sublinear):
    family = sla.registry.multipliers.resolve(spec)
    assert family.sublinear == sublinear
    sublinalg.testing.check(family)
    described = json.loads(json.dumps(sla.registry.describe(family)))
    assert sla.registry.multipliers.resolve(described) == family


@pytest.mark.parametrize(
    ("name", "option", "value"),
    [
        ("sum", "terms", []),
        ("sum", "terms", "hadamard"),
        ("sum", "signs", [1]),
        ("sum", "signs", [1, 0]),
        ("sum", "signs", [1, "-"]),
        ("sum", "signs", "plus"),
        ("product", "factors", {"name": "hadamard"}),
        ("shift", "f", 2),
        ("shift", "f", True),
    ],
)
def test_bad_options_are_named(name, option, value):
    with pytest.raises(sla.InputError, match=f"{option} must"):
        sla.registry.multipliers.create(name, **{option: value})
