"""Fit the logarithm of a bias field to the differences between nearby samples of one tissue.

Two nearby samples either lie in one tissue, and then differ only by the field, or they differ by much more.
So a robust fit to the differences needs no model of the tissues. It starts tolerant, on close pairs, which
finds strong shading. It ends strict, on distant pairs, which tells shading from gradual anatomy.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...engine.monitor import share
from .linear_algebra import multiply, solve_definite
from .splines import along_axes, normal_matrix, roughness_matrix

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
    coefficients, change = np.zeros((2, *counts), np.float32)
    slope, bending = roughness_matrix(counts, 1), BENDING_PENALTY * roughness_matrix(counts, 3)
    sampling = list(zip(steps, logs.shape, strict=True))
    # So that the penalties weigh the same against the pairs, however dense the samples are.
    cells = tissue.sum() * np.prod([max(step, 1 / n) for step, n in sampling])
    stiffness = max(1, noise_of(logs, tissue) / USUAL_NOISE) ** 2 / cells
    schedule = zip(np.geomspace(*TOLERANCE, iterations), np.geomspace(*SEPARATION, iterations), strict=True)
    for done, (tolerance, separation) in enumerate(schedule):
        with share(1 / (iterations - done)):
            field = along_axes(bases, coefficients)
            gaps = [max(1, min(round(separation / step), n // 2)) for step, n in sampling]
            matrix, gradient, weights = normal_equations(logs - field, tissue, bases, gaps, float(tolerance))
            if not any(weights):
                continue
            flatness = SLOPE_PENALTY / (WEAK_FIELD**2 + field[tissue].var())
            penalty = np.float32(flatness) * slope + bending
            penalty *= float(np.dot(weights, np.multiply(gaps, steps) ** 2) * stiffness)
            gradient -= multiply(coefficients.reshape(1, -1), penalty)[0]
            matrix += penalty
            matrix.flat[:: len(matrix) + 1] += _DAMPING * matrix.diagonal().max()
            change = MOMENTUM * change + solve_definite(matrix, gradient).reshape(counts)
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
    size = np.prod([basis.shape[1] for basis in bases])
    matrix, right, totals = np.zeros((size, size), np.float32), np.zeros(size, np.float32), [0.0] * 3
    for axis, gap in enumerate(gaps):
        if gap >= logs.shape[axis]:
            continue
        first, second = ((*(slice(None),) * axis, part) for part in (slice(-gap), slice(gap, None)))
        differences = logs[second] - logs[first]
        weights = np.exp(-0.5 * np.minimum((differences / tolerance) ** 2, _FARTHEST))
        weights *= tissue[first] & tissue[second]
        paired = [basis[gap:] - basis[:-gap] if each == axis else basis for each, basis in enumerate(bases)]
        matrix += normal_matrix(paired, weights)
        right += along_axes([basis.T for basis in paired], weights * differences).ravel()
        totals[axis] = float(weights.sum())
    return matrix, right, totals
