"""The batch's way to apply a recipe to the pixels of a scan."""

from dataclasses import replace

from ..core.engine.arrays import Image
from ..formats.scan.model import Scan
from .recipe import Recipe, recipe_from, steps_of
from .scan_axes import in_plane_of_slices, thin_steps_in_3d
from .scan_runner import processed


def in_3d_if_thin(recipe: Recipe, scan: Scan) -> Recipe:
    return recipe_from(thin_steps_in_3d(steps_of(recipe), scan))


def apply_to_scan(recipe: Recipe, data: Image, scan: Scan, magnitude: Image | None) -> Image:
    return processed(in_plane_of_slices(steps_of(recipe), scan), replace(scan, data=data), magnitude).data
