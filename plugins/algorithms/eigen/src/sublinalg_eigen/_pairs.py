"""From the singular triplets of a Hermitian matrix to its eigenpairs.

A singular value is an eigenvalue's modulus. But if both it and its negative are eigenvalues, the
singular vectors u and v mix their two eigenvectors, which are then u + v and u - v. So the
eigenproblem is solved in the span of both sides' vectors.
"""

import attrs
import numpy as np
import scipy.linalg

from sublinalg import LowRank, Matrix, linalg
from sublinalg.protocols import Array


@attrs.frozen(eq=False)
class Pairs:
    """Eigenpairs within an orthonormal basis Q, in no order."""

    values: Array
    coordinates: Array
    basis: Array
    image: Array | None
    """A Q, if a pass was made."""
    skew: float
    """The norm of what was not Hermitian in Q^H A Q."""

    @staticmethod
    def by_pass(matrix: Matrix, found: LowRank) -> "Pairs":
        """Rayleigh and Ritz's. No modulus is further from the truth than its singular value."""
        u, _, vh = found.svd(copy=False)
        basis = _joint_basis(u, vh.conj().T)
        image = matrix.matmat(basis)
        return Pairs._of(linalg.adjoint_multiply(basis, image), basis, image)

    @staticmethod
    def of_factors(found: LowRank) -> "Pairs":
        """Those of the approximation's Hermitian part, with what was cut from it. Reads nothing."""
        parts = [part.svd(copy=False) for part in (found, found.discarded) if part is not None]
        u, values, v = (
            np.hstack(one) for one in zip(*((u, s, vh.conj().T) for u, s, vh in parts), strict=True)
        )
        basis = _joint_basis(u, v)
        left, right = (linalg.adjoint_multiply(basis, side) for side in (u, v))
        return Pairs._of(linalg.multiply(left * values, right.conj().T), basis, None)

    @staticmethod
    def _of(small: Array, basis: Array, image: Array | None) -> "Pairs":
        small = small.astype(np.result_type(small, float)) / 2
        values, coordinates = scipy.linalg.eigh(small + small.conj().T, driver="ev")
        return Pairs(values, coordinates, basis, image, linalg.norm(small - small.conj().T))

    def strongest(self, count: int, value_tol: float | None) -> "Pairs":
        """By modulus. Of two that are equal as far as is known, the positive comes first."""
        rounding = linalg.Rounding.USUAL * float(np.finfo(self.basis.dtype).eps)
        tie = max(rounding, (value_tol or 0) / 4)
        sizes = np.abs(self.values) * np.where(self.values > 0, 1 + tie, 1)
        return self._chosen(np.argsort(-sizes, kind="stable")[:count])

    def largest(self, count: int) -> "Pairs":
        return self._chosen(np.argsort(-self.values, kind="stable")[:count])

    def with_null_vectors(self, count: int, matrix: Matrix, rng: np.random.Generator) -> "Pairs":
        """For pairs that leave only rounding: with up to `count` more, whose value is 0."""
        (n, _), found = self.basis.shape, len(self.values)
        count = min(count, n - found)
        if count <= 0:
            return self
        drawn = rng.standard_normal((n, count)).astype(self.basis.dtype)
        known = np.hstack([self._rotated(self.basis), drawn])
        null = scipy.linalg.qr(known, mode="economic")[0][:, found:]
        image = None if self.image is None else np.hstack([self.image, matrix.matmat(null)])
        coordinates = scipy.linalg.block_diag(self.coordinates, np.eye(count))
        values, basis = np.append(self.values, np.zeros(count)), np.hstack([self.basis, null])
        return Pairs(values, coordinates, basis, image, self.skew)

    def vectors_and_residuals(self) -> tuple[Array, Array | None]:
        vectors, residuals = self._rotated(self.basis), None
        if self.image is not None:
            missed = self._rotated(self.image)
            missed -= vectors * self.values.astype(vectors.real.dtype)
            residuals = linalg.column_norms(missed)
        linalg.fix_signs(vectors.T)
        return vectors, residuals

    def _chosen(self, order: Array) -> "Pairs":
        return attrs.evolve(self, values=self.values[order], coordinates=self.coordinates[:, order])

    def _rotated(self, tall: Array) -> Array:
        return linalg.multiply(tall, self.coordinates.astype(tall.dtype))


def _joint_basis(u: Array, v: Array) -> Array:
    """Orthonormal columns that span both. As a rule u is near v or -v, and adds little."""
    if 2 * v.shape[1] >= len(v):
        return np.asarray(scipy.linalg.qr(np.hstack([v, u]), mode="economic")[0])
    rest = np.array(u, order="F")
    linalg.subtract_product(rest, v, linalg.adjoint_multiply(v, rest))
    # What rounding makes up in normalizing it need not be orthogonal to v.
    rest = linalg.tall_qr(rest, overwrite=True)[0]
    return linalg.tall_qr(np.hstack([v, rest]))[0]
