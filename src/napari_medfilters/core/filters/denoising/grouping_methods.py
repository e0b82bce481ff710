"""The three ways to group patches, and which of them suits a slab."""

from typing import NamedTuple

from ...noise.slice_correlation import SliceCorrelation
from .nl_bayes import Grouping


class GroupingMethod(NamedTuple):
    """Each stage assumes a share of the noise's variance.

    Early ones take less, because what a pilot has lost, no later stage brings back.
    """

    name: str
    quick_name: str
    threshold: float
    rounds: tuple[tuple[float, Grouping], ...]


_FLAT = Grouping(patch=(1, 6, 6), step=(1, 4, 4), reach=(0, 8, 8), most=32, fewest=32)
_WIDE = _FLAT._replace(reach=(0, 15, 16), most=56, fewest=24)
_CUBE = Grouping(patch=(4, 4, 4), step=(4, 4, 4), reach=(3, 4, 8), most=48, fewest=40)

SLICES = GroupingMethod("patch groups", "cosine shrinkage", 0.75, ((0.65, _FLAT), (0.95, _WIDE)))
SHEETS = GroupingMethod(
    "patch groups across slices",
    SLICES.quick_name,
    0.85,
    ((0.75, _FLAT._replace(reach=(2, 6, 8))), (1.0, _WIDE._replace(reach=(1, 15, 16)))),
)
CUBES = GroupingMethod(
    "3-D patch groups",
    "3-D cosine shrinkage",
    0.85,
    ((0.9, _CUBE), (1.0, _CUBE._replace(step=(3, 4, 4), most=64))),
)

# The predicted error of 3-D blocks over that of slices, under which a method beats the next best.
_CUBES_OVER_SHEETS = 0.97
_CUBES_OVER_SLICES = 1.03
_SHEETS_OVER_SLICES = 1.3


def choose_method(kinship: SliceCorrelation | None, quick: bool) -> GroupingMethod:
    if kinship is None:
        return SLICES
    if kinship.error_ratio < _CUBES_OVER_SHEETS:
        return CUBES
    if quick:
        return SLICES
    if kinship.shared:  # Flat patches from neighbouring slices would be matched by their noise.
        return CUBES if kinship.error_ratio < _CUBES_OVER_SLICES else SLICES
    return SHEETS if kinship.error_ratio < _SHEETS_OVER_SLICES else SLICES
