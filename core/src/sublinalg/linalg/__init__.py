"""Dense linear algebra on the tall, thin arrays that low-rank methods produce.

Everything here calls SciPy's BLAS and LAPACK. The NumPy and SciPy wheels each carry an OpenBLAS
whose idle threads spin, and alternating between the two stalls for milliseconds a call, so a hot
loop should use `multiply` in place of `@`. Tall arrays are fastest in Fortran order.
"""

from sublinalg.linalg._aim import Aim, Rounding, significant, value_ceilings
from sublinalg.linalg._factor import (
    fix_signs,
    least_squares,
    product_svd,
    rotate,
    singular_values,
    svd,
    tall_qr,
    triangle_of,
)
from sublinalg.linalg._norms import (
    column_norms,
    norm,
    require_representable,
    tail_norms,
    truncation_rank,
    upper_estimate,
)
from sublinalg.linalg._products import adjoint_multiply, multiply, subtract_product
from sublinalg.linalg._select import maxvol, pivot_basis, pivot_rows, stratified_sample
from sublinalg.linalg._skeleton import nucleus, skeleton_errors

__all__ = [
    "Aim",
    "Rounding",
    "adjoint_multiply",
    "column_norms",
    "fix_signs",
    "least_squares",
    "maxvol",
    "multiply",
    "norm",
    "nucleus",
    "pivot_basis",
    "pivot_rows",
    "product_svd",
    "require_representable",
    "rotate",
    "significant",
    "singular_values",
    "skeleton_errors",
    "stratified_sample",
    "subtract_product",
    "svd",
    "tail_norms",
    "tall_qr",
    "triangle_of",
    "truncation_rank",
    "upper_estimate",
    "value_ceilings",
]
