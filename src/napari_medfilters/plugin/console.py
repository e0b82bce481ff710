"""One-liners for napari's console."""

from collections.abc import Callable, Mapping
from typing import Any

import napari
from napari.layers import Image, Labels, Shapes

from ..core.filter_catalog import FILTERS, STEPS
from ..recipes.recipe import Recipe, recipe_from, steps_of
from ..recipes.steps import Step
from .layers.history import history_of
from .layers.regions import Region
from .layers.result_names import tell_apart
from .layers.snapshot import LayerSnapshot


def filter_layer(
    layer: Image,
    function: Callable[..., object] | str | Recipe,
    *,
    region: Shapes | Labels | None = None,
    viewer: napari.Viewer | None = None,
    **options: Any,
) -> Image:
    """Filter an image layer into a new one that lies on it, looks like it, and remembers its steps.

    Parameters
    ----------
    layer : napari.layers.Image
        It gives the spacing, the series axis, and whether the image is colour or phase.
    function : function, str or Recipe
        A filter or noise generator of this package, its name, or a recipe.
    region : Shapes or Labels layer, optional
        Where to filter.
    viewer : napari.Viewer, optional
        Where to add the result. By default, the current viewer.
    **options
        For the function, such as ``size=5`` or ``axes=(0, 1, 2)``.
    """
    if not isinstance(layer, Image):
        raise TypeError(f"layer must be a napari Image layer, got {type(layer).__name__}")
    if not isinstance(region, Shapes | Labels | None):
        raise TypeError(f"region must be a Shapes or Labels layer, got {type(region).__name__}")
    viewer = viewer or napari.current_viewer()
    if viewer is None:
        raise ValueError("there is no viewer to add the result to; pass viewer=")
    source = LayerSnapshot.of(layer).with_magnitude(viewer)
    if isinstance(function, Recipe):
        if options:
            raise TypeError(f"a recipe takes no options, got {', '.join(options)}")
        given = [(step.name, step.options) for step in steps_of(function)]
    else:
        name = getattr(function, "__name__", str(function))
        if callable(function) and not any(function is each.function for each in STEPS.values()):
            origin = getattr(function, "__module__", None) or type(function).__module__
            raise TypeError(
                f"{name} of {origin} is no filter of this package, so a layer cannot record it as a step. "
                "Call it on layer.data, and add the result with viewer.add_image"
            )
        if name in FILTERS and FILTERS[name].along_series:
            options.setdefault("series_axis", source.series_axis or 0)
        given = [(name, options)]
    mask = Region.of(region, viewer).mask(source)
    result = source.result([repeatable_step(*step, mask is not None) for step in given], mask).add_to(viewer)
    tell_apart(result, viewer.layers)
    return result


def layer_recipe(layer: Image) -> Recipe:
    """The steps that made a layer. Raises `RecipeError` if there are none, or one used a drawn region."""
    return recipe_from(history_of(layer.metadata).steps)


def repeatable_step(name: str, options: Mapping[str, Any], used_region: bool) -> Step:
    """Return a validated step. Added noise gets a seed if it has none, so that it can be repeated."""
    return Step.checked(name, options, used_region).seeded()
