"""A plugin as an outside author would write it, with nothing but the core's public names."""

from typing import ClassVar

import attrs
import numpy as np

import sublinalg as sla
from sublinalg.tasks import Approximate, Argument, Task

MAGIC = b"CIRCULANT"


class Circulant(sla.sources.Source):
    """The matrix whose entry (i, j) is `column[i - j]`."""

    traits = sla.sources.Traits(resident=True, cheap_products=True)

    def __init__(self, column):
        self.column, self.shape, self.dtype = column, (len(column),) * 2, column.dtype

    def read(self, rows, cols, block):
        indices = np.arange(len(self.column))
        block[...] = self.column[np.subtract.outer(indices[rows], indices[cols])]

    def product(self, x, adjoint):
        spectrum = np.fft.fft(self.column)[:, None]
        image = np.fft.ifft((spectrum.conj() if adjoint else spectrum) * np.fft.fft(x.T).T, axis=0)
        return (image if np.iscomplexobj(x) else image.real).astype(x.dtype)

    def product_cost(self):
        return len(self.column)


class CirculantFormat:
    """A mark, and then the first column in doubles."""

    suffixes = (".circ",)

    def recognizes(self, head):
        return head.startswith(MAGIC)

    def open(self, path, variable):
        data = path.read_bytes()
        if not self.recognizes(data) or len(data) % 8 != len(MAGIC) % 8:
            raise sla.InputError("It is no circulant file, or is cut short. Write it again.")
        source = Circulant(np.frombuffer(data[len(MAGIC) :], "<f8"))
        return sla.Matrix.from_source(source).with_metadata(bytes_read=len(data))


@attrs.frozen(eq=False)
class Band(sla.results.Result):
    """Row i has `entries[i, k]` in the column i + k - width, which wraps around."""

    kind = "band"

    entries: np.ndarray
    width: int
    report: sla.Report = attrs.field(factory=sla.Report)

    def to_dense(self):
        n = len(self.entries)
        dense = np.zeros((n, n), self.entries.dtype)
        np.put_along_axis(dense, near(n, self.width), self.entries, axis=1)
        return dense

    def block(self, rows, cols):
        return self.to_dense()[rows][:, cols]

    def matmat(self, x):
        return self.to_dense() @ x

    def rmatmat(self, x):
        return self.to_dense().conj().T @ x

    def summary(self):
        return {"width": self.width, "diagonal": self.entries[:, self.width].real.tolist()}


def near(n, width):
    return (np.arange(n)[:, None] + np.arange(-width, width + 1)) % n


@attrs.frozen(kw_only=True)
class ByEntries:
    """Read the band, and drop what is below `floor`."""

    floor: float = 0.0

    def read_band(self, matrix, width):
        n = matrix.shape[0]
        entries = matrix.blocks(np.arange(n)[:, None], near(n, width))[:, 0]
        return np.where(np.abs(entries) < self.floor, 0, entries)

    def remedy(self, goal):
        return "Raise `width`."


class KeepBand(Task):
    """Keep the entries near the diagonal."""

    result = Band
    arguments: ClassVar = {
        "width": Argument(int, "The diagonals to keep on each side.", default=1),
        "tol": Argument(float, "The relative error to accept.", sla.options.number(0, 1)),
    }
    methods = sla.registry.Registry("band_readers", "read_band")
    method_key, default_method = "reader", "entries"

    def solve(self, check, rng):
        width = self.given["width"]
        return Band(self.method.read_band(self.matrix, width), width)


@attrs.frozen(eq=False)
class Components(sla.results.Result):
    kind = "components"

    variances: np.ndarray
    directions: np.ndarray
    report: sla.Report


class Centred(Approximate):
    """Principal components, of weighted rows."""

    result = Components
    arguments: ClassVar = Approximate.arguments | {
        "center": Argument(bool, "Subtract each column's mean.", default=True),
        "without": Argument(list, "The names of columns to leave out."),
        "weights": Argument(sla.Matrix, "A factor for each row, as a second SOURCE."),
    }

    def prepare(self, matrix):
        given, ones = self.given, np.ones(matrix.shape[0])
        if given["without"]:
            matrix = matrix.part(cols=~np.isin(matrix.col_labels, given["without"]))
        if given["center"]:
            matrix = matrix.affine(update=(ones, -matrix.rmatmat(ones) / len(ones)))
        if given["weights"] is not None:
            matrix = matrix.affine(row_scales=sla.as_matrix(given["weights"]).to_dense()[:, 0])
        super().prepare(matrix)

    def finish(self, answer, report):
        _, values, vh = super().finish(answer, report).svd()
        return Components(values**2 / (answer.shape[0] - 1), vh, report)


@attrs.frozen(kw_only=True)
class Diagonal:
    """For a diagonal matrix, its largest entries."""

    share: float = 0.1

    def bid(self, matrix, goal):
        corner = matrix.block(slice(8), slice(8))
        looks_diagonal = np.count_nonzero(corner) == np.count_nonzero(corner.diagonal())
        return self.share if looks_diagonal and goal.rank else None

    def approximate(self, matrix, goal, rng):
        values = matrix.diagonal()
        largest = np.argsort(-np.abs(values))[: goal.fixed_rank("diagonal")]
        u, v = (np.eye(size, dtype=matrix.dtype)[:, largest] for size in matrix.shape)
        return sla.LowRank(u * values[largest], v.T).truncate()
