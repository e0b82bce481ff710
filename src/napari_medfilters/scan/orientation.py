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
        turned = plane.swapaxes(0, 1) if self.vertical > self.horizontal else plane
        return turned[:: 1 if self.downwards else -1, :: 1 if self.rightwards else -1]


def _nearest(directions: Directions) -> dict[int, int]:
    """Map each viewer axis to the nearest patient axis. No two share one, even at 45 degrees."""

    def fit(choice: tuple[int, ...]) -> float:
        return sum(vector[axis] ** 2 for vector, axis in zip(directions.values(), choice, strict=True))

    return dict(zip(directions, max(permutations(range(3), len(directions)), key=fit), strict=True))


def view_of(plane: str, directions: Directions) -> View | None:
    """Return the view that shows an anatomical plane, or None if these axes do not span it."""
    along = {patient: axis for axis, patient in _nearest(directions).items()}
    down, right = PLANES[plane]
    vertical, horizontal = (along.get(int(np.argmax(np.abs(way)))) for way in (down, right))
    if vertical is None or horizontal is None:
        return None
    return View(
        vertical, horizontal, bool(directions[vertical] @ down > 0), bool(directions[horizontal] @ right > 0)
    )


def plane_of(axes: tuple[int, ...], directions: Directions) -> str | None:
    """Return the anatomical plane that is nearest to these two axes."""
    views = {plane: view_of(plane, directions) for plane in PLANES}
    return next((plane for plane, view in views.items() if view and set(view[:2]) == set(axes)), None)


def letters(view: View, directions: Directions) -> tuple[str, ...]:
    """Return the orientation letters for the top, bottom, left and right edges."""
    nearest, found = _nearest(directions), ""
    for axis, rises in (view.vertical, view.downwards), (view.horizontal, view.rightwards):
        pair = LETTERS[nearest[axis]]
        found += pair if (directions[axis][nearest[axis]] > 0) == rises else pair[::-1]
    return tuple(found)


def obliquity(view: View, directions: Directions) -> float:
    """Return the largest angle, in degrees, between a screen axis and its nearest patient axis."""
    nearest = _nearest(directions)
    cosine = min(abs(directions[axis][nearest[axis]]) for axis in view[:2])
    return float(np.degrees(np.arccos(min(cosine, 1))))
