"""One-liners for napari's console."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import napari
from napari.layers import Image, Labels, Shapes

from ..core.engine.image_kinds import Kind
from ..core.filter_catalog import STEPS
from ..pipeline.fitting import as_given
from ..pipeline.recipe import Recipe, recipe_from, steps_for
from ..pipeline.steps import Step
from .layers.regions import Region
from .layers.result_names import tell_apart
from .layers.snapshot import LayerSnapshot


def filter_layer(
    layer: Image,
    function: Callable[..., object] | str | Recipe,
    *,
    region: Shapes | Labels | None = None,
    kind: Kind | None = None,
    viewer: napari.Viewer | None = None,
    **options: Any,
) -> Image:
    """Filter an image layer into a new one that lies on it, looks like it, and remembers its steps.

    Parameters
    ----------
    layer : napari.layers.Image
        It gives the spacing, the roles of the axes, and the kind of image.
    function : function, str or Recipe
        A filter or noise generator of this package, its name, or a recipe.
    region : Shapes or Labels layer, optional
        Where to filter.
    kind : str, optional
        What the image is, as in `Scan.kind`, if what was found is wrong.
    viewer : napari.Viewer, optional
        Where to add the result. By default, the current viewer.
    **options
        For the function, such as ``size=5`` or ``axes=(0, 1, 2)``.
    """
    if not isinstance(layer, Image):
        raise TypeError(f"layer must be a napari Image layer, got {type(layer).__name__}")
    if not isinstance(region, Shapes | Labels | None):
        raise TypeError(f"region must be a Shapes or Labels layer, got {type(region).__name__}")
    if viewer is None:
        viewer = napari.current_viewer()
    if viewer is None:
        raise ValueError("there is no viewer to add the result to; pass viewer=")

    source = LayerSnapshot.of(layer).with_magnitude(viewer)
    if kind is not None:
        source = replace(source, scan=replace(source.scan, kind=kind))
    if isinstance(function, Recipe):
        if options:
            raise TypeError(f"a recipe takes no options, got {', '.join(options)}")
        steps = steps_for(function, source.scan)
    else:
        step = Step.checked(_name_of(function), options)
        steps = [as_given(step, source.scan)]
    mask = Region.of(region, viewer).mask(source)
    steps = [replace(step, used_region=mask is not None) for step in steps]

    result = source.result(steps, mask).add_to(viewer)
    tell_apart(result, viewer.layers)
    return result


def _name_of(function: Callable[..., object] | str) -> str:
    name = getattr(function, "__name__", str(function))
    if not callable(function):
        return name
    is_ours = name in STEPS and inspect.unwrap(function) is inspect.unwrap(STEPS[name].function)
    if not is_ours:
        origin = getattr(function, "__module__", None)
        if not origin:  # A built-in method has none.
            origin = type(function).__module__
        raise TypeError(
            f"{name} of {origin} is no filter of this package, so a layer cannot record it as a step. "
            "Call it on layer.data, and add the result with viewer.add_image"
        )
    return name


def layer_recipe(layer: Image) -> Recipe:
    """The steps that made a layer. Raises `RecipeError` if there are none, or one used a drawn region."""
    return recipe_from(LayerSnapshot.of(layer).portable_steps)
