"""A matrix product and a solver, for the small and mostly zero matrices of a spline fit.

NumPy's own would hand them to BLAS, whose threads wait for each other in a loop. While other programs keep
the cores busy, that makes the whole fit a hundred times slower.
"""

import numpy as np
from numpy.typing import NDArray

from ...engine.compile import summing_kernel


def multiply(left: NDArray, right: NDArray) -> NDArray:
    """`left @ right` in float32. Zeros in `left` cost nothing."""
    out = np.zeros((len(left), right.shape[1]), np.float32)
    _add_product(np.ascontiguousarray(left, np.float32), np.ascontiguousarray(right, np.float32), out)
    return out


def solve_definite(matrix: NDArray, right: NDArray) -> NDArray:
    """Solve a symmetric, positive definite system in float32, by Cholesky's method."""
    system = np.ascontiguousarray(np.column_stack([matrix, right]), np.float32)
    solution = np.empty(len(right), np.float32)
    _solve(system, solution)
    return solution


@summing_kernel
def _add_product(left: NDArray, right: NDArray, out: NDArray) -> None:
    for i in range(left.shape[0]):
        for j in range(left.shape[1]):
            factor, source, target = left[i, j], right[j], out[i]
            if factor != 0:
                for x in range(len(target)):
                    target[x] += factor * source[x]


@summing_kernel
def _solve(system: NDArray, solution: NDArray) -> None:
    """The upper triangle becomes the Cholesky factor, and the last column is substituted along with it."""
    size = len(solution)
    for i in range(size):
        row = system[i, i:]
        for j in range(i):
            factor, above = system[j, i], system[j, i:]
            if factor != 0:
                for x in range(len(row)):
                    row[x] -= factor * above[x]
        scale = np.float32(1) / np.sqrt(row[0])
        for x in range(len(row)):
            row[x] *= scale
    for i in range(size - 1, -1, -1):
        factors, known, rest = system[i, i + 1 :], solution[i + 1 :], system[i, size]
        for x in range(len(known)):
            rest -= factors[x] * known[x]
        solution[i] = rest / system[i, i]
