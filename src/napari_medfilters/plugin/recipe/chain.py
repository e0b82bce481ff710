"""The steps in the Recipe editor, as a value: each edit gives a new one, and so can be undone."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

from napari.layers import Image, Layer

from ...pipeline.fitting import fit
from ...pipeline.steps import Step
from ...scan.model import Scan
from ..layers.history import history_of
from ..layers.lineage import ancestors_of
from ..layers.snapshot import LayerSnapshot


class ChainLink(NamedTuple):
    step: Step
    is_on: bool = True


@dataclass(frozen=True)
class Chain:
    links: tuple[ChainLink, ...] = ()
    selected: int = 0
    # The steps as they were loaded, and as they were applied. A layer that ends with these is the chain's
    # own result, and so is not its input.
    versions: tuple[tuple[Step, ...], ...] = ()
    is_from_layer: bool = True  # A layer holds these very steps, so replacing them loses nothing.

    @classmethod
    def of(cls, steps: Sequence[Step], is_from_layer: bool) -> "Chain":
        links = tuple(ChainLink(step.seeded()) for step in steps)
        return cls(links, len(links) - 1, (tuple(steps),), is_from_layer)

    @property
    def steps(self) -> tuple[Step, ...]:
        """The steps that are switched on."""
        return tuple(link.step for link in self.links if link.is_on)

    def added(self, step: Step) -> "Chain":
        """Insert a step after the selected one."""
        at = min(self.selected + 1, len(self.links))
        return self._edited([*self.links[:at], ChainLink(step), *self.links[at:]], at)

    def removed(self) -> "Chain":
        at = self.selected
        return self._edited([*self.links[:at], *self.links[at + 1 :]], max(0, min(at, len(self.links) - 2)))

    def moved(self, by: int) -> "Chain":
        links = list(self.links)
        links.insert(self.selected + by, links.pop(self.selected))
        return self._edited(links, self.selected + by)

    def with_link(self, at: int, link: ChainLink) -> "Chain":
        return self._edited([*self.links[:at], link, *self.links[at + 1 :]], self.selected)

    def applied(self) -> "Chain":
        return replace(self, versions=(*self.versions, self.steps))

    def _edited(self, links: Sequence[ChainLink], selected: int) -> "Chain":
        return replace(self, links=tuple(links), selected=selected, is_from_layer=not links)

    def start_from(self, layer: Image, open_layers: Collection[Layer]) -> tuple[Image, tuple[Step, ...]]:
        """Return the input for the chosen layer, and the steps to run on that.

        For the chain's own result, the input is the earliest open layer that it can be made from again.
        """
        if not self.steps:
            raise ValueError("Add a step or switch one on, or choose the recipe file.")
        done = history_of(layer.metadata).steps
        scan = LayerSnapshot.of(layer).scan
        own = max(
            (len(each) for each in self.versions if done[-len(each) :] == _as_run(each, scan)), default=0
        )
        wanted = (*done[: len(done) - own], *self.steps)
        for start in reversed([layer, *ancestors_of(layer)]):
            has = history_of(start.metadata).steps
            rest = wanted[len(has) :]
            fits = (
                len(has) >= len(done) - own
                and _as_run(wanted[: len(has)], scan) == has
                and start in open_layers
            )
            if fits and rest and not any(step.used_region for step in rest):
                return start, rest
        for number, link in enumerate(self.links, 1):
            if link.is_on and link.step.used_region:
                raise ValueError(
                    f"Step {number} used a drawn region, which a recipe cannot hold. "
                    "Switch it off, or edit it so that it runs on the whole image."
                )
        raise ValueError(
            f"{layer.name} is a result of this recipe, and its source is not open. "
            "Open the source or another scan, and choose that as the Image."
        )


def _as_run(steps: Sequence[Step], scan: Scan) -> tuple[Step, ...]:
    """The steps as a layer's history would hold them."""
    with suppress(ValueError):  # They cannot have been run on it.
        return tuple(fit(step, scan) for step in steps)
    return tuple(steps)
