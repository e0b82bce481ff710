"""napari's reader, writer and samples."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..formats.dicom import DicomWarning, is_dicom, read_dicom, write_dicom
from ..formats.scan import Scan
from .history import KEY, History, history_of

LayerData = tuple[Any, dict[str, Any], str]


def get_reader(path: str | list[str]) -> Callable[..., list[LayerData]] | None:
    return read_layers if any(map(is_dicom, path if isinstance(path, list) else [path])) else None


def read_layers(path: str | list[str]) -> list[LayerData]:
    from napari.utils.notifications import show_warning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DicomWarning)  # Shown below, in plain words and every time.
        scans = read_dicom(path)
    for message in dict.fromkeys(message for scan in scans for message in scan.warnings):
        show_warning(message)
    # The main scan goes on top and is selected. Showing the others too would overlay unrelated series.
    return [_layer_data(scan, visible=scan is scans[0]) for scan in reversed(scans)]


def _layer_data(scan: Scan, visible: bool) -> LayerData:
    others = len(scan.axis_labels) - len(scan.spacing)
    settings = {
        "name": scan.name,
        "rgb": scan.rgb,
        # Only a scale: under the true, possibly sheared `scan.affine`, the slider would skip slices.
        "scale": (1.0,) * others + scan.spacing,
        "units": ("mm",) * len(scan.axis_labels),  # napari warns if layers differ in an axis's units.
        "axis_labels": scan.axis_labels,
        "visible": visible,
        "metadata": {KEY: History(scan)},
    }
    if not scan.rgb:
        settings["colormap"] = "gray_r" if scan.inverted else "gray"
        settings["contrast_limits"] = scan.window or fitting_limits(scan.data, scan.rgb)
    return scan.data, settings, "image"


def fitting_limits(data: Any, rgb: bool) -> tuple[float, float]:
    """Contrast limits from the middle slice, so that a lazy stack is not read whole."""
    values = np.asarray(data[tuple(length // 2 for length in data.shape[: -2 - rgb])], np.float64)
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
    return low, high if high > low else low + max(1.0, abs(low))


def write_layer(path: str, data: Any, settings: dict[str, Any]) -> list[str]:
    try:
        return _write(path, data, settings)
    except ValueError as error:  # napari would swallow it, and say that it found no writer.
        raise OSError(f"Not saved: {error}") from None


def _write(path: str, data: Any, settings: dict[str, Any]) -> list[str]:
    from ..recipes.recipe import describe, keeps_units

    history = history_of(settings.get("metadata", {}))
    if history.is_aid:
        raise ValueError(f"{settings['name']} is only for looking at. Click Apply, and save that result.")
    data = data[0] if settings.get("multiscale") else data
    options: dict[str, Any] = {"description": describe(history.steps)}
    if history.scan is None:
        options |= {"spacing": np.abs(settings["scale"][-3:]), "rgb": settings["rgb"]}
    elif not keeps_units(history.steps):
        options["same_units"] = False
    elif history.steps:
        options["same_units"] = True
    return [str(file) for file in write_dicom(path, data, history.scan, **options)]


def _sample(file: str, **overrides: Any) -> list[LayerData]:
    from pydicom.data import get_testdata_file

    path = get_testdata_file(file, download=False)
    if path is None:
        raise FileNotFoundError("The sample scans are in the package pydicom-data: pip install pydicom-data")
    ((data, settings, kind),) = read_layers(str(path))
    return [(data, settings | overrides, kind)]


sample_ct = partial(_sample, "explicit_VR-UN.dcm", name="Abdomen CT", contrast_limits=(-160, 240))
sample_mr = partial(_sample, "MR2_UNCR.dcm", name="Shoulder MR")
sample_xray = partial(_sample, "RG1_UNCR.dcm", name="Chest X-ray")
