"""Slices side by side in one plane, as Siemens and UIH store them."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from pydicom.dataset import Dataset

from ....core.engine.arrays import Image
from .. import vendors
from ..headers import Attributes, Vector, read_csa
from .frame_geometry import ImagePlane, plane_normal, read_position

MOSAIC_TERMS = frozenset({"MOSAIC", "VFRAME"})


@dataclass(frozen=True, slots=True)
class Mosaic:
    """The layout of a mosaic. Tiles run in rows from the top left, and spare ones at the end are blank."""

    grid: tuple[int, int]
    tile: tuple[int, int]
    order: tuple[int, ...]  # The tiles, by ascending depth.
    positions: tuple[Vector, ...]  # Of the first pixel of each, in that order.
    is_guessed: bool  # Whether the direction of the slice order had to be guessed.

    @property
    def layout(self) -> tuple[tuple[int, ...], ...]:
        return self.grid, self.order

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.order), *self.tile

    def planes(self, whole: ImagePlane) -> list[ImagePlane]:
        """The geometry of each slice, given that of the whole mosaic."""
        normal = _unit_normal(whole)
        return [replace(whole, position=at, depth=float(normal @ at)) for at in self.positions]

    def _tiles(self) -> list[tuple[slice, slice]]:
        """The rows and columns of each slice in the mosaic, by ascending depth."""
        height, width = self.tile
        tiles = []
        for number in self.order:
            row, column = divmod(number, self.grid[1])
            top = row * height
            left = column * width
            tiles.append((slice(top, top + height), slice(left, left + width)))
        return tiles

    def unpack(self, data: Image) -> Image:
        """From (..., rows, columns) to (..., z, y, x). A lazy array has whole planes in its chunks."""
        if isinstance(data, np.ndarray):
            return np.stack([data[..., rows, columns] for rows, columns in self._tiles()], axis=-3)
        chunks = data.chunks[:-2] + tuple((size,) for size in self.shape)
        meta = np.empty((0,) * len(chunks), data.dtype)
        return data.map_blocks(self.unpack, new_axis=data.ndim - 2, chunks=chunks, meta=meta)

    def pack(self, data: Image, blank: float | None) -> Image:
        """Undo `unpack`. Spare tiles get `blank` if the type holds it, else the volume's lowest value."""
        height = self.grid[0] * self.tile[0]
        width = self.grid[1] * self.tile[1]
        if not isinstance(data, np.ndarray):
            z_axis = data.ndim - 3
            data = data.rechunk({z_axis: -1, z_axis + 1: -1, z_axis + 2: -1})  # Whole volumes.
            chunks = (*data.chunks[:z_axis], (height,), (width,))
            meta = np.empty((0,) * len(chunks), data.dtype)
            return data.map_blocks(self.pack, blank, drop_axis=z_axis, chunks=chunks, meta=meta)
        packed = np.empty((*data.shape[:-3], height, width), data.dtype)
        if blank is not None and _holds(data.dtype, blank):
            packed[...] = blank
        else:
            lowest = np.fmin.reduce(data, axis=(-3, -2, -1))
            packed[...] = lowest[..., None, None]
        for z, (rows, columns) in enumerate(self._tiles()):
            packed[..., rows, columns] = data[..., z, :, :]
        return packed


class _Tiles(NamedTuple):
    """A mosaic's tiles as its header states them, in their stored order."""

    grid: tuple[int, int]
    positions: list[Vector]
    is_guessed: bool = False


def _holds(dtype: np.dtype, value: float) -> bool:
    if dtype.kind == "f":
        return abs(value) <= float(np.finfo(dtype).max)
    if dtype.kind in "iu":
        return value == round(value) and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max
    return False


def _unit_normal(plane: ImagePlane) -> np.ndarray:
    normal = np.array(plane_normal(plane.orientation or ()))
    return normal / np.linalg.norm(normal)


def read_mosaic(view: Attributes, plane: ImagePlane, shape: tuple[int, int]) -> Mosaic | None:
    """The layout of a mosaic, or None unless the header gives the position of every slice."""
    if not (plane.orientation and plane.pixel_spacing):
        return None
    if slices := view.items(vendors.UIH_SLICES):
        tiles = _uih_tiles(slices)
    else:
        tiles = _siemens_tiles(view, plane, shape)
    if tiles is None:
        return None
    tile_height, spare_rows = divmod(shape[0], tiles.grid[0])
    tile_width, spare_columns = divmod(shape[1], tiles.grid[1])
    if spare_rows or spare_columns:
        return None
    depths = np.array(tiles.positions) @ _unit_normal(plane)
    if len(set(depths.round(3))) < len(depths):
        return None
    order = tuple(np.argsort(depths).tolist())
    return Mosaic(
        grid=tiles.grid,
        tile=(tile_height, tile_width),
        order=order,
        positions=tuple(tiles.positions[number] for number in order),
        is_guessed=tiles.is_guessed,
    )


def _uih_tiles(slices: list[Dataset]) -> _Tiles | None:
    positions = []
    for item in slices:
        position = read_position(Attributes(item))
        if position is None:
            return None
        positions.append(position)
    columns = math.ceil(math.sqrt(len(slices)))
    rows = math.ceil(len(slices) / columns)
    return _Tiles((rows, columns), positions)


def _siemens_tiles(view: Attributes, plane: ImagePlane, shape: tuple[int, int]) -> _Tiles | None:
    csa_count, stated_normal = read_csa(view, "NumberOfImagesInMosaic", "SliceNormalVector")
    counts = csa_count or view.numbers(vendors.SIEMENS_MOSAIC_COUNT)
    if not (counts and plane.slice_step and plane.position and plane.orientation and plane.pixel_spacing):
        return None
    count = int(counts[0])
    if not 0 < count <= min(shape) ** 2:
        return None
    side = math.ceil(math.sqrt(count))

    normal = _unit_normal(plane)
    is_guessed = len(stated_normal) != 3
    if is_guessed:
        # By default, Siemens numbers slices towards left, posterior or superior, whichever is nearest.
        nearest_axis = abs(normal).argmax()
        ahead = normal[nearest_axis]
    else:
        ahead = normal @ stated_normal
    step = normal * math.copysign(plane.slice_step, ahead)

    # The stated position is that of a plane as large as the mosaic, around the first slice's centre.
    top_margin, left_margin = np.multiply(shape, plane.pixel_spacing) * (1 - 1 / side) / 2
    across_and_down = np.reshape(plane.orientation, (2, 3))
    first = plane.position + np.array([left_margin, top_margin]) @ across_and_down
    positions = [tuple((first + number * step).tolist()) for number in range(count)]
    return _Tiles((side, side), positions, is_guessed)
