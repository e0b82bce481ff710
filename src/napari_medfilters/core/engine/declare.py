"""A filter is declared once: its signature and docstring give its checks, widget and recipe step."""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from .arrays import as_array, is_masked, unmasked
from .image_kinds import INTENSITIES, Kind
from .masked_arrays import masked_like
from .options import Option, is_sequence

P = ParamSpec("P")
R = TypeVar("R")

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
        self.function(np.empty((0,) * 16), **options)

    def check(self, name: str, value: Any) -> Any:
        if self.planar and name == "axes" and is_sequence(value) and len(value) == 3:
            raise ValueError(f"this method is defined only in 2-D, so axes must name two axes, got {value!r}")
        if name not in self.options or (value is None and self.parameters[name].default is None):
            return value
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
        options = {
            name: parameter.annotation.__metadata__[0]
            for name, parameter in parameters.items()
            if hasattr(parameter.annotation, "__metadata__")
        }
        names = list(parameters)

        @wraps(function)
        def checked(*args: Any, **kwargs: Any) -> R:
            check = declaration.check
            values = [*map(check, names[1:], args[1:]), *args[len(names) :]] if len(args) > 1 else []
            keywords = {name: check(name, value) for name, value in kwargs.items()} if kwargs else kwargs
            image = args[0] if args else keywords.pop(names[0], None)
            if type(image) is np.ndarray and image.dtype.kind in "buif":
                return function(image, *values, **keywords)
            if image is None:  # Let the function raise its own error.
                return function(*args, **kwargs)
            image = as_array(image)  # Converted only once, because that may read it from disk.
            result = function(unmasked(image), *values, **keywords)
            same_type = not (declaration.unit_range or declaration.float_map)
            return masked_like(result, image, same_type) if is_masked(image) else result

        checked.__doc__ = inspect.cleandoc(function.__doc__ or "")
        for key, text in {**_SHARED_DOCS, **(docs or {})}.items():
            checked.__doc__ = checked.__doc__.replace(f"{{{key}}}", textwrap.dedent(text).strip())
        declaration = Declaration(checked, title, parameters, options, **traits)
        DECLARED[function.__name__] = declaration
        return checked

    return register
