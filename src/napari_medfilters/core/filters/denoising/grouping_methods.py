"""The three ways to group patches, and which of them suits a slab."""

from typing import NamedTuple

from ...noise.slice_correlation import SliceCorrelation
from .nl_bayes import Grouping


class GroupingMethod(NamedTuple):
    """`threshold` and each of `rounds` give the share of the noise variance that a stage assumes.

    Early stages assume less, because no later stage can restore detail that the pilot estimate has lost.
    """

    name: str
    quick_name: str
    threshold: float
    rounds: tuple[tuple[float, Grouping], ...]


_FLAT = Grouping(patch=(1, 6, 6), step=(1, 4, 4), reach=(0, 8, 8), most=32, fewest=32)
_WIDE = _FLAT._replace(reach=(0, 15, 16), most=56, fewest=24)
_CUBE = Grouping(patch=(4, 4, 4), step=(4, 4, 4), reach=(3, 4, 8), most=48, fewest=40)

WITHIN_SLICES = GroupingMethod("patch groups", "cosine shrinkage", 0.75, ((0.65, _FLAT), (0.95, _WIDE)))
ACROSS_SLICES = GroupingMethod(
    "patch groups across slices",
    WITHIN_SLICES.quick_name,
    0.85,
    ((0.75, _FLAT._replace(reach=(2, 6, 8))), (1.0, _WIDE._replace(reach=(1, 15, 16)))),
)
BLOCKS_3D = GroupingMethod(
    "3-D patch groups",
    "3-D cosine shrinkage",
    0.85,
    ((0.9, _CUBE), (1.0, _CUBE._replace(step=(3, 4, 4), most=64))),
)

# Limits on the error of 3-D blocks over that of 2-D patches, as Stein's risk estimate predicts it.
_3D_BEATS_ACROSS = 0.97
_3D_BEATS_WITHIN = 1.03
_ACROSS_BEATS_WITHIN = 1.3


def choose_method(correlation: SliceCorrelation | None, quick: bool) -> GroupingMethod:
    if correlation is None:
        return WITHIN_SLICES
    if correlation.error_ratio < _3D_BEATS_ACROSS:
        return BLOCKS_3D
    if quick:
        return WITHIN_SLICES
    if correlation.shared:  # Flat patches from neighbouring slices would be matched by their noise.
        return BLOCKS_3D if correlation.error_ratio < _3D_BEATS_WITHIN else WITHIN_SLICES
    return ACROSS_SLICES if correlation.error_ratio < _ACROSS_BEATS_WITHIN else WITHIN_SLICES
