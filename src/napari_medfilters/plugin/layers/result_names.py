"""Keep results apart in napari's layer list, which shows only the two ends of a long name."""

import re
from collections.abc import Iterable

from napari.layers import Image, Layer

from .history import history_of

_SEPARATOR = " · "
_SHOWN = 10  # Characters that the list shows at each end, at its usual width.
_COPY_NUMBER = re.compile(r" \[\d+\]$")  # napari adds it to a name that is taken.
_WORDS_BEFORE_NUMBER = re.compile(r".* (?=[-\d])")


def plain_name(name: str) -> str:
    """The name without the ending that `tell_apart` gave it."""
    return name.partition(_SEPARATOR)[0]


def tell_apart(layer: Image, layers: Iterable[Layer]) -> None:
    """End the name of a new result, and of those that would read the same, with what differs."""
    alike = [other for other in layers if _has_given_name(other) and _ends(other) == _ends(layer)]
    details_of_each = [_details(other) for other in alike]
    for other, details in zip(alike, details_of_each, strict=True):
        differing = [detail for detail in details if any(detail not in each for each in details_of_each)]
        if len(differing) > 1:  # There is room only for their values.
            differing = [_WORDS_BEFORE_NUMBER.sub("", detail) for detail in differing]
        if differing:
            other.name = plain_name(other.name) + _SEPARATOR + ", ".join(differing)


def _has_given_name(layer: Layer) -> bool:
    """Whether this is a result that the user has not renamed."""
    steps = history_of(layer.metadata).new_steps
    if not steps:
        return False
    return layer.name.startswith((f"{steps[-1].summary()} of ", "Recipe ("))


def _ends(layer: Layer) -> tuple[str, str]:
    name = _COPY_NUMBER.sub("", plain_name(layer.name))
    return name[:_SHOWN], name[-_SHOWN:]


def _details(layer: Layer) -> list[str]:
    """The title of each step, and each option that its summary names."""
    details = []
    for step in history_of(layer.metadata).new_steps:
        details += [step.declaration.title, *step.details()]
    return details
