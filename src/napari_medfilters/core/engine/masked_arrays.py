"""Masked arrays: their masked pixels pass through a filter as NaN, and come back masked."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import is_lazy
from .dtypes import convert


def masked_like(result: Any, source: Any, same_type: bool) -> Any:
    """Give `result` the mask of `source`, from which it was computed with NaN under that mask."""
    dtype = source.dtype if same_type and result.dtype != bool else result.dtype
    if not is_lazy(result):
        return _masked_like(result, source, dtype)
    meta = np.ma.empty((0,) * result.ndim, dtype)
    return result.map_blocks(_masked_like, source.rechunk(result.chunks), dtype, meta=meta)


def _masked_like(result: NDArray, source: np.ma.MaskedArray, dtype: np.dtype) -> np.ma.MaskedArray:
    mask = np.ma.getmaskarray(source).copy()
    values = convert(np.where(mask, np.zeros((), result.dtype), result), dtype)
    if dtype != source.dtype:
        return np.ma.masked_array(values, mask)
    np.copyto(values, np.ma.getdata(source), where=mask)
    return np.ma.masked_array(values, mask, fill_value=source.fill_value)
