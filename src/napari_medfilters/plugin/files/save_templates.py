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
    if "rgb" not in settings:  # Only an image has that.
        if painted := painted_on(data, _steps(settings), settings["translate"], others):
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


def _steps(settings: Settings) -> tuple[float, ...]:
    """The distances between voxels, in millimetres where the units are lengths."""
    turned = np.asarray(settings["affine"])[:-1, :-1] @ np.asarray(settings["rotate"]) * settings["scale"]
    return spacing_of(turned, settings["units"])


def _plain(data: Image, settings: Settings) -> Scan:
    """Build a scan from layer settings. The third axis from the end is z if its unit and label agree."""
    steps, labels = _steps(settings), settings["axis_labels"]
    lengths = list(map(is_length, settings["units"]))
    is_known, has_depth = all(lengths[-2:]), len(steps) > 2 and lengths[-3] == lengths[-2]
    if has_depth and tuple(labels[-2:]) in (("y", "x"), ("z", "x"), ("z", "y")):
        has_depth = labels[-3] in SPACE
    scan = replace(
        plain_scan(data, settings.get("rgb", False), steps), details=FileDetails(spacing_known=is_known)
    )
    if has_depth:
        return scan
    without_z = tuple(label for label in plain_labels(len(steps) + 1) if label != "z")
    return replace(scan, spacing=steps[-2:], axis_labels=without_z)


def _from_scan(data: Image, settings: Settings, scan: Scan) -> Scan:
    plain = _plain(data, settings)
    is_image = "rgb" in settings  # Labels take the scale of the image that they are laid on.
    if data.shape != scan.details.shape or (
        is_image and plain.details.spacing_known and not scan.details.spacing_known
    ):
        return _made_from(scan, plain, settings)
    if is_image and not np.allclose(_steps(settings)[-len(scan.spacing) :], scan.spacing, rtol=1e-4, atol=0):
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
    if plain.details.shape == scan.details.shape:
        same_units = True
    elif projection := projection_of(settings):
        same_units = projection not in ("sum", "std")
    else:
        same_units = plain.data.dtype == scan.data.dtype  # A renamed sum or deviation has another type.
    # Splitting a stack drops its units, but not its scale.
    has_scale = scan.details.spacing_known and np.allclose(plain.spacing[-2:], scan.spacing[-2:])
    derived = replace(
        plain,
        name=settings["name"],
        modality=scan.modality,
        inverted=scan.inverted and not plain.rgb,
        units=scan.units if same_units else "",
        window=scan.window if same_units else None,
        affine=scan.affine if is_in_place else None,
    )
    details = FileDetails(
        header=derived_picture_of(scan, is_parallel=spatial_labels[-2:] == ("y", "x"), same_units=same_units),
        spacing_known=plain.details.spacing_known or has_scale,
        stated_kind=None if "rgb" in settings else "labels",
    )
    return replace(derived, details=details)
