"""Cubic B-splines on a grid. They are products of one spline for each axis, so all sums go axis by axis.

References
----------
Currie, Durban and Eilers 2006, doi:10.1111/j.1467-9868.2006.00543.x (penalised splines on arrays)
"""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import product

import numpy as np
from numpy.typing import NDArray

from .linear_algebra import multiply


def coefficient_count(length: float) -> int:
    """Of a spline that is `length` knot distances long."""
    return max(1, math.ceil(length)) + 3


def spline_basis(positions: NDArray, length: float) -> NDArray:
    """A row for each position, in knot distances, and a column for each coefficient.

    Outside 0 to `length`, the spline keeps the value of its end.
    """
    count = coefficient_count(length)
    knots = np.arange(count) - (count - 1 - length) / 2
    away = np.abs(np.clip(positions, 0, length)[:, None] - knots)
    return ((np.maximum(2 - away, 0) ** 3 - 4 * np.maximum(1 - away, 0) ** 3) / 6).astype(np.float32)


def along_axes(matrices: Sequence[NDArray], array: NDArray) -> NDArray:
    """Multiply each axis by its matrix. With the bases, this turns coefficients into values."""
    for matrix in matrices:
        array = multiply(matrix, array.reshape(len(array), -1)).T.reshape(*array.shape[1:], -1)
    return array


def normal_matrix(bases: Sequence[NDArray], weights: NDArray) -> NDArray:
    """The matrix of the normal equations, for a weighted least-squares fit of three bases."""
    pairs = [(basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1).T for basis in bases]
    counts = [basis.shape[1] for basis in bases]
    sums = along_axes(pairs, weights).reshape(np.repeat(counts, 2))
    return sums.transpose(0, 2, 4, 1, 3, 5).reshape(math.prod(counts), -1)


def roughness_matrix(counts: Sequence[int], order: int) -> NDArray:
    """The quadratic form that sums the coefficients' squared differences of this order, mixed ones too."""

    def term(orders: tuple[int, ...]) -> NDArray:
        differences = [
            np.diff(np.eye(n, dtype=np.float32), k, 0) for n, k in zip(counts, orders, strict=True)
        ]
        z, y, x = (each.T @ each for each in differences)
        times = math.factorial(order) // math.prod(map(math.factorial, orders))
        return np.kron(times * z, np.kron(y, x))

    return reduce(np.add, (term(each) for each in product(range(order + 1), repeat=3) if sum(each) == order))
