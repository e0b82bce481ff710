"""Work in float32 on a scale from 0 to 1, whatever the image's type and units."""

import numpy as np
from numpy.typing import NDArray

from .dtypes import float_dtype, store_volume


class UnitScale:
    def __init__(self, image: NDArray) -> None:
        self.low = float(image.min())
        self.span = float(image.max()) - self.low

    def of(self, values: NDArray | float) -> NDArray:
        values = np.asarray(values)
        scaled = values.astype(float_dtype(values.dtype))
        scaled -= self.low
        scaled /= self.span or 1
        return scaled.astype(np.float32, copy=False)

    def back(self, values: NDArray) -> NDArray:
        return values * np.float64(self.span) + self.low

    def store(self, values: NDArray, out: NDArray) -> None:
        store_volume(values.astype(float_dtype(out.dtype), copy=False) * self.span + self.low, out)
