"""Track which layer each result came from, outside its metadata, because a source is never changed."""

import weakref
from dataclasses import dataclass, field

from napari.layers import Image


@dataclass(frozen=True)
class Lineage:
    parent: "weakref.ref[Image] | None" = None
    family: object = field(default_factory=object)  # The same for a scan and its results in the same units.
    earlier: "Lineage | None" = None  # The parent's, which outlives that layer.

    @property
    def source(self) -> Image | None:
        """The layer that this one was made from, while that exists."""
        if self.parent is None:
            return None
        return self.parent()


_LINEAGES: "weakref.WeakKeyDictionary[Image, Lineage]" = weakref.WeakKeyDictionary()


def lineage_of(layer: Image) -> Lineage:
    return _LINEAGES.setdefault(layer, Lineage())


def lineage_from(layer: Image) -> Lineage:
    """Return the lineage for a result of this layer that keeps its units."""
    own = lineage_of(layer)
    return Lineage(parent=weakref.ref(layer), family=own.family, earlier=own)


def ancestors_of(layer: Image) -> list[Image]:
    """Return the layers that this one was derived from and that still exist, nearest first."""
    ancestors = []
    lineage = _LINEAGES.get(layer)
    while lineage is not None:
        parent = lineage.source
        if parent is not None:
            ancestors.append(parent)
        lineage = lineage.earlier
    return ancestors


def record(layer: Image, lineage: Lineage) -> None:
    _LINEAGES[layer] = lineage
