import io
import json
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sublinalg as sla

from support import DTYPES, ROOT, gaussian, hilbert


@pytest.fixture
def saved(tmp_path):
    sla.approximate(hilbert(6, 5), rank=2, rng=0).save(tmp_path / "a.npz")
    return tmp_path / "a.npz"


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("scale", [0, 1])
@pytest.mark.parametrize(
    "make",
    [
        lambda a: sla.approximate(a, rank=3),
        lambda a: sla.cur(a, rank=3),
        lambda a: sla.LowRank(a, a.T),
    ],
    ids=["svd", "cur", "factors"],
)
def test_round_trip(make, dtype, scale, tmp_path):
    result = make(scale * gaussian((20, 12), dtype))
    result.save(tmp_path / "no suffix")
    loaded = sla.load(tmp_path / "no suffix")
    assert (type(loaded), loaded.report) == (type(result), result.report)
    assert_array_equal(loaded.to_dense(), result.to_dense(), strict=True)
    if isinstance(result, sla.CUR):
        for name in ("rows", "cols", "C", "U", "R"):
            assert_array_equal(getattr(loaded, name), getattr(result, name))
    assert [path.name for path in tmp_path.iterdir()] == ["no suffix"]


@pytest.mark.parametrize("kind", ["svd", "cur", "factors"])
def test_files_of_format_version_1_open(kind):
    # Each holds the table (i + 1) + (j + 1)^2. These files must never be written again.
    loaded = sla.load(ROOT / "tests" / "saved" / f"version-1-{kind}.npz")
    assert_allclose(loaded.to_dense(), np.add.outer(np.arange(1, 7), np.arange(1, 6) ** 2))
    assert isinstance(loaded, sla.CUR) == (kind == "cur")
    assert (loaded.report.seed, loaded.report.check) == (
        (None, None) if kind == "factors" else (5, "full")
    )


def test_a_solution_of_format_version_1_opens():
    loaded = sla.load(ROOT / "tests" / "saved" / "version-1-solution.npz")
    assert_allclose(loaded.x, [2, 3])
    assert (loaded.shape, loaded.report.rank, loaded.report.seed) == ((3, 2), 2, 5)


@pytest.mark.parametrize("failure", [OSError(28, "No space left"), KeyboardInterrupt()])
def test_a_failed_save_keeps_the_old_file(saved, monkeypatch, failure):
    def fail(file, *_, **__):
        file.write(b"half")
        raise failure

    before, result = saved.read_bytes(), sla.load(saved)
    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises((sla.InputError, KeyboardInterrupt)):
        result.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_saving_keeps_links_and_permissions(saved):
    saved.chmod(0o600)
    link = saved.with_name("link.npz")
    link.symlink_to(saved)
    sla.load(saved).truncate(rank=1).save(link)
    assert link.is_symlink()
    assert (sla.load(saved).rank, saved.stat().st_mode & 0o777) == (1, 0o600)


@pytest.mark.parametrize("target", ["missing/a.npz", "."])
def test_unwritable_targets(saved, target):
    with pytest.raises(sla.InputError, match="Cannot write"):
        sla.load(saved).save(saved.parent / target)


def rewrite(path, header=(), **arrays):
    with np.load(path) as archive:
        members = dict(archive)
    text = json.dumps(json.loads(members["sublinalg"].tobytes()) | dict(header))
    np.savez(path, **members | {"sublinalg": np.frombuffer(text.encode(), np.uint8)} | arrays)


def test_a_newer_format_asks_for_an_upgrade(saved):
    rewrite(saved, {"format_version": 2, "kind": "novel"})
    with pytest.raises(sla.InputError, match=r"version 2.*Upgrade"):
        sla.load(saved)


@pytest.mark.parametrize(
    "change",
    [
        {"header": {"kind": 5}},
        {"header": {"kind": "cur"}},
        {"header": {"report": {"error": "small"}}},
        {"header": {"report": []}},
        {"u": np.ones((6, 3))},
        {"s": np.array([np.nan, 1])},
        {"sublinalg": np.frombuffer(b"[" * 100_000, np.uint8)},
    ],
)
def test_inconsistent_contents(saved, change):
    rewrite(saved, **change)
    with pytest.raises(sla.InputError, match=r"a\.npz.*damaged"):
        sla.load(saved)


def test_nothing_is_unpickled(saved):
    witness = saved.with_name("unpickled")

    class Trap:
        def __reduce__(self):
            return witness.touch, ()

    rewrite(saved, u=np.array([Trap()]))
    with pytest.raises(sla.InputError):
        sla.load(saved)
    assert not witness.exists()


def test_a_header_that_declares_too_much_allocates_nothing(saved):
    member = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10**6)}
    np.lib.format.write_array_header_1_0(member, header)
    with zipfile.ZipFile(saved) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(saved, "w") as archive:
        for name, data in (members | {"u.npy": member.getvalue()}).items():
            archive.writestr(name, data)
    with pytest.raises(sla.InputError, match="more than the file holds"):
        sla.load(saved)


def test_no_damaged_byte_gives_a_crash_or_a_wrong_result(saved):
    whole, expected = saved.read_bytes(), sla.load(saved)
    flipped = [whole[:i] + bytes([whole[i] ^ 0x15]) + whole[i + 1 :] for i in range(len(whole))]
    refused = 0
    for data in flipped + [whole[:size] for size in range(0, len(whole), 50)]:
        saved.write_bytes(data)
        try:
            loaded = sla.load(saved)
        except sla.InputError:
            refused += 1
        else:
            assert loaded.report == expected.report
            assert_array_equal(loaded.to_dense(), expected.to_dense())
    assert refused > len(whole) / 2


def test_other_files(tmp_path):
    np.savez(tmp_path / "plain.npz", a=hilbert())
    with pytest.raises(sla.InputError, match="no sublinalg header"):
        sla.load(tmp_path / "plain.npz")
    with pytest.raises(sla.InputError, match="No such file"):
        sla.load(tmp_path / "absent.npz")
