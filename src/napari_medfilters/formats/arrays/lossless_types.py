"""Store values without loss: in the source file's type and scaling if possible, else in the array's type."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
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


# float32 has 24 bits; values up to this many steps from zero keep each step to a sixteenth.
MAX_FLOAT32_STEPS = 2**20


@dataclass(frozen=True)
class Scaled:
    dtype: np.dtype
    slope: float = 1.0
    intercept: float = 0.0

    @property
    def is_plain(self) -> bool:
        return self.slope == 1 and self.intercept == 0

    @property
    def real_dtype(self) -> np.dtype:
        """The type of real values: an integer for whole scaling, as in CT; else a precise enough float."""
        if self.is_plain:
            return self.dtype.newbyteorder("=")
        if self.dtype.kind == "f":
            return np.promote_types(self.dtype, np.float32)
        stored = np.iinfo(self.dtype)
        largest = max(abs(end * self.slope + self.intercept) for end in (stored.min, stored.max))
        if self.slope.is_integer() and self.intercept.is_integer() and largest < 2**31:
            return np.dtype(np.int16 if largest < 2**15 else np.int32)
        is_single = largest < min(MAX_FLOAT32_STEPS * abs(self.slope), 1e38)
        return np.dtype(np.float32 if is_single else np.float64)

    def real(self, stored: NDArray) -> NDArray:
        if self.is_plain:
            return stored
        with np.errstate(over="ignore", invalid="ignore"):
            real = stored.astype(np.float64) * self.slope + self.intercept
            return real.astype(self.real_dtype)

    def stored(self, real: NDArray) -> NDArray:
        """Undo the scaling. Raises `Inexact` unless reading would give these values back."""
        if self.is_plain:
            return exactly(real, self.dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            values = (real.astype(np.float64) - self.intercept) / self.slope
            if self.dtype.kind != "f":
                values = np.rint(values)
            stored = np.ascontiguousarray(values, self.dtype)
        require_equal(self.real(stored), real)
        return stored
