"""A layer as a `Scan`: what its file said, with the axes, spacing and kind that the user has given it."""

import re
import weakref
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from napari.layers import Image
from numpy.typing import NDArray

from ...core.engine.arrays import is_lazy
from ...core.engine.image_kinds import Kind
from ...core.engine.layouts import ends_in_channels, spatial_axes
from ...scan.axes import has_known_depth
from ...scan.kinds import identified
from ...scan.model import SPACE, FileDetails, Scan, plain_labels
from .history import history_of
from .units import is_duration

# How users' axis labels begin, for each role that an axis can have.
_LABEL_STARTS = {
    "time": re.compile(r"t\b|time|frame|dynamic|repetition"),
    "channel": re.compile(r"ch?\b|channel|colou?r|wavelength|energy"),
    "echo": re.compile(r"te\b|echo"),
    "diffusion": re.compile(r"b\b|b[-_ ]?val|direction|gradient"),
}
# The labels that our reader gives. Each is the name of its role.
_ROLES = (
    *SPACE,
    "time",
    "channel",
    "component",
    "echo",
    "diffusion",
    "heart phase",
    "inversion",
    "label",
    "volume",
)


class _Layout(NamedTuple):
    roles: tuple[str, ...]  # One for each axis.
    slice_axis: int | None = None  # The axis across the slices, from the end, if the shape shows it.


class _FoundKind(NamedTuple):
    found_for: tuple[int, str]  # The identity of the layer's data, and its name.
    kind: Kind


# Kept outside the layers, because a source is never changed.
chosen_kinds: "weakref.WeakKeyDictionary[Image, Kind]" = weakref.WeakKeyDictionary()
_found_kinds: "weakref.WeakKeyDictionary[Image, _FoundKind]" = weakref.WeakKeyDictionary()


def scan_of(layer: Image, data: NDArray, spacing: Sequence[float]) -> Scan:
    """`data` is the layer's at full resolution, and `spacing` has a value for each of its axes."""
    layout = _layout_of(layer, data.shape[: layer.ndim])
    first_in_space = min(axis for axis, role in enumerate(layout.roles) if role in SPACE)
    spacing = tuple(spacing[first_in_space:])

    history = history_of(layer.metadata)
    known = history.made or history.scan
    if known is None:
        scan = _bare_scan(layer, data, spacing, layout)
    else:
        scan = _updated_scan(known, layer, data, spacing, layout)
    return replace(scan, kind=chosen_kinds.get(layer, scan.kind))


def _bare_scan(layer: Image, data: NDArray, spacing: tuple[float, ...], layout: _Layout) -> Scan:
    """Return the scan of a layer that we have neither read nor made."""
    details = FileDetails(slice_axis=layout.slice_axis, may_show_text=True)
    scan = Scan(data, spacing, layer.name, rgb=layer.rgb, axis_labels=layout.roles, details=details)
    return replace(scan, kind=_found_kind(layer, scan))


def _found_kind(layer: Image, scan: Scan) -> Kind:
    """Find the kind once for each data and name of the layer."""
    found_for = (id(layer.data), layer.name)
    found = _found_kinds.get(layer)
    if found is None or found.found_for != found_for:
        # A lazy array goes by its name alone, because computing one slice may take long.
        kind = identified(scan, reads_pixels=not is_lazy(scan.data)).kind
        found = _FoundKind(found_for, kind)
        _found_kinds[layer] = found
    return found.kind


def _updated_scan(
    known: Scan, layer: Image, data: NDArray, spacing: tuple[float, ...], layout: _Layout
) -> Scan:
    """Return the scan that a layer was made from, with what the user has changed in the layer since."""
    is_one_pixel_deep = spacing[0] == min(spacing[1:])
    if is_one_pixel_deep and not has_known_depth(known):  # Its slices are only drawn at that distance.
        spacing = spacing[-2:]
    scan = replace(known, data=data, spacing=spacing, rgb=layer.rgb, axis_labels=layout.roles)
    if data.shape == known.data.shape:
        return scan
    # It was projected, cropped or split, so what the file said of its place and volumes no longer holds.
    details = replace(known.details, slice_axis=None, volume_kinds=None)
    return replace(scan, affine=None, bvals=None, bvecs=None, coordinates={}, details=details)


def _layout_of(layer: Image, shape: tuple[int, ...]) -> _Layout:
    """Find the role of each axis from its label and unit, or from the shape if none of those tells."""
    roles = [_role_of(label, unit) for label, unit in zip(layer.axis_labels, layer.units, strict=True)]
    if not any(roles):
        with suppress(ValueError):  # The shape is ambiguous, but napari shows the last two axes as slices.
            return _layout_by_shape(shape)

    filled = _filled_from_the_end(roles)
    in_space = [role for role in filled if role in SPACE]
    has_repeats = len(set(in_space)) < len(in_space)
    if len(in_space) < 2 or has_repeats:
        return _Layout(plain_labels(len(shape)))
    return _Layout(filled)


def _role_of(label: str, unit: object) -> str | None:
    if is_duration(unit):
        return "time"
    label = label.lower()
    for role, start in _LABEL_STARTS.items():
        if start.match(label):
            return role
    return label if label in _ROLES else None


def _filled_from_the_end(roles: Sequence[str | None]) -> tuple[str, ...]:
    """Give the last axes without a role those of x, y and z that are free. Any others count as time."""
    free = [role for role in SPACE if role not in roles]
    filled = []
    for role in reversed(roles):
        if role is not None:
            filled.append(role)
        elif free:
            filled.append(free.pop())
        else:
            filled.append("time")
    return tuple(reversed(filled))


def _layout_by_shape(shape: tuple[int, ...]) -> _Layout:
    """Find the roles as a filter does for a bare array."""
    roles = ["time"] * len(shape)
    if ends_in_channels(shape):
        roles[-1] = "channel"
    space = spatial_axes(shape)  # In the order z, y, x. A single slice has no z.
    for axis, role in zip(space, SPACE[-len(space) :], strict=True):
        roles[axis] = role
    slices_come_last = space[0] > space[-1]
    if slices_come_last:
        return _Layout(tuple(roles), slice_axis=space[0] - len(shape))
    return _Layout(tuple(roles))
