import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import sublinalg as sla
from sublinalg_integral._laguerre import gauss_laguerre

ROWS, COLS = [0, 0, 1, 333, 500, 999, 999], [0, 1, 0, 20, 333, 0, 999]
# At n = 1000, from an independent dense implementation: the largest singular value, the Frobenius
# norm, the number of singular values above 1e-6 (as Pan et al. give it), and the entries above.
FINGERPRINTS = {
    "baart": (
        3.228680324024164,
        3.2906151615072794,
        6,
        [
            0.0022231870961461875,
            0.00222318707890853,
            0.002226682008700975,
            0.003746907096111915,
            0.0032900132185597203,
            0.010677777839802019,
            0.00046215638584027273,
        ],
    ),
    "shaw": (
        2.9933034746574188,
        3.6927675851464303,
        12,
        [
            4.7192139907529796e-20,
            4.719223303591151e-18,
            4.719223303591151e-18,
            0.00012293424117973493,
            0.0044706699853345145,
            3.100625117866637e-08,
            4.7192139907529796e-20,
        ],
    ),
    "gravity": (
        6.459196852234243,
        8.209993690412066,
        25,
        [
            0.016,
            0.015999616007679858,
            0.015999616007679858,
            0.003889137423873462,
            0.009199551100914399,
            0.0002289145433816236,
            0.016,
        ],
    ),
    "wing": (
        0.44698064954402156,
        0.44824990031974116,
        4,
        [
            4.999999999375e-07,
            1.4999999983125001e-06,
            4.999999998125e-07,
            2.049712705714352e-05,
            0.00031544240986396783,
            4.999998750625156e-07,
            0.00036824718242791884,
        ],
    ),
    "foxgood": (
        0.8108443179441641,
        0.8164964788656471,
        10,
        [
            7.071067811865475e-07,
            1.5811388300841896e-06,
            1.5811388300841896e-06,
            0.000334129465926009,
            0.0006014337037446438,
            0.0009995001250625234,
            0.0014135064555919085,
        ],
    ),
    "i-laplace": (
        7.52615468540322,
        8.928995175990414,
        25,
        [
            0.00370847357026677,
            0.008632096911985156,
            0.003708419980464112,
            0.002949010853132122,
            0.0,
            0.0036553215526587105,
            0.0,
        ],
    ),
}


@pytest.mark.parametrize("name", FINGERPRINTS)
def test_fingerprints(name):
    largest, frobenius, rank, entries = FINGERPRINTS[name]
    dense = sla.registry.inputs.create(name, n=1000).generate().to_dense()
    values = np.linalg.svd(dense, compute_uv=False)
    assert_allclose([values[0], np.linalg.norm(dense)], [largest, frobenius], rtol=1e-9)
    assert np.count_nonzero(values > 1e-6) == rank
    assert_allclose(dense[ROWS, COLS], entries, rtol=0, atol=1e-9 * dense.max())


@pytest.mark.parametrize("name", [name for name in FINGERPRINTS if name != "i-laplace"])
def test_any_size_is_lazy(name):
    # The same points of the kernel, at two resolutions: entries scale as 1 / n.
    blocks = []
    for n in (10**6, 10**15):
        where = [n // 7, n // 2, n - n // 9]
        blocks.append(n * sla.registry.inputs.create(name, n=n).generate().block(where, where))
    assert_allclose(*blocks, rtol=1e-3)


@pytest.mark.parametrize("n", [1, 2, 17, 100])
def test_gauss_laguerre_agrees_with_scipy(n):
    nodes, weights = scipy.special.roots_laguerre(n)
    assert_allclose(gauss_laguerre(n), [nodes, weights * np.exp(nodes)], rtol=1e-10)


def test_i_laplace_transforms_exactly_at_a_size_where_plain_weights_underflow():
    n = 5000
    rows = np.array([49, 499, n - 1])
    block = sla.registry.inputs.create("i_laplace", n=n).generate().block(rows, slice(None))
    s = 10 * (rows + 1) / n
    assert_allclose(block @ np.exp(-gauss_laguerre(n)[0] / 2), 1 / (s + 0.5), rtol=1e-11)


def test_i_laplace_states_its_limit():
    with pytest.raises(sla.InputError, match="n <= 20000"):
        sla.registry.inputs.create("i-laplace", n=20_001)
