"""A layer as a `Scan`: what its file said, with the axes, spacing and kind that the user has given it."""

import re
import weakref
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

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

_ROLES = {
    "time": re.compile(r"t\b|time|frame|dynamic|repetition"),
    "channel": re.compile(r"ch?\b|channel|colou?r|wavelength|energy"),
    "echo": re.compile(r"te\b|echo"),
    "diffusion": re.compile(r"b\b|b[-_ ]?val|direction|gradient"),
}
_OWN_ROLES = (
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

# Kept outside the layers, because a source is never changed.
chosen_kinds: "weakref.WeakKeyDictionary[Image, Kind]" = weakref.WeakKeyDictionary()
_found_kinds: "weakref.WeakKeyDictionary[Image, tuple[object, Kind]]" = weakref.WeakKeyDictionary()


def scan_of(layer: Image, data: NDArray, spacing: Sequence[float]) -> Scan:
    """`data` is the layer's at full resolution, and `spacing` has a value for each of its axes."""
    history = history_of(layer.metadata)
    known = history.made or history.scan
    pairs = zip(layer.axis_labels, layer.units, strict=True)
    names = ["time" if is_duration(unit) else label.lower() for label, unit in pairs]
    labels, slice_axis = _axis_roles(names, data.shape[: layer.ndim])
    spacing = tuple(spacing[min(labels.index(label) for label in labels if label in SPACE) :])
    if known is None:
        details = FileDetails(slice_axis=slice_axis, may_show_text=True)
        scan = Scan(data, spacing, layer.name, rgb=layer.rgb, axis_labels=labels, details=details)
        scan = replace(scan, kind=_found_kind(layer, scan))
    else:
        if not has_known_depth(known) and spacing[0] == min(spacing[1:]):  # It is only drawn so.
            spacing = spacing[-2:]
        scan = replace(known, data=data, spacing=spacing, rgb=layer.rgb, axis_labels=labels)
        if data.shape != known.data.shape:  # Projected, cropped or split.
            details = replace(known.details, slice_axis=None, volume_kinds=None)
            scan = replace(scan, affine=None, bvals=None, bvecs=None, coordinates={}, details=details)
    return replace(scan, kind=chosen_kinds.get(layer, scan.kind))


def _found_kind(layer: Image, scan: Scan) -> Kind:
    """A lazy array goes by its name alone, because computing one slice may take long."""
    key = id(layer.data), layer.name
    if layer not in _found_kinds or _found_kinds[layer][0] != key:
        _found_kinds[layer] = key, identified(scan, reads_pixels=not is_lazy(scan.data)).kind
    return _found_kinds[layer][1]


def _axis_roles(names: Sequence[str], shape: tuple[int, ...]) -> tuple[tuple[str, ...], int | None]:
    """The role of each axis, and the axis across the slices if the shape alone shows it."""
    roles = list(map(_role_of, names))
    unnamed = [axis for axis, role in enumerate(roles) if role not in _OWN_ROLES]
    if len(unnamed) == len(shape):
        with suppress(ValueError):  # The shape is ambiguous, but napari shows the last two axes as slices.
            return _roles_by_shape(shape)
    missing = [label for label in SPACE if label not in roles]
    for axis in reversed(unnamed):
        roles[axis] = missing.pop() if missing else "time"
    has_plane = len(set(roles) & set(SPACE)) >= 2 and all(roles.count(label) < 2 for label in SPACE)
    return tuple(roles) if has_plane else plain_labels(len(shape)), None


def _role_of(name: str) -> str:
    return next((role for role, start in _ROLES.items() if start.match(name)), name)


def _roles_by_shape(shape: tuple[int, ...]) -> tuple[tuple[str, ...], int | None]:
    """As a filter takes a bare array."""
    space = spatial_axes(shape)
    roles = ["time"] * len(shape)
    if ends_in_channels(shape):
        roles[-1] = "channel"
    for axis, label in zip(space[::-1], SPACE[::-1], strict=False):
        roles[axis] = label
    is_rows_first = space[0] > space[-1]
    return tuple(roles), space[0] - len(shape) if is_rows_first else None
