"""A filter is declared once: its signature and docstring give its checks, widget and recipe step."""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

from .arrays import as_array, is_lazy, is_masked, unmasked
from .axes_and_masks import spacing_along
from .dtypes import convert
from .image_kinds import INTENSITIES, Kind
from .layouts import Shape
from .options import Option, is_sequence

P = ParamSpec("P")
R = TypeVar("R")
OptionValues = Mapping[str, Any]  # The value of each option, by name.

# A step has no image yet, so its axes are checked against a shape with more axes than any image has.
_ANY_SHAPE = (1,) * 16

_SHARED_DOCS = {
    "image": """
        image : Scan, array, or image of nibabel or SimpleITK
            Of any real type. An array may be masked, xarray or zarr, and dask gives a lazy result.""",
    "spacing": """
        spacing : sequence of float, optional
            Pixel size along each of `axes`, or along the image's last axes. Only the ratios matter.""",
    "axes": """
        axes : tuple of int, optional
            The two or three axes that the filter spans. By default, the plane of the slices.""",
    "mask": """
        mask : array of bool, optional
            Where to work and to take automatic values. Other pixels come back unchanged.""",
    "returns": """
        Returns
        -------
        Scan, array or image
            A new one like `image`, of the same shape, type and units.""",
}


@dataclass(frozen=True)
class Declaration:
    """A function's traits. Callers test these instead of its name."""

    function: Callable[..., Any]
    title: str
    parameters: Mapping[str, inspect.Parameter]
    options: Mapping[str, Option]
    suits: frozenset[Kind] = INTENSITIES
    denoises: bool = False  # So what it removes should look like noise.
    local: bool = False  # It takes no automatic values, so any block with a margin gives the same result.
    planar: bool = False  # Defined in 2-D only.
    keeps_units: bool = True
    unit_range: bool = False  # Its result is float32, from 0 to 1.
    float_map: bool = False  # Its result is float32, also for masked integers.
    fits_field: bool = False  # It divides by a smooth field, which it fits to a whole volume or series.
    thin_slices: float = 0  # A scan is filtered in 3-D if its slices are at most this many pixels apart.
    detector: Callable[..., Any] | None = None  # A declared function that marks the pixels that this changes.
    companion_map: "Declaration | None" = None  # What it estimates at every pixel, which a widget can add.
    # For `check_step`: the checks that the function makes of its options together, given an image's shape.
    check_together: Callable[[OptionValues, Shape], object] | None = None

    @property
    def name(self) -> str:
        return self.function.__name__

    @property
    def along_series(self) -> bool:
        return "series_axis" in self.parameters

    @property
    def spans_volume(self) -> bool:
        """Whether it works in 3-D on a bare array, by default."""
        return self.fits_field or self.along_series

    def check_step(self, options: Mapping[str, Any]) -> None:
        """Check a step's options against each other, before there is an image."""
        values = {name: parameter.default for name, parameter in self.parameters.items()}
        for name, value in options.items():
            values[name] = self.check(name, value)
        if self.check_together is not None:
            self.check_together(values, _ANY_SHAPE)
        spacing_along(values.get("spacing"), values.get("axes"), _ANY_SHAPE)  # It checks the axes too.

    def check(self, name: str, value: Any) -> Any:
        """Check one argument by itself, and return it as plain Python."""
        if self.planar and name == "axes" and is_sequence(value) and len(value) == 3:
            raise ValueError(f"this method is defined only in 2-D, so axes must name two axes, got {value!r}")
        if name not in self.options:
            return value
        if value is None and self.parameters[name].default is None:
            return None
        return self.options[name].check(name, value)


DECLARED: dict[str, Declaration] = {}


def declaration_of(function: Callable[..., Any]) -> Declaration:
    return DECLARED[function.__name__]


def declare(
    title: str, *, docs: Mapping[str, str] | None = None, **traits: Any
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Register a function with the `traits` of a `Declaration`. Every call checks its `Annotated` options.

    A docstring line such as ``{mask}`` is replaced by shared text, from here or from `docs`.
    """

    def register(function: Callable[..., R]) -> Callable[..., R]:
        parameters = inspect.signature(function).parameters
        image_name, *option_names = parameters

        @wraps(function)
        def checked(*args: Any, **kwargs: Any) -> R:
            values = []
            if len(args) > 1:
                values = list(map(declaration.check, option_names, args[1:]))
                values += args[len(parameters) :]  # If there are too many, the function says so.
            keywords = {}
            for name, value in kwargs.items():
                keywords[name] = declaration.check(name, value)
            image = args[0] if args else keywords.pop(image_name, None)
            if type(image) is np.ndarray and image.dtype.kind in "buif":
                return function(image, *values, **keywords)
            if image is None:  # Let the function raise its own error.
                return function(*args, **kwargs)

            image = as_array(image)  # Converted only once, because that may read it from disk.
            result = function(unmasked(image), *values, **keywords)
            if not is_masked(image):
                return result
            gives_floats = declaration.unit_range or declaration.float_map
            return _masked_like(result, image, same_type=not gives_floats)

        checked.__doc__ = _with_shared_docs(function.__doc__ or "", docs or {})
        declaration = Declaration(checked, title, parameters, _options_of(parameters), **traits)
        DECLARED[function.__name__] = declaration
        return checked

    return register


def _options_of(parameters: Mapping[str, inspect.Parameter]) -> dict[str, Option]:
    """The `Option` in each parameter's `Annotated`."""
    return {
        name: parameter.annotation.__metadata__[0]
        for name, parameter in parameters.items()
        if hasattr(parameter.annotation, "__metadata__")
    }


def _with_shared_docs(docstring: str, docs: Mapping[str, str]) -> str:
    docstring = inspect.cleandoc(docstring)
    for key, text in {**_SHARED_DOCS, **docs}.items():
        docstring = docstring.replace("{" + key + "}", textwrap.dedent(text).strip())
    return docstring


def _masked_like(result: Any, source: Any, same_type: bool) -> Any:
    """Give `result` the mask of `source`, from which it was computed with NaN under that mask."""
    dtype = result.dtype
    if same_type and result.dtype != bool:
        dtype = source.dtype
    if not is_lazy(result):
        return _mask_block(result, source, dtype)
    meta = np.ma.empty((0,) * result.ndim, dtype)
    return result.map_blocks(_mask_block, source.rechunk(result.chunks), dtype, meta=meta)


def _mask_block(result: NDArray, source: np.ma.MaskedArray, dtype: np.dtype) -> np.ma.MaskedArray:
    mask = np.ma.getmaskarray(source).copy()
    without_nan = np.where(mask, np.zeros((), result.dtype), result)
    values = convert(without_nan, dtype)
    if dtype != source.dtype:
        return np.ma.masked_array(values, mask)
    np.copyto(values, np.ma.getdata(source), where=mask)
    return np.ma.masked_array(values, mask, fill_value=source.fill_value)
