"""Slices side by side in one plane, as Siemens and UIH store them."""

import math
from dataclasses import dataclass, replace
from types import EllipsisType
from typing import NamedTuple

import numpy as np
from pydicom.dataset import Dataset

from ....core.engine.arrays import Image
from .. import vendors
from ..headers import Attributes, Vector
from .csa import read_csa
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

    def _tiles(self) -> list[tuple[EllipsisType, slice, slice]]:
        height, width = self.tile
        corners = (divmod(number, self.grid[1]) for number in self.order)
        return [np.s_[..., y * height : (y + 1) * height, x * width : (x + 1) * width] for y, x in corners]

    def unpack(self, data: Image) -> Image:
        """From (..., rows, columns) to (..., z, y, x). A lazy array has whole planes in its chunks."""
        if isinstance(data, np.ndarray):
            return np.stack([data[tile] for tile in self._tiles()], axis=-3)
        chunks = (*data.chunks[:-2], *((size,) for size in self.shape))
        meta = np.empty((0,) * len(chunks), data.dtype)
        return data.map_blocks(self.unpack, new_axis=data.ndim - 2, chunks=chunks, meta=meta)

    def pack(self, data: Image, blank: float | None) -> Image:
        """Undo `unpack`. Spare tiles get `blank` if the type holds it, else the volume's lowest value."""
        shape = self.grid[0] * self.tile[0], self.grid[1] * self.tile[1]
        if not isinstance(data, np.ndarray):
            data = data.rechunk(dict.fromkeys(range(data.ndim - 3, data.ndim), -1))
            chunks = (*data.chunks[:-3], *((size,) for size in shape))
            meta = np.empty((0,) * len(chunks), data.dtype)
            return data.map_blocks(self.pack, blank, drop_axis=data.ndim - 3, chunks=chunks, meta=meta)
        packed = np.empty((*data.shape[:-3], *shape), data.dtype)
        if blank is not None and _holds(data.dtype, blank):
            packed[...] = blank
        else:
            packed[...] = np.fmin.reduce(data, axis=(-3, -2, -1))[..., None, None]
        for z, tile in enumerate(self._tiles()):
            packed[tile] = data[..., z, :, :]
        return packed


class _Tiles(NamedTuple):
    grid: tuple[int, int]
    positions: list[Vector]
    is_guessed: bool = False


def _holds(dtype: np.dtype, value: float) -> bool:
    if dtype.kind not in "iu":
        return dtype.kind == "f" and abs(value) <= float(np.finfo(dtype).max)
    return value == round(value) and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max


def _unit_normal(plane: ImagePlane) -> np.ndarray:
    normal = np.array(plane_normal(plane.orientation or ()))
    return normal / np.linalg.norm(normal)


def read_mosaic(view: Attributes, plane: ImagePlane, shape: tuple[int, int]) -> Mosaic | None:
    """The layout of a mosaic, or None unless the header gives the position of every slice."""
    if not (plane.orientation and plane.pixel_spacing):
        return None
    slices = view.items(vendors.UIH_SLICES)
    grid, positions, is_guessed = _uih_tiles(slices) if slices else _siemens_tiles(view, plane, shape)
    if not positions or shape[0] % grid[0] or shape[1] % grid[1]:
        return None
    depths = np.array(positions) @ _unit_normal(plane)
    if len(set(depths.round(3))) < len(depths):
        return None
    order = tuple(np.argsort(depths).tolist())
    tile = shape[0] // grid[0], shape[1] // grid[1]
    return Mosaic(grid, tile, order, tuple(positions[number] for number in order), is_guessed)


def _uih_tiles(slices: list[Dataset]) -> _Tiles:
    positions = [position for item in slices if (position := read_position(Attributes(item)))]
    columns = math.ceil(math.sqrt(len(slices)))
    grid = math.ceil(len(slices) / columns), columns
    return _Tiles(grid, positions if len(positions) == len(slices) else [])


def _siemens_tiles(view: Attributes, plane: ImagePlane, shape: tuple[int, int]) -> _Tiles:
    counts, stated_normal = read_csa(view, "NumberOfImagesInMosaic", "SliceNormalVector")
    count = int((counts or view.numbers(vendors.SIEMENS_MOSAIC_COUNT) or (0,))[0])
    gap = plane.spacing_between_slices or plane.thickness
    if not (0 < count <= min(shape) ** 2 and gap and plane.position):
        return _Tiles((1, 1), [])
    side, normal = math.ceil(math.sqrt(count)), _unit_normal(plane)
    is_guessed = len(stated_normal) != 3
    # By default, Siemens numbers slices towards left, posterior or superior, whichever is nearest.
    ahead = normal[abs(normal).argmax()] if is_guessed else normal @ stated_normal
    step = normal * math.copysign(gap, ahead)
    # The stated position is that of a plane as large as the mosaic, around the first slice's centre.
    margins = np.multiply(shape, plane.pixel_spacing or ()) * (1 - 1 / side) / 2
    first = plane.position + margins[::-1] @ np.reshape(plane.orientation or (), (2, 3))
    return _Tiles((side, side), [tuple((first + at * step).tolist()) for at in range(count)], is_guessed)
