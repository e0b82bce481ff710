"""Choose a data type that stores values without loss: the source file's if possible, else the array's."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

StorageChoice = TypeVar("StorageChoice")


class Inexact(Exception):
    """Converting to the chosen type would change some value."""


def exactly(values: NDArray, dtype: np.dtype) -> NDArray:
    """The values as a contiguous array of this type. Raises `Inexact` if any would change."""
    with np.errstate(invalid="ignore", over="ignore"):
        stored = np.ascontiguousarray(values, dtype)
    if not np.can_cast(values.dtype, dtype):
        require_equal(stored, values)
    return stored


def require_equal(first: NDArray, second: NDArray) -> None:
    if not np.array_equal(first, second, equal_nan=True):
        raise Inexact


def storage_types(dtype: np.dtype) -> list[np.dtype]:
    """The on-disk types that can store an array of this type, the most widely supported first."""
    if dtype.kind == "b":
        return [np.dtype(np.uint8)]
    if dtype.kind == "f":
        return [np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)]
    native = dtype.newbyteorder("=")
    if dtype.itemsize > 4:
        return [np.dtype(np.int32), native]
    return [native]


def first_exact(
    write: Callable[[StorageChoice], None],
    choices: Iterable[StorageChoice],
    otherwise: str = "the format has no type that holds these values; convert them to float64",
) -> None:
    """Call `write` with each storage choice until one does not raise `Inexact`.

    A lazy array's values are only seen as they are written. A wrong choice mostly fails at the first slab.
    """
    for choice in dict.fromkeys(choices):
        with suppress(Inexact):
            return write(choice)
    raise ValueError(otherwise)
