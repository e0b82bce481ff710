"""Work in float32 on a scale from 0 to 1, whatever the image's type and units."""

import numpy as np
from numpy.typing import NDArray

from ..engine.dtypes import float_dtype, store_volume


class UnitScale:
    def __init__(self, image: NDArray) -> None:
        self.low = float(image.min())
        self.span = float(image.max()) - self.low

    def of(self, values: NDArray | float) -> NDArray:
        values = np.asarray(values)
        return ((values.astype(float_dtype(values.dtype)) - self.low) / (self.span or 1)).astype(np.float32)

    def store(self, values: NDArray, out: NDArray) -> None:
        store_volume(values.astype(float_dtype(out.dtype), copy=False) * self.span + self.low, out)
