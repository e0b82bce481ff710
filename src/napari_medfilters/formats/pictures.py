"""TIFF, PNG and .npy files, written as they were read. Large ones pass through in slabs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image as Pillow

from ..core.engine.dtypes import convert, is_lazy
from ..core.engine.monitor import share
from ..core.engine.runner import Image
from ..core.engine.threads import thread_count

LARGE_BYTES = 128 << 20  # Beyond this, a file is read as it is needed.
_CHUNK_BYTES = 16 << 20
_MOST_CHUNKS_AT_ONCE = 8
_PNG_DEPTH_AND_COLOUR = slice(24, 26)


@dataclass(frozen=True)
class Picture:
    data: Image
    rgb: bool
    write: Callable[[Path, Image], None]
    spacing: tuple[float, ...] | None = None

    def save(self, path: Path, result: Image) -> None:
        """At the input's bit depth: a stretch to 0..1 is spread over an integer type's positive range."""
        dtype = self.data.dtype
        if result.dtype != dtype:
            top = np.iinfo(dtype).max if dtype.kind in "iu" else 1
            restore = partial(_restore, top, dtype)
            result = result.map_blocks(restore, dtype=dtype) if is_lazy(result) else restore(result)
        self.write(path, result)


def _restore(top: int, dtype: np.dtype, values: NDArray) -> NDArray:
    return convert(values.astype(np.float64) * top, dtype)


def open_picture(path: Path) -> Picture:
    return OPENERS[path.suffix.lower()](path)


def _lazily(
    read: Callable[[int, int], NDArray], shape: tuple[int, ...], dtype: np.dtype, rgb: bool
) -> da.Array:
    """`read(start, stop)` gives planes, counted over all leading axes together."""
    leading, plane = shape[: -2 - rgb], shape[-2 - rgb :]
    per_chunk = max(1, _CHUNK_BYTES // (math.prod(plane) * dtype.itemsize))
    starts = range(0, leading[-1], per_chunk)
    volumes = [
        da.concatenate(
            [
                da.from_delayed(
                    dask.delayed(read)(first + start, first + stop), (stop - start, *plane), dtype
                )
                for start, stop in zip(starts, [*starts[1:], leading[-1]], strict=True)
            ]
        )
        for first in range(0, math.prod(leading), leading[-1])
    ]
    return da.stack(volumes).reshape(shape)


def _planes(data: Image, rgb: bool) -> Iterator[NDArray]:
    """In file order. A lazy array is computed a few chunks at a time, which bounds its memory."""
    plane = data.shape[-2 - rgb :]
    if not is_lazy(data):
        yield from data.reshape(-1, *plane)
        return
    data, at_once = data.reshape(-1, *plane), min(2 * thread_count(), _MOST_CHUNKS_AT_ONCE)
    for first in range(0, data.numblocks[0], at_once):
        with share(min(1, at_once / (data.numblocks[0] - first))):
            slabs = dask.compute(
                *(data.blocks[n] for n in range(first, min(first + at_once, data.numblocks[0])))
            )
        for slab in slabs:
            yield from slab


def _open_npy(path: Path) -> Picture:
    with path.open("rb") as file:
        if file.read(6) != np.lib.format.MAGIC_PREFIX:
            raise ValueError("it is not a .npy file")
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    rgb = mapped.ndim > 2 and mapped.shape[-1] in (1, 3, 4)
    if mapped.nbytes <= LARGE_BYTES or mapped.ndim - rgb < 3 or not mapped.flags.c_contiguous:
        return Picture(np.array(mapped), rgb, partial(_write_npy, rgb))
    read = partial(_read_npy, path, mapped.offset, mapped.shape[-2 - rgb :], mapped.dtype)
    return Picture(_lazily(read, mapped.shape, mapped.dtype, rgb), rgb, partial(_write_npy, rgb))


def _read_npy(
    path: Path, offset: int, plane: tuple[int, ...], dtype: np.dtype, start: int, stop: int
) -> NDArray:
    size = math.prod(plane)  # Not a memory map, whose pages would count as this process's memory.
    return np.fromfile(
        path, dtype, (stop - start) * size, offset=offset + start * size * dtype.itemsize
    ).reshape(-1, *plane)


def _write_npy(rgb: bool, path: Path, data: Image) -> None:
    header = {"descr": np.lib.format.dtype_to_descr(data.dtype), "fortran_order": False, "shape": data.shape}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for plane in _planes(data, rgb):
            file.write(np.ascontiguousarray(plane).data)


def _open_tiff(path: Path) -> Picture:
    with tifffile.TiffFile(path) as tiff:
        if len(tiff.series) != 1:
            raise ValueError(f"it holds {len(tiff.series)} series of images; save each to a file of its own")
        series = tiff.series[0]
        page = series.keyframe
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE and not tiff.is_imagej:
            raise ValueError("its values are indices into a palette; convert it to grey or RGB")
        rgb = series.axes.endswith("S")
        is_colour = page.photometric in (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
        metadata = dict(tiff.imagej_metadata or {})
        options: dict[str, Any] = {
            "photometric": "rgb" if is_colour else "miniswhite" if page.photometric == 0 else "minisblack",
            "planarconfig": page.planarconfig if "S" in series.axes else None,
            "resolution": page.resolution,
            "resolutionunit": page.resolutionunit,
            "compression": None if page.compression == tifffile.COMPRESSION.NONE else "zlib",
            "imagej": tiff.is_imagej,
            "metadata": metadata | {"axes": series.axes},
            "bigtiff": not tiff.is_imagej and (tiff.is_bigtiff or series.nbytes > 0.9 * 2**32),
        }
        spacing = tuple(1 / (pixels or 1) for pixels in page.resolution[::-1])
        if metadata.get("spacing") and "Z" in series.axes:
            spacing = (abs(metadata["spacing"]), *spacing)
        plane = series.shape[-2 - rgb :]
        by_page = page.shape == plane != series.shape and len(series.pages) * page.size == series.size
        data: Image
        if series.nbytes > LARGE_BYTES and by_page:
            data = _lazily(partial(_read_tiff, path, plane), series.shape, series.dtype, rgb)
        else:
            data = series.asarray()
    # A 3-D step must find depth beside the rows, not ImageJ's channels.
    beside = len(series.axes) - 3 - rgb
    depth = series.axes.index("Z") if "Z" in series.axes else None
    if depth is not None:
        data = np.moveaxis(data, depth, beside)
    elif beside >= 0 and series.axes[beside] in "CS":
        data = np.expand_dims(data, beside + 1)

    def write(target: Path, result: Image) -> None:
        result = result.reshape(series.shape) if depth is None else np.moveaxis(result, beside, depth)
        pages = _planes(result, rgb) if is_lazy(result) else result
        tifffile.imwrite(target, pages, shape=series.shape, dtype=result.dtype, **options)

    return Picture(data, rgb, write, spacing)


def _read_tiff(path: Path, plane: tuple[int, ...], start: int, stop: int) -> NDArray:
    return tifffile.imread(path, key=range(start, stop), maxworkers=1).reshape(-1, *plane)


def _open_png(path: Path) -> Picture:
    with Pillow.open(path, formats=["PNG"]) as image, path.open("rb") as file:
        depth, colour = file.read(32)[_PNG_DEPTH_AND_COLOUR]
        if depth == 16 and colour:
            raise ValueError("16-bit PNG is supported only in grey; save it as TIFF")
        if getattr(image, "n_frames", 1) > 1:
            raise ValueError("animated PNG is not supported; save it as TIFF")
        data = np.array(
            image.convert("RGBA" if image.has_transparency_data else "RGB") if image.mode == "P" else image
        )
        options = {key: image.info[key] for key in ("dpi", "icc_profile") if key in image.info}
    return Picture(
        data, data.ndim == 3, lambda target, result: Pillow.fromarray(result).save(target, "PNG", **options)
    )


OPENERS = {".npy": _open_npy, ".tif": _open_tiff, ".tiff": _open_tiff, ".png": _open_png}
