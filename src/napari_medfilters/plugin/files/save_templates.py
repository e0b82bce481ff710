"""The template scan that gives a saved layer its header: its source, or one built from its settings."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.engine.arrays import Image
from ...formats.dicom import derived_picture_of
from ...scan.model import SPACE, FileDetails, Scan, plain_labels, plain_scan
from ...scan.problems import warn
from ..layers.label_layers import painted_on, volume_shape
from ..layers.units import is_length, spacing_of

Settings = dict[str, Any]

_PROJECTION = re.compile(r"\b(max|min|mean|median|sum|std)-proj\b")  # In the name that napari gives one.


def template_for(data: Image, settings: Settings, scan: Scan | None, others: Sequence[Scan]) -> Scan:
    """Return the `like` scan for writing a layer. Labels may have been painted on one of `others`."""
    if scan is not None:
        return _from_scan(data, settings, scan)
    if not _is_image(settings):
        painted = painted_on(data, _steps(settings), settings["translate"], others)
        if painted:
            return painted
        warn(f"{settings['name']} covers no open scan exactly, so it has no place in the patient.")
    plain = _plain(data, settings)
    if not plain.details.spacing_known and set(plain.spacing) != {1}:
        warn(f"The scale of {settings['name']} has no unit of length, and was taken for millimetres.")
        return replace(plain, details=FileDetails(spacing_known=True))
    return plain


def projection_of(settings: Settings) -> str:
    """Return the kind of projection, such as "max", or "" if the layer is not one."""
    match = _PROJECTION.search(settings["name"])
    return match[1] if match else ""


def _is_image(settings: Settings) -> bool:
    """Whether these are the settings of an Image layer, and not those of Labels."""
    return "rgb" in settings


def _steps(settings: Settings) -> tuple[float, ...]:
    """The distances between voxels, in millimetres where the units are lengths."""
    turned = np.asarray(settings["affine"])[:-1, :-1] @ np.asarray(settings["rotate"]) * settings["scale"]
    return spacing_of(turned, settings["units"])


def _plain(data: Image, settings: Settings) -> Scan:
    """Build a scan from layer settings."""
    steps = _steps(settings)
    in_lengths = all(is_length(unit) for unit in settings["units"][-2:])
    scan = plain_scan(data, settings.get("rgb", False), steps)
    scan = replace(scan, details=FileDetails(spacing_known=in_lengths))
    if len(steps) > 2 and _has_depth(settings):
        return scan
    without_z = tuple(label for label in plain_labels(len(steps) + 1) if label != "z")
    return replace(scan, spacing=steps[-2:], axis_labels=without_z)


def _has_depth(settings: Settings) -> bool:
    """Whether the third axis from the end is in space, as the last two are, by its unit and its label."""
    units = settings["units"]
    labels = settings["axis_labels"]
    if is_length(units[-3]) != is_length(units[-2]):
        return False
    if tuple(labels[-2:]) in (("y", "x"), ("z", "x"), ("z", "y")):
        return labels[-3] in SPACE
    return True


def _from_scan(data: Image, settings: Settings, scan: Scan) -> Scan:
    plain = _plain(data, settings)
    if data.shape != scan.details.shape:
        return _made_from(scan, plain, settings)
    if not _is_image(settings):  # Labels take the scale of the image that they are laid on.
        return scan
    if plain.details.spacing_known and not scan.details.spacing_known:
        return _made_from(scan, plain, settings)
    layer_spacing = _steps(settings)[-len(scan.spacing) :]
    if not np.allclose(layer_spacing, scan.spacing, rtol=1e-4, atol=0):
        warn(f"{settings['name']} is saved with the spacing of its file, not with the layer's new scale.")
    return scan


def _made_from(scan: Scan, plain: Scan, settings: Settings) -> Scan:
    """Return a template for a projected, cropped or split layer, or one that the user gave a spacing."""
    count = len(scan.spacing)
    spatial_labels = tuple(settings["axis_labels"][-count:])
    is_in_place = (
        spatial_labels == scan.axis_labels[-count:]
        and len(plain.spacing) == count
        and np.allclose(plain.spacing, scan.spacing)
        and volume_shape(plain) == volume_shape(scan)
    )
    same_units = _has_same_units(scan, plain, settings)
    # Splitting a stack drops its units, but not its scale.
    has_scale = scan.details.spacing_known and np.allclose(plain.spacing[-2:], scan.spacing[-2:])
    is_parallel = spatial_labels[-2:] == ("y", "x")
    details = FileDetails(
        header=derived_picture_of(scan, is_parallel=is_parallel, same_units=same_units),
        spacing_known=plain.details.spacing_known or has_scale,
        stated_kind=None if _is_image(settings) else "labels",
    )
    derived = replace(
        plain,
        name=settings["name"],
        modality=scan.modality,
        inverted=scan.inverted and not plain.rgb,
        units=scan.units if same_units else "",
        window=scan.window if same_units else None,
        affine=scan.affine if is_in_place else None,
    )
    return replace(derived, details=details)


def _has_same_units(scan: Scan, plain: Scan, settings: Settings) -> bool:
    if plain.details.shape == scan.details.shape:
        return True
    projection = projection_of(settings)
    if projection:
        return projection not in ("sum", "std")
    return plain.data.dtype == scan.data.dtype  # A renamed sum or deviation has another type.
