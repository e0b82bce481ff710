"""The three ways to group patches, and which of them suits a slab."""

from typing import NamedTuple

from ...noise.slice_correlation import SliceCorrelation
from .nl_bayes import Grouping


class Stages(NamedTuple):
    """`threshold` and each of `rounds` give the share of the noise variance that a stage assumes. Tuned.

    Early stages assume less, because no later stage can restore detail that the pilot estimate has lost.
    """

    threshold: float
    rounds: tuple[tuple[float, Grouping], ...]


class GroupingMethod(NamedTuple):
    name: str
    quick_name: str
    everywhere: Stages  # For the lowest error.
    at_detail: Stages  # If the coarse residual is given back. Small patches then do, and a single round.


_FLAT = Grouping(patch=(1, 6, 6), step=(1, 4, 4), reach=(0, 8, 8), most=32, fewest=32)
_WIDE = _FLAT._replace(reach=(0, 15, 16), most=56, fewest=24)
_CUBE = Grouping(patch=(4, 4, 4), step=(4, 4, 4), reach=(3, 4, 8), most=48, fewest=40)
_SMALL_FLAT = Grouping(patch=(1, 5, 5), step=(1, 4, 4), reach=(0, 6, 8), most=32, fewest=20, spread=1)
_SMALL_CUBE = Grouping(patch=(3, 4, 4), step=(3, 4, 4), reach=(2, 2, 8), most=40, fewest=32, spread=1)

WITHIN_SLICES = GroupingMethod(
    "patch groups",
    "cosine shrinkage",
    Stages(0.75, ((0.65, _FLAT), (0.95, _WIDE))),
    Stages(1.0, ((1.0, _SMALL_FLAT),)),
)
ACROSS_SLICES = GroupingMethod(
    "patch groups across slices",
    WITHIN_SLICES.quick_name,
    Stages(0.85, ((0.75, _FLAT._replace(reach=(2, 6, 8))), (1.0, _WIDE._replace(reach=(1, 15, 16))))),
    Stages(1.0, ((1.0, _SMALL_FLAT._replace(reach=(1, 4, 8))),)),
)
BLOCKS_3D = GroupingMethod(
    "3-D patch groups",
    "3-D cosine shrinkage",
    Stages(0.85, ((0.9, _CUBE), (1.0, _CUBE._replace(step=(3, 4, 4), most=64)))),
    Stages(1.1, ((1.4, _SMALL_CUBE),)),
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
