"""Kernel matrices, evaluated on demand in compiled, threaded loops."""

from sublinalg_kernels._cloud import KernelCloud
from sublinalg_kernels._derivatives import derivative_matrices
from sublinalg_kernels._kernels import Kernel, kernels
from sublinalg_kernels._learn import length_derivative
from sublinalg_kernels._matrix import derivative_blocks, kernel_matrix
from sublinalg_kernels._recurrence import scan
from sublinalg_kernels._two_cubes import TwoCubes

__all__ = [
    "Kernel",
    "KernelCloud",
    "TwoCubes",
    "derivative_blocks",
    "derivative_matrices",
    "kernel_matrix",
    "kernels",
    "length_derivative",
    "scan",
]
