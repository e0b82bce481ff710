"""The values inside each drawn shape."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...core.engine.monitor import checkpoint
from ..layers.regions import Region, into_image, outline_pixels
from ..layers.snapshot import LayerSnapshot
from ..parts.score_table import ScoreRow


def measure(region: Region, images: Sequence[tuple[LayerSnapshot, Sequence[int]]]) -> list[ScoreRow]:
    """Return a row for each shape and image. An image's displayed point gives the axes that a shape lacks."""
    rows = []
    for number, outline in enumerate(region.outlines, 1):
        for image, point in images:
            checkpoint()
            rows.append({"Shape": number, "Layer": image.name} | _measure(outline, region, image, point))
    return rows


def _measure(outline: NDArray, region: Region, image: LayerSnapshot, point: Sequence[int]) -> ScoreRow:
    to_image = into_image(region.to_world, region.units, image)
    points = outline @ to_image[:-1, :-1].T + to_image[:-1, -1]
    before = len(image.shape) - points.shape[1]
    row: ScoreRow = dict.fromkeys(["Mean", "SD", "Min", "Max"])
    if (covered := outline_pixels(points, image.shape[before:])) is None:
        return row
    index, inside = (*point[:before], *covered[0]), covered[1]
    values = image.plane_of(index)[inside].astype(np.float64)
    if (values := values[np.isfinite(values)]).size:
        statistics = values.mean(), values.std(), values.min(), values.max()
        row = dict(zip(row, map(float, statistics), strict=True))
    count = int(inside.sum())
    if image.is_in_mm(index):
        down, across = image.pixel_size(index)
        return row | {"Area (mm²)": count * down * across}
    return row | {"Area (px)": count}
