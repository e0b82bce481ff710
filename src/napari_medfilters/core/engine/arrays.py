"""Convert the arrays that users pass to the two kinds that filters work on: NumPy and dask."""

from typing import Any, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike, NDArray

Image: TypeAlias = NDArray[Any]  # A dask array stands in for one wherever `is_lazy` says so.
ImageLike: TypeAlias = ArrayLike  # What users pass: also lists, and masked, xarray, zarr or dask arrays.

_LAYER_HINT = " (for a napari layer, use its .data, or filter_layer)"


def is_lazy(array: object) -> TypeGuard[Any]:
    """Whether this is a dask array, without the cost of importing dask."""
    if type(array) is np.ndarray:
        return False
    return hasattr(type(array), "to_delayed") and hasattr(array, "numblocks")


def is_masked(array: object) -> bool:
    if is_lazy(array):
        array = array._meta
    return isinstance(array, np.ma.MaskedArray)


def part_of(array: NDArray | None, index: Any) -> NDArray | None:
    """Index an array that may be absent, such as a mask."""
    return None if array is None else array[index]


def grey(data: NDArray, rgb: bool) -> NDArray:
    """Colour counts as the mean of its channels, without alpha."""
    return data[..., :3].mean(axis=-1) if rgb else data


def as_array(image: Any, name: str = "image") -> Image:
    """A NumPy, masked or dask array of numbers. An xarray that wraps a dask array stays lazy."""
    if type(image) is np.ndarray or is_lazy(image) or is_masked(image):
        array = image
    elif hasattr(image, "dims") and is_lazy(getattr(image, "data", None)):
        array = image.data
    else:
        array = np.asarray(image)
    if array.dtype.kind not in "buifc":
        given = type(image).__name__ if array.dtype == object else f"dtype {array.dtype}"
        hint = _LAYER_HINT if hasattr(image, "metadata") else ""
        raise TypeError(f"{name} must be an array of real numbers, got {given}{hint}")
    return array


def as_image(image: Any, name: str = "image") -> Image:
    """A NumPy or dask array of real numbers, with NaN for masked ones."""
    if type(image) is np.ndarray and image.dtype.kind in "buif":
        return image
    array = as_array(image, name)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be an array of real numbers, got dtype {array.dtype}")
    return unmasked(array)


def unmasked(array: Image) -> Image:
    """A masked array as floats, with NaN under its mask. Any other array is returned as it is."""
    if type(array) is np.ndarray or not is_masked(array):
        return array
    dtype = np.promote_types(array.dtype, np.float32)
    if is_lazy(array):
        return array.map_blocks(unmasked, meta=np.empty((0,) * array.ndim, dtype))
    return np.ma.filled(array.astype(dtype), np.nan)


def probe(image: NDArray, most: int) -> NDArray:
    """An even grid of at most `most` pixels along each axis, from end to end, as floats."""
    places = [np.linspace(0, length - 1, min(length, most)).astype(int) for length in image.shape]
    return image[np.ix_(*places)].astype(float)
