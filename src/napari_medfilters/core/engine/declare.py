"""A filter is declared once: its signature and docstring give its checks, widget and recipe step."""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from .arrays import as_array, is_masked, unmasked
from .masked import masked_like
from .options import Option

P = ParamSpec("P")
R = TypeVar("R")

_SHARED_DOCS = {
    "image": """
        image : array
            Of any real type, also masked, xarray or zarr. A dask array gives a lazy result.""",
    "spacing": """
        spacing : sequence of float, optional
            Pixel size along each of `axes`, or along the image's last axes. Only the ratios matter.""",
    "axes": """
        axes : tuple of int
            The two or three axes that the filter spans. All others are looped over.""",
    "mask": """
        mask : array of bool, optional
            Where to work and to take automatic values. Other pixels come back unchanged.""",
    "returns": """
        Returns
        -------
        array
            A new array of the same shape, type and units.""",
}


@dataclass(frozen=True)
class Declaration:
    function: Callable[..., Any]
    title: str
    parameters: Mapping[str, inspect.Parameter]
    options: Mapping[str, Option]
    planar: bool  # Defined in 2-D only.
    keeps_units: bool
    thin_slices: float  # A widget starts in 3-D if slices are at most this many pixels apart; 0 for never.
    draft: Mapping[str, Any]  # Options for a quicker result, which a preview shows first.
    unit_range: bool  # Its result is float32, from 0 to 1.
    takes_complex: bool

    @property
    def name(self) -> str:
        return self.function.__name__

    @property
    def along_series(self) -> bool:
        return "series_axis" in self.parameters

    @property
    def recommended(self) -> dict[str, Any]:
        """Where a widget starts, as far as that is not a released default."""
        return {name: option.recommended for name, option in self.options.items() if option.recommended}

    def check(self, name: str, value: Any) -> Any:
        if name not in self.options or (value is None and self.parameters[name].default is None):
            return value
        return self.options[name].check(name, value)


DECLARED: dict[str, Declaration] = {}


def declare(
    title: str,
    *,
    planar: bool = False,
    keeps_units: bool = True,
    thin_slices: float = 0,
    draft: Mapping[str, Any] | None = None,
    unit_range: bool = False,
    takes_complex: bool = False,
    **docs: str,
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Register a function, and check its `Annotated` options on every call.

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
            values = [*map(check, names, args), *args[len(names) :]]
            keywords = {name: check(name, value) for name, value in kwargs.items()}
            image = (
                keywords.pop(names[0]) if not values and names[0] in keywords else next(iter(values), None)
            )
            if image is None:  # The function says what is wrong.
                return function(*args, **kwargs)
            image = as_array(image)  # Once, for it may have to be read.
            result = function(unmasked(image), *values[1:], **keywords)
            return masked_like(result, image, not unit_range) if is_masked(image) else result

        checked.__doc__ = inspect.cleandoc(function.__doc__ or "")
        for key, text in (_SHARED_DOCS | docs).items():
            checked.__doc__ = checked.__doc__.replace(f"{{{key}}}", textwrap.dedent(text).strip())
        declaration = Declaration(
            checked,
            title,
            parameters,
            options,
            planar,
            keeps_units,
            thin_slices,
            draft or {},
            unit_range,
            takes_complex,
        )
        DECLARED[function.__name__] = declaration
        return checked

    return register
