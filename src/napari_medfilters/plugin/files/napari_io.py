"""napari's reader, writer and samples."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ...core.engine.arrays import Image, is_lazy
from ...formats.arrays.pixel_loading import Loader
from ...formats.dicom import split_components
from ...formats.file_discovery import FolderContents, holds_scans
from ...formats.file_formats import format_of
from ...formats.reading import announce, find_all, read_found
from ...formats.storage.disk import as_paths
from ...formats.writing import write
from ...scan.kinds import has_label_name
from ...scan.label_maps import as_labels
from ...scan.model import Scan
from ...scan.problems import collected_warnings
from ...scan.record import UNKNOWN_STEP
from ..layers.contrast_limits import fitting_limits
from ..layers.history import KEY, History, as_opened, history_of, open_scans
from ..layers.label_layers import align_labels, layer_scale
from ..layers.units import units_of
from .save_templates import Settings, projection_of, template_for

LayerData = tuple[Image, Settings, str]


def get_reader(path: str | list[str]) -> Callable[..., list[LayerData]] | None:
    """Return the reader for scans, or None for pictures and .npy, which napari reads itself."""
    paths = path if isinstance(path, list) else [path]
    if any(holds_scans(Path(each)) for each in paths):
        return read_layers
    return None


@contextmanager
def _showing_warnings() -> Iterator[None]:
    """Show warnings as notifications, every time. Python would show each only once."""
    from napari.utils.notifications import show_warning

    with collected_warnings() as messages:
        yield
    for message in messages:
        show_warning(message)


def find_scans(paths: list[Path]) -> FolderContents:
    found = find_all(paths)
    if not all(source.is_picture for source in found.inputs):  # Beside scans, pictures are a CD's thumbnails.
        found.inputs = [source for source in found.inputs if not source.is_picture or source.origin in paths]
    return found


def read_layers(path: str | list[str]) -> list[LayerData]:
    paths = as_paths(path)
    scans, skipped = read_found(paths, find_scans(paths), Loader(None))
    with _showing_warnings():
        return as_layers(announce(scans, skipped), open_scans())


def as_layers(scans: Sequence[Scan], others: Sequence[Scan]) -> list[LayerData]:
    """Return layer data for scans. Label maps are aligned with one of them, or else with one of `others`."""
    label_maps = [scan for scan in scans if _opens_as_labels(scan)]
    images = [scan for scan in scans if scan not in label_maps]
    label_layers = [_labels_data(scan, images or others) for scan in label_maps]

    # A scan's components differ in their units, so each gets a layer, with a window of its own.
    parts = []
    for scan in images:
        is_main = scan is images[0]
        parts += [(part, is_main) for part in split_components(scan)]
    # The main scan goes on top and is selected. Showing the others too would overlay unrelated series.
    image_layers = [_image_data(part, visible=is_main) for part, is_main in reversed(parts)]
    return image_layers + label_layers


def _opens_as_labels(scan: Scan) -> bool:
    """A label map does, in a format that places it in the patient.

    If only its patches tell, it stays an image, whose kind the user can overrule.
    """
    file_format = format_of(scan.files[0])
    if scan.kind != "labels" or scan.rgb or file_format is None or file_format.is_picture:
        return False
    is_binary = not is_lazy(scan.data) and np.nanmax(scan.data) <= 1
    return bool(scan.details.stated_kind or has_label_name(scan) or is_binary)


def _settings(scan: Scan) -> Settings:
    return {
        "name": scan.name,
        # Only a scale: under the true, possibly sheared `scan.affine`, the slider would skip slices.
        "scale": layer_scale(scan),
        "units": units_of(scan, len(scan.axis_labels)),
        "axis_labels": scan.axis_labels,
    }


def _image_data(scan: Scan, visible: bool) -> LayerData:
    settings = _settings(scan)
    settings.update(rgb=scan.rgb, visible=visible, metadata={KEY: as_opened(scan)})
    if scan.inverted:  # Only then, because the caller may ask for a Labels layer, which has no such map.
        settings["colormap"] = "gray_r"
    if not scan.rgb:
        settings["contrast_limits"] = scan.window or fitting_limits(scan.data, scan.rgb)
    return scan.data, settings, "image"


def _labels_data(scan: Scan, images: Sequence[Scan]) -> LayerData:
    labels, scale, translate, underlying = align_labels(scan, images)
    settings = _settings(labels)
    settings.update(
        scale=scale,
        translate=translate,
        units=units_of(underlying, len(scale)),
        metadata={KEY: History(labels, opened_at=(scale, translate))},
    )
    return as_labels(labels.data), settings, "labels"


def write_layer(path: str, data: Image, settings: Settings) -> list[str]:
    try:
        with _showing_warnings():
            files = write_like(path, data, settings, open_scans())
    except ValueError as error:  # napari would swallow it, and say that it found no writer.
        raise OSError(f"Not saved: {error}") from None
    return [str(file) for file in files]


def write_like(path: str, data: Image, settings: Settings, others: Sequence[Scan]) -> list[Path]:
    from ...pipeline.steps import describe, keeps_units  # Here, so that reading does not import Numba.

    history = history_of(settings.get("metadata", {}))
    if history.is_view_only:
        raise ValueError(f"{settings['name']} is only for looking at. Click Apply, and save that result.")
    if settings.get("multiscale"):
        data = data[0]

    same_units = None
    if history.new_steps:
        same_units = keeps_units(history.new_steps)
    changes = [describe(history.new_steps)]
    projection = projection_of(settings)
    if projection:
        changes.append(f"{projection} projection")
    description = "; ".join(change for change in changes if change)

    like = template_for(data, settings, history.scan, others)
    if history.made and history.new_steps:
        like = _with_record(like, data, history.made, history.scan)
    return write(path, data, like, description=description, same_units=same_units)


def _with_record(like: Scan, data: Image, made: Scan, source: Scan | None) -> Scan:
    """The template with the layer's data, and the record of all steps that led to it."""
    record = made.details.record
    if source is not None and data.shape != source.details.shape:  # Projected or cropped, before or after.
        record = (*record, UNKNOWN_STEP)
    details = replace(like.details, record=record)
    return replace(like, data=data, details=details)


def _sample(file: str, **overrides: object) -> list[LayerData]:
    from pydicom.data import get_testdata_file

    path = get_testdata_file(file, download=False)
    if path is None:
        raise FileNotFoundError("The sample scans are in the package pydicom-data: pip install pydicom-data")
    [(data, settings, kind)] = read_layers(str(path))
    return [(data, settings | overrides, kind)]


sample_ct = partial(_sample, "explicit_VR-UN.dcm", name="Abdomen CT", contrast_limits=(-160, 240))
sample_mr = partial(_sample, "MR2_UNCR.dcm", name="Shoulder MR")
sample_xray = partial(_sample, "RG1_UNCR.dcm", name="Chest X-ray")
