"""Find the clean image that noise was added to."""

from napari.layers import Image

from ...core.filter_catalog import NOISES
from .history import history_of
from .lineage import ancestors_of


def clean_source(layer: Image) -> Image | None:
    """Return the layer from before any noise was added to this one, if there is one."""
    steps = history_of(layer.metadata).steps
    noise_positions = [at for at, step in enumerate(steps) if step.name in NOISES]
    if not noise_positions:
        return None
    steps_before_noise = noise_positions[0]
    for ancestor in ancestors_of(layer):
        if len(history_of(ancestor.metadata).steps) == steps_before_noise:
            return ancestor
    return None
