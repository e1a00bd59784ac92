"""Storage that is read in chunks or pages: what is read, and what `auto` does about it."""

import collections
import mmap

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla
from sublinalg.sources import _chunked, _mapped

from support import DTYPES, best_errors, gaussian, hilbert, relative_error, with_spectrum


class Store:
    """An array in chunks, which counts how often each entry is handed out."""

    def __init__(self, array, chunks):
        self.array, self.times = array, np.zeros(array.shape, np.int8)
        self.edges = [
            np.cumsum([0, *cuts]) if np.ndim(cuts) else np.append(np.arange(0, size, cuts), size)
            for cuts, size in zip(chunks, array.shape, strict=True)
        ]
        self.matrix = sla.Matrix.from_chunks(self, array.shape, dtype=array.dtype, chunks=chunks)

    def __call__(self, rows, cols):
        for span, edges in zip((rows, cols), self.edges, strict=True):
            assert span.start in edges
            assert span.stop in edges
        self.times[rows, cols] += 1
        return self.array[rows, cols], self.array[rows, cols].nbytes

    def needed(self, rows, cols):
        """1 on the chunks that hold these pairs of indices, and 0 elsewhere."""
        ids = [np.repeat(np.arange(len(edges) - 1), np.diff(edges)) for edges in self.edges]
        touched = np.zeros((ids[0][-1] + 1, ids[1][-1] + 1), int)
        touched[ids[0][rows], ids[1][cols]] = 1
        return touched[np.ix_(*ids)]


@pytest.fixture(scope="class")
def forgetful():
    """Nothing is kept between calls and few chunks are joined, as for a very large store."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_chunked, "_KEPT_CALLS", 0)
        patch.setattr(_chunked, "_CALL_ENTRIES", 64)
        patch.setattr(_chunked, "_LEAST_HEIGHT", 4)
        yield


def selections(size):
    index = strategies.integers(0, size - 1)
    runs = strategies.builds(lambda a, b: slice(min(a, b), max(a, b) + 1), index, index)
    return runs | strategies.lists(index, min_size=1, max_size=12)


CHUNKS = [(1, 23), (37, 1), (5, 4), (100, 100), ((10, 1, 26), (3, 20))]
ARRAY = gaussian((37, 23), "complex128")


@pytest.mark.usefixtures("forgetful")
class TestEachNeededChunkIsReadOnce:
    @hypothesis.given(strategies.sampled_from(CHUNKS), selections(37), selections(23))
    def test_block(self, chunks, rows, cols):
        store, where = Store(ARRAY, chunks), np.ix_(np.arange(37)[rows], np.arange(23)[cols])
        assert_array_equal(store.matrix.block(rows, cols), ARRAY[where])
        assert_array_equal(store.times, store.needed(*where))
        assert store.matrix.bytes_read == 16 * store.times.sum()

    @pytest.mark.parametrize("chunks", CHUNKS)
    def test_blocks_and_diagonal(self, chunks):
        rows, cols = np.array([[0, 36], [1, 0], [7, 7]]), np.array([[0, 1], [22, 1], [9, 2]])
        store, where = Store(ARRAY, chunks), (rows[:, :, None], cols[:, None, :])
        assert_array_equal(store.matrix.blocks(rows, cols), ARRAY[where])
        assert_array_equal(store.times, store.needed(*where))
        store.times[:] = 0
        assert_array_equal(store.matrix.diagonal(), ARRAY.diagonal())
        assert_array_equal(store.times, store.needed(np.arange(23), np.arange(23)))

    @pytest.mark.parametrize("chunks", CHUNKS)
    def test_passes(self, chunks):
        store, x = Store(ARRAY, chunks), gaussian((37, 2))
        assert_allclose(store.matrix.rmatmat(x), ARRAY.conj().T @ x)
        assert_allclose(store.matrix @ x[:23], ARRAY @ x[:23])
        total = np.zeros_like(ARRAY)
        for rows, cols, tile in store.matrix.tiles():
            total[rows, cols] += tile
        assert_array_equal(total, ARRAY)
        assert (store.times == 3).all()

    @pytest.mark.parametrize("chunks", CHUNKS)
    @pytest.mark.parametrize("family", ["sub-identity", "sparse-sign", "srht"])
    @pytest.mark.parametrize("band", [1, 2**24])
    def test_sketches(self, chunks, family, band, monkeypatch):
        monkeypatch.setattr(_chunked, "LARGEST_BAND", band)
        monkeypatch.setattr(_chunked, "BLOCK_ENTRIES", 50)
        for side, size in (("sketch_rows", 37), ("sketch_columns", 23)):
            store, rng = Store(ARRAY, chunks), np.random.default_rng(0)
            drawn = sla.registry.multipliers.create(family).draw((size, 3), ARRAY.dtype, rng)
            b = np.zeros((size, 3), complex)
            b[drawn.support] = drawn.to_dense()
            expected = b.conj().T @ ARRAY if size == 37 else ARRAY @ b
            assert_allclose(getattr(store.matrix, side)(drawn), expected)
            where = (drawn.support, np.arange(23)) if size == 37 else (np.arange(37), drawn.support)
            assert_array_equal(store.times, store.needed(*np.ix_(*where)))

    def test_a_non_finite_entry_is_named(self):
        array = hilbert(37, 23)
        array[30, 17] = np.nan
        matrix = Store(array, (5, 4)).matrix
        for read in (
            lambda: matrix.block([2, 30], [17, 0]),
            lambda: matrix.blocks([[2], [30]], [[1], [17]]),
            lambda: matrix @ np.ones(23),
            lambda: list(matrix.tiles()),
        ):
            with pytest.raises(sla.InputError, match=r"\(30, 17\)"):
                read()


@pytest.fixture
def uncached(monkeypatch):
    monkeypatch.setattr(_chunked, "_KEPT_BYTES", 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"chunks": (0, 2)}, "positive size"),
        ({"chunks": ((2, 3), 2)}, "add up to 4"),
        ({"chunks": 2}, "a pair"),
        ({"shape": (10**9, 10**9), "chunks": (10**9, 10**5)}, "smaller chunks"),
        ({"shape": (10**9, 10**9)}, "whole matrix"),
        ({"read": lambda rows, cols: (np.ones((1, 1)), 8)}, r"shape \(4, 4\) was due"),
        ({"read": lambda rows, cols: (np.ones((4, 4), complex), 8)}, "returned complex128"),
    ],
)
def test_bad_stores(arguments, message):
    good = {"read": print, "shape": (4, 4), "dtype": float, "chunks": (4, 4)}
    with pytest.raises(sla.InputError, match=message):
        sla.Matrix.from_chunks(**good | arguments).to_dense()


@pytest.fixture(scope="module")
def mapped(tmp_path_factory):
    path = tmp_path_factory.mktemp("maps") / "places.npy"
    np.save(path, np.arange(120 * 1300).reshape(120, 1300))
    return np.load(path, mmap_mode="r")


VIEWS = {
    "rows": lambda array: array,
    "columns": lambda array: array.T,
    "narrow": lambda array: array.reshape(-1, 130),
    "strided": lambda array: array[::-1, ::3],
}


@hypothesis.given(strategies.sampled_from(list(VIEWS)), selections(120), selections(120))
def test_a_map_counts_the_pages_that_it_touches(mapped, view, rows, cols):
    def pages(places):
        return set(((mapped.offset + 8 * places) // mmap.PAGESIZE).ravel().tolist())

    array = VIEWS[view](mapped)
    first, second = pages(array[rows][:, cols]), pages(array[:, 0])
    for limit, total in ((2**40, len(first | second)), (0, len(first) + len(second))):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_mapped, "memory_limit", lambda limit=limit: limit)
            matrix = sla.as_matrix(array)
        matrix.block(rows, cols)
        assert matrix.bytes_read == len(first) * mmap.PAGESIZE
        matrix.block(slice(None), [0])
        assert matrix.bytes_read == total * mmap.PAGESIZE


@pytest.mark.parametrize("mode", ["r", "c"])
def test_a_large_map_drops_its_pages_but_never_a_change(mapped, mode, monkeypatch):
    monkeypatch.setattr(_mapped, "_LARGE_BYTES", 0)
    monkeypatch.setattr(_mapped, "_RESIDENT_BYTES", 1)
    array, expected = np.load(mapped.filename, mmap_mode=mode), np.array(mapped)
    if mode == "c":
        array[-1] = expected[-1] = 7
    assert_array_equal(sla.as_matrix(array).to_dense(), expected)
    assert_array_equal(sla.as_matrix(array).block([-1, 3, 9], slice(None)), expected[[-1, 3, 9]])
    assert_array_equal(sla.as_matrix(array.T).block([5], [-1, 3]), expected.T[5:6, [-1, 3]])


def test_what_has_no_storage_reports_no_bytes():
    assert sla.approximate(hilbert(), rank=2).report.bytes_read is None
    assert sla.lstsq(hilbert(9, 2), np.ones(9)).report.bytes_read is None


class Stages(collections.Counter):
    __hash__, __eq__ = object.__hash__, object.__eq__

    @sla.hooks.hookimpl
    def sublinalg_progress(self, event):
        self[event.stage] += 1


def run(source, **arguments):
    with sla.hooks.using(stages := Stages()):
        return sla.approximate(source, rng=0, **arguments), stages


@pytest.mark.usefixtures("uncached")
class TestAuto:
    SHAPE = 1500, 700

    @pytest.fixture(autouse=True)
    def no_file_is_small(self, monkeypatch):
        monkeypatch.setattr("sublinalg_adaptive._auto._SMALL_FILE", 0)

    @pytest.mark.parametrize("dtype", DTYPES)
    @pytest.mark.parametrize(
        ("chunks", "goal"), [((64, 700), {"rank": 20}), ((1500, 9), {"tol": 1e-4})]
    )
    def test_one_pass_sketches_and_one_checks(self, dtype, chunks, goal):
        array = with_spectrum(self.SHAPE, np.linspace(2, 1, 20), dtype)
        store = Store(array, chunks)
        result, stages = run(store.matrix, **goal)
        assert (result.rank, result.dtype, stages["streamed sketch"]) == (20, dtype, 1)
        assert relative_error(array, result) < 300 * np.finfo(dtype).eps
        assert (store.times == 2).all()
        assert (result.report.bytes_read, result.report.check) == (2 * array.nbytes, "full")

    @pytest.mark.parametrize("scale", [0, 1e-200, 1e200])
    def test_extreme_scales(self, scale):
        array = scale * hilbert(*self.SHAPE)
        assert relative_error(array, run(Store(array, (64, 700)).matrix, tol=1e-9)[0]) <= 1e-9

    def test_a_slow_decay_gets_further_passes(self):
        values = 1 / np.arange(1, 301)
        array = with_spectrum(self.SHAPE, values)
        result = run(Store(array, (64, 700)).matrix, rank=20)[0]
        error = relative_error(array, result)
        assert error < 1.01 * best_errors(np.diag(values))[20]
        assert result.report.error == pytest.approx(error, rel=0.1)

    def test_a_rank_beyond_the_first_guess_is_found(self):
        array = with_spectrum(self.SHAPE, np.ones(150))
        result = run(Store(array, (64, 700)).matrix, tol=1e-8)[0]
        assert (result.rank, result.report.converged) == (150, True)
        assert relative_error(array, result) < 1e-8

    def test_a_missed_tolerance_is_reported(self):
        array = gaussian(self.SHAPE)
        with pytest.warns(sla.AccuracyWarning):
            result = run(Store(array, (64, 700)).matrix, tol=1e-3, rank=10)[0]
        assert result.report.error == pytest.approx(relative_error(array, result), rel=0.05)

    def test_a_thin_matrix_is_loaded(self):
        store = Store(hilbert(5000, 40), (64, 40))
        result, stages = run(store.matrix, tol=1e-9, check=None)
        assert (store.times == 1).all()
        assert not stages["streamed sketch"]
        assert relative_error(store.array, result) <= 1e-9

    def test_a_file_of_short_rows_is_streamed_and_one_of_long_rows_is_not(self, tmp_path):
        for shape, streamed in (((3000, 500), True), ((500, 3000), False)):
            np.save(tmp_path / f"{streamed}.npy", hilbert(*shape))
            result, stages = run(tmp_path / f"{streamed}.npy", tol=1e-8)
            assert stages["streamed sketch"] == streamed
            assert relative_error(hilbert(*shape), result) <= 1e-8
            assert result.report.bytes_read == pytest.approx(12e6, abs=mmap.PAGESIZE + 128)

    @pytest.mark.parametrize(("chunks", "check"), [((8, 8), "sampled"), ((500, 4200), "full")])
    def test_skipping_stays_where_it_is_cheaper(self, chunks, check):
        def read(rows, cols):
            block = 1 / (1 + np.add.outer(np.r_[rows], np.r_[cols]) / 4200)
            return block, block.nbytes

        matrix = sla.Matrix.from_chunks(read, (4200, 4200), dtype=float, chunks=chunks)
        report = run(matrix, tol=1e-6, check=check)[0].report
        assert (report.check, report.converged) == (check, True)
        assert report.bytes_read <= (2 if check == "full" else 0.5) * 8 * 4200**2

    @pytest.mark.parametrize("chunks", [(7001, 100), (30_000, 3)])
    def test_panels_of_a_regression_share_their_chunks(self, chunks):
        store = Store(gaussian((30_000, 100)), chunks)
        result = sla.Stack("lstsq", target=0, check=None).run(store.matrix)
        assert_allclose(result.x, np.linalg.lstsq(store.array[:, 1:], store.array[:, 0])[0])
        # The chunk that tells b's dtype may be read again.
        assert store.times.sum() <= store.array.size + chunks[0] * chunks[1]
        assert result.report.bytes_read == 8 * store.times.sum()
