import numpy as np
import pytest
from scipy.spatial.distance import cdist

from sublinalg import points

from support import gaussian


@pytest.mark.parametrize("dimension", [1, 2, 5])
def test_each_box_is_halved_across_its_longest_side(dimension):
    x = gaussian((203, dimension)) * np.arange(1, dimension + 1)
    order = points.kd_order(x, 3)
    assert sorted(order) == list(range(203))
    for boxes in (2, 4, 8):
        halves = np.split(x[order], points.box_edges(203, boxes)[1:-1])
        for low, high in zip(halves[::2], halves[1::2], strict=True):
            axis = np.ptp(np.vstack([low, high]), axis=0).argmax()
            assert low[:, axis].max() <= high[:, axis].min()


@pytest.mark.parametrize("count", [1, 6, 500])
def test_neighbours_agree_with_all_distances(count):
    x, centres = np.split(gaussian((230, 3)), [200])
    found = points.NeighbourSearch(x).nearest(centres, count)
    assert np.array_equal(found, np.argsort(cdist(centres, x))[:, :count])
