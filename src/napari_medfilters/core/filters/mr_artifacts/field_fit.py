"""Fit the logarithm of a bias field to the differences between nearby samples of one tissue.

Two nearby samples either lie in one tissue, and then differ only by the field, or they differ by much more.
So a robust fit to the differences needs no model of the tissues. It starts tolerant, on close pairs, which
finds strong shading. It ends strict, on distant pairs, which tells shading from gradual anatomy.

The field is a cubic B-spline. That is a product of one spline for each axis, so all sums go axis by axis.

References
----------
Currie, Durban and Eilers 2006, doi:10.1111/j.1467-9868.2006.00543.x (penalised splines on arrays)
"""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
import scipy
from numpy.typing import NDArray

from ...engine.monitor import share

# All tuned, on simulated and real T1 heads. Two values are those of the first and last iteration.
TOLERANCE = 0.1, 0.016  # The difference of logarithms that still counts as one tissue.
SEPARATION = 0.06, 0.35  # Of a pair, in knot distances.
SLOPE_PENALTY = 5e-6  # Over the field's variance: a weak field may be anatomy, so it is held flatter.
BENDING_PENALTY = 9e-4  # On third differences, so a coil's field can keep rising towards the skin.
WEAK_FIELD = 0.04  # Its square is added to that variance, so that a weak field can still start to grow.
USUAL_NOISE = 0.06  # Above this, as `noise_of` measures it, the penalties grow with its square.
MOMENTUM = 0.5  # Reweighting alone converges slowly.
_DAMPING = 1e-5  # Derived: above float32's rounding, so the matrix is definite although the level is free.
_FARTHEST = 60  # Derived: squared tolerances, beyond which weights would become slow subnormal numbers.


def fit_log_field(
    logs: NDArray, tissue: NDArray, bases: Sequence[NDArray], steps: Sequence[float], iterations: int
) -> NDArray:
    """The spline's coefficients. `steps` has the distance between samples on each axis, in knot distances."""
    counts = [basis.shape[1] for basis in bases]
    coefficients = np.zeros(counts, np.float32)
    change = np.zeros(counts, np.float32)
    slope = roughness_matrix(counts, order=1)
    bending = BENDING_PENALTY * roughness_matrix(counts, order=3)
    sampling = list(zip(steps, logs.shape, strict=True))
    # So that the penalties weigh the same against the pairs, however dense the samples are.
    cells = tissue.sum() * np.prod([max(step, 1 / length) for step, length in sampling])
    stiffness = max(1, noise_of(logs, tissue) / USUAL_NOISE) ** 2 / cells
    tolerances = np.geomspace(*TOLERANCE, iterations)
    separations = np.geomspace(*SEPARATION, iterations)

    for done, (tolerance, separation) in enumerate(zip(tolerances, separations, strict=True)):
        with share(1 / (iterations - done)):
            field = along_axes(bases, coefficients)
            gaps = [max(1, min(round(separation / step), length // 2)) for step, length in sampling]
            matrix, gradient, weights = normal_equations(logs - field, tissue, bases, gaps, float(tolerance))
            if not any(weights):
                continue
            flatness = SLOPE_PENALTY / (WEAK_FIELD**2 + field[tissue].var())
            penalty = np.float32(flatness) * slope + bending
            penalty *= float(np.dot(weights, np.multiply(gaps, steps) ** 2) * stiffness)
            gradient -= coefficients.ravel() @ penalty
            matrix += penalty
            matrix[np.diag_indices_from(matrix)] += _DAMPING * matrix.diagonal().max()
            factor = scipy.linalg.cho_factor(matrix, check_finite=False)
            update = scipy.linalg.cho_solve(factor, gradient, check_finite=False)
            change = MOMENTUM * change + update.reshape(counts)
            coefficients += change
    return coefficients


def noise_of(logs: NDArray, tissue: NDArray) -> float:
    """The lower quartile of the differences between neighbours, which edges hardly raise."""
    inside = np.where(tissue, logs, np.nan)
    differences = np.concatenate([np.diff(inside, axis=axis).ravel() for axis in range(3)])
    differences = np.abs(differences[np.isfinite(differences)])
    return float(np.percentile(differences, 25)) if differences.size else 0.0


def normal_equations(
    logs: NDArray, tissue: NDArray, bases: Sequence[NDArray], gaps: Sequence[int], tolerance: float
) -> tuple[NDArray, NDArray, list[float]]:
    """Their matrix and right side, for pairs that are `gaps` apart; and each axis's sum of Welsch weights."""
    size = math.prod(basis.shape[1] for basis in bases)
    matrix = np.zeros((size, size), np.float32)
    right = np.zeros(size, np.float32)
    totals = [0.0, 0.0, 0.0]
    for axis, gap in enumerate(gaps):
        if gap >= logs.shape[axis]:
            continue
        earlier_axes = [slice(None)] * axis
        first = (*earlier_axes, slice(None, -gap))
        second = (*earlier_axes, slice(gap, None))
        differences = logs[second] - logs[first]
        weights = np.exp(-0.5 * np.minimum((differences / tolerance) ** 2, _FARTHEST))
        weights *= tissue[first] & tissue[second]
        paired = list(bases)
        paired[axis] = bases[axis][gap:] - bases[axis][:-gap]
        matrix += _normal_matrix(paired, weights)
        right += along_axes([basis.T for basis in paired], weights * differences).ravel()
        totals[axis] = float(weights.sum())
    return matrix, right, totals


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
    # Each round multiplies the last axis, and makes it the first. So z comes last, where a slice's sums grow.
    for matrix in reversed(matrices):
        rows = array.reshape(-1, array.shape[-1])
        array = (matrix @ rows.T).reshape(-1, *array.shape[:-1])
    return array


def _normal_matrix(bases: Sequence[NDArray], weights: NDArray) -> NDArray:
    """The matrix of the normal equations, for a weighted least-squares fit of three bases."""
    pair_products = []
    for basis in bases:
        products = basis[:, :, None] * basis[:, None, :]
        pair_products.append(products.reshape(len(basis), -1).T)
    counts = [basis.shape[1] for basis in bases]
    sums = along_axes(pair_products, weights).reshape(np.repeat(counts, 2))  # As (z, z, y, y, x, x).
    return sums.transpose(0, 2, 4, 1, 3, 5).reshape(math.prod(counts), -1)


def roughness_matrix(counts: Sequence[int], order: int) -> NDArray:
    """The quadratic form that sums the coefficients' squared differences of this order, mixed ones too."""
    size = math.prod(counts)
    total = np.zeros((size, size), np.float32)
    for orders in product(range(order + 1), repeat=3):
        if sum(orders) == order:
            z, y, x = map(_squared_differences, counts, orders)
            permutations = math.factorial(order) // math.prod(map(math.factorial, orders))
            total += np.kron(permutations * z, np.kron(y, x))
    return total


def _squared_differences(count: int, order: int) -> NDArray:
    """The quadratic form of `roughness_matrix` for one axis."""
    differences = np.diff(np.eye(count, dtype=np.float32), order, axis=0)
    return differences.T @ differences
