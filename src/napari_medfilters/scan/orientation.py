"""How to turn a view so that it shows the patient in radiological convention. Only geometry."""

from collections.abc import Mapping
from itertools import permutations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# For each viewer axis, its unit vector in patient coordinates (LPS: left, posterior, superior).
Directions = Mapping[int, NDArray]

# Down and right on the screen. The patient's left is on the right, and a profile faces left.
PLANES = {
    "Axial": ((0, 1, 0), (1, 0, 0)),
    "Coronal": ((0, 0, -1), (1, 0, 0)),
    "Sagittal": ((0, 0, -1), (0, 1, 0)),
}
LETTERS = "RL", "AP", "IS"  # Against and along each of the patient's axes.


class View(NamedTuple):
    """Two axes of the viewer, and whether their indices rise downwards and to the right."""

    vertical: int
    horizontal: int
    downwards: bool
    rightwards: bool

    def applied_to(self, plane: NDArray) -> NDArray:
        """Transpose and flip a 2-D array, whose axes are these two in rising order, as it is displayed."""
        if self.vertical > self.horizontal:
            plane = plane.swapaxes(0, 1)
        if not self.downwards:
            plane = plane[::-1]
        if not self.rightwards:
            plane = plane[:, ::-1]
        return plane


def _nearest(directions: Directions) -> dict[int, int]:
    """Map each viewer axis to the nearest patient axis. No two share one, even at 45 degrees."""

    def fit(choice: tuple[int, ...]) -> float:
        return sum(vector[axis] ** 2 for vector, axis in zip(directions.values(), choice, strict=True))

    choices = permutations(range(3), len(directions))
    best = max(choices, key=fit)
    return dict(zip(directions, best, strict=True))


def view_of(plane: str, directions: Directions) -> View | None:
    """Return the view that shows an anatomical plane, or None if these axes do not span it."""
    viewer_axes = {patient_axis: axis for axis, patient_axis in _nearest(directions).items()}
    down, right = PLANES[plane]
    vertical = viewer_axes.get(_patient_axis(down))
    horizontal = viewer_axes.get(_patient_axis(right))
    if vertical is None or horizontal is None:
        return None
    return View(
        vertical,
        horizontal,
        downwards=bool(directions[vertical] @ down > 0),
        rightwards=bool(directions[horizontal] @ right > 0),
    )


def _patient_axis(direction: tuple[int, ...]) -> int:
    return int(np.argmax(np.abs(direction)))


def plane_of(axes: tuple[int, ...], directions: Directions) -> str | None:
    """Return the anatomical plane that is nearest to these two axes."""
    for plane in PLANES:
        view = view_of(plane, directions)
        if view and {view.vertical, view.horizontal} == set(axes):
            return plane
    return None


def letters(view: View, directions: Directions) -> tuple[str, ...]:
    """Return the orientation letters for the top, bottom, left and right edges."""
    nearest = _nearest(directions)

    def ends(axis: int, is_rising: bool) -> tuple[str, str]:
        patient_axis = nearest[axis]
        against = LETTERS[patient_axis][0]
        along = LETTERS[patient_axis][1]
        points_along = directions[axis][patient_axis] > 0
        if points_along == is_rising:
            return against, along
        return along, against

    top, bottom = ends(view.vertical, view.downwards)
    left, right = ends(view.horizontal, view.rightwards)
    return top, bottom, left, right


def obliquity(view: View, directions: Directions) -> float:
    """Return the largest angle, in degrees, between a screen axis and its nearest patient axis."""
    nearest = _nearest(directions)
    cosine = min(abs(directions[axis][nearest[axis]]) for axis in (view.vertical, view.horizontal))
    return float(np.degrees(np.arccos(min(cosine, 1))))
