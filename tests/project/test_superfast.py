import pytest

import superfast


def test_the_whole_table_is_read():
    assert len(superfast.documented()) == superfast.PAGE.read_text().count("\n| `{") > 0


@pytest.mark.parametrize(("text", "most_reads", "most_held"), superfast.documented())
def test_the_manual_s_constants(text, most_reads, most_held):
    reads, held, error = superfast.measure(text, 50_000)
    assert reads <= most_reads
    # At this size the panels in which a sketch is read, up to 100 MB, still count for much.
    assert held <= most_held + 100e6 / (16 * 50_000 * superfast.RANK)
    assert error < 1e-9  # the matrix has exactly this rank
