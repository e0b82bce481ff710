import numpy as np
import pytest
from matplotlib.path import Path
from napari.layers import Image, Labels, Shapes
from numpy.testing import assert_array_equal

import napari_medfilters as mf
from napari_medfilters.plugin.layers.regions import Region
from napari_medfilters.plugin.layers.snapshot import LayerSnapshot
from tests.scans import random_image

IMAGE = random_image((60, 70), "i2")


def mask_of(layer, image):
    return Region.of(layer).mask(LayerSnapshot.of(image))


def centres_in(layer, image):
    """Each pixel centre of the image, in the other layer's coordinates, by napari's own transforms."""
    return np.array([layer.world_to_data(image.data_to_world(at)) for at in np.ndindex(image.data.shape)])


@pytest.mark.parametrize("seed", range(4))
def test_transforms_are_respected(seed):
    rng = np.random.default_rng(seed)

    def place():
        return {
            "scale": rng.uniform(0.7, 1.5, 2),
            "translate": rng.uniform(-9, 9, 2),
            "rotate": rng.uniform(-30, 30),
        }

    image, outline = Image(IMAGE, **place()), np.array([[5, 5], [10, 80], [30, 30], [55, 50], [45, 2]])
    shapes = Shapes([outline], shape_type="polygon", **place())
    assert_array_equal(
        mask_of(shapes, image).ravel(), Path(outline).contains_points(centres_in(shapes, image))
    )

    ellipse = Shapes([np.array([[30, 30], [20, 10]])], shape_type="ellipse", **place())
    inside = np.hypot(*((centres_in(ellipse, image) - 30) / (20, 10)).T) < 1
    assert np.count_nonzero(mask_of(ellipse, image).ravel() != inside) <= 2

    labels = Labels(np.pad(rng.integers(3, size=(20, 20)), 10), **place())
    y, x = np.rint(centres_in(labels, image)).astype(int).clip(0, 39).T
    assert_array_equal(mask_of(labels, image).ravel(), labels.data[y, x] > 0)


def test_a_shape_covers_the_slices_that_it_is_shown_on():
    image, corners = Image(np.zeros((5, 20, 20)), scale=(3, 1, 1)), [[2, 2], [2, 9], [9, 9], [9, 2]]
    assert mask_of(Shapes([corners]), image).sum(axis=(1, 2)).tolist() == [64] * 5
    assert mask_of(Shapes([[(6, *corner) for corner in corners]]), image).sum(axis=(1, 2)).tolist() == [
        0,
        0,
        64,
        0,
        0,
    ]


def test_a_widget_filters_only_the_region(viewer, dock, apply):
    colour = np.dstack([IMAGE] * 3).astype(np.uint8)
    viewer.add_image(colour, rgb=True)
    widget, inside = dock("Mean"), np.pad(np.ones((20, 30), np.uint8), 20)
    result = apply(widget, region=viewer.add_labels(inside))
    assert_array_equal(result.data, np.where(inside[..., None], mf.mean_filter(colour, axes=(0, 1)), colour))
    with pytest.raises(mf.RecipeError, match=r"step 1 .*drawn region"):
        mf.layer_recipe(result)
