"""The photographs that ship with scikit-image, in grey, at rank 50 and default settings.

scikit-learn alternates between NumPy's and SciPy's BLAS, whose threads get in each other's way,
so both are timed on one thread as well. Its values are far less accurate; they are shown too.
"""

import numpy as np
import skimage.color
import skimage.data
from sklearn.utils.extmath import randomized_svd
from threadpoolctl import threadpool_limits

import sublinalg as sla

from harness import main, timed_in_turns

RANK = 50
NAMES = (
    "astronaut brick camera cell chelsea clock coffee coins grass gravel hubble_deep_field "
    "immunohistochemistry microaneurysms moon page retina rocket text"
)


def grey(name):
    image = getattr(skimage.data, name)()
    return skimage.color.rgb2gray(image) if image.ndim == 3 else image / 255


def compare(name):
    image = grey(name)
    exact = np.linalg.svdvals(image)[:RANK]
    error = max(
        abs(sla.approximate(image, rank=RANK, rng=seed).svd()[1] / exact - 1).max()
        for seed in range(10)
    )
    runs = {
        "ours": lambda: sla.approximate(image, rank=RANK, rng=0).svd(),
        "theirs": lambda: randomized_svd(image, RANK, random_state=0),
    }
    default = timed_in_turns(runs, rounds=3, repeats=5)
    with threadpool_limits(1):
        single = timed_in_turns(runs, rounds=3, repeats=5)
    ours, theirs = (f"{1e3 * default[who]:6.1f} and {1e3 * single[who]:5.1f} ms" for who in runs)
    their_error = abs(runs["theirs"]()[1] / exact - 1).max()
    print(
        f"{name:<21}{image.shape!s:<13}{ours} {error:.0e}  scikit-learn {theirs} {their_error:.0e}",
        flush=True,
    )
    return error, *(times["ours"] / times["theirs"] for times in (default, single))


def photographs(targets):
    ratios = np.array([compare(name) for name in NAMES.split()])
    error, default, one_thread = ratios.max(axis=0)
    targets.at_most("error of the values, worst of all images and 10 seeds", error, 1e-6)
    targets.at_most("time / scikit-learn's default, worst image", default, 1)
    targets.at_most("the same on one thread", one_thread, 1)
    print(f"best image: {ratios[:, 1].min():.2f}, and {ratios[:, 2].min():.2f} on one thread")


if __name__ == "__main__":
    main(f"Photographs at rank {RANK}", [photographs], ["scikit-learn", "scikit-image"])
