"""Save a layer under a name that says what it is, in its source's format unless the user picks another."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import napari
import numpy as np
from napari.layers import Image
from napari.utils.notifications import show_error, show_info
from qtpy.QtWidgets import QFileDialog
from scipy import ndimage

from ...formats.file_formats import WRITABLE, format_of, output_name, stem_of, suffix_of
from ...formats.storage.zip_archives import containing_file
from ...formats.writing import write
from ...scan.model import Scan, plain_scan
from ..layers.history import History, history_of, open_scans
from ..layers.snapshot import LayerSnapshot
from ..parts.small_widgets import notifying
from ..parts.task_window import TaskWindow
from ..viewer.napari_internals import main_window, unwrapped
from ..viewer.screen_view import ShownSlice
from .napari_io import write_like

_LONGEST_STEM = 100
_PICTURE_NOTE = "the slice as shown, in 8 bits. To keep the values, save as TIFF, NIfTI or DICOM."


class SaveFormat(NamedTuple):
    """One of the dialog's file types."""

    title: str
    suffixes: tuple[str, ...]

    @property
    def text(self) -> str:
        patterns = " ".join(f"*{suffix}" for suffix in self.suffixes)
        return f"{self.title} ({patterns})"


AS_SHOWN = SaveFormat("PNG picture, as shown", (".png",))


def choices_for(layer: Image) -> list[SaveFormat]:
    """Return the file types to offer. The source's own comes first, with the source's suffix."""
    scan = history_of(layer.metadata).scan
    if layer.ndim == 2 or _is_one_whole_dicom_file(layer, scan):
        choices = [SaveFormat("DICOM", (".dcm",))]
    else:
        choices = [SaveFormat("DICOM series, in a new folder", ("",))]
    choices += [SaveFormat(kind.title, kind.suffixes[:2]) for kind in WRITABLE]
    if scan is None:  # TIFF comes first.
        return sorted(choices, key=lambda choice: choice.title != "TIFF")

    name = output_name(scan.files[0], None)
    own_format = format_of(name)
    if own_format is None:
        return choices
    own = SaveFormat(own_format.title, (own_format.suffix_of(name),))
    others = [choice for choice in choices if choice.title != own.title]
    return [own, *others]


def _is_one_whole_dicom_file(layer: Image, scan: Scan | None) -> bool:
    if scan is None or len(scan.files) != 1:
        return False
    return format_of(scan.files[0]) is None and layer.data.shape == scan.details.shape


def suggested_path(layer: Image, suffix: str) -> Path:
    """Return an unused path beside the source. It uses the scan's name, as a file's may be the patient's."""
    history = history_of(layer.metadata)
    if history.scan is None:
        _, _, source_name = layer.name.rpartition(" of ")
    else:
        source_name = history.scan.name
    step_names = [step.name for step in history.new_steps]
    words = "_".join([source_name, *step_names])
    stem = re.sub(r"[^\w-]+", "_", words).strip("_")
    stem = stem[:_LONGEST_STEM] or "image"

    folder = _folder_for(history)
    path = folder / f"{stem}{suffix}"
    number = 1
    while os.path.lexists(path):
        number += 1
        path = folder / f"{stem}-{number}{suffix}"
    return path


def _folder_for(history: History) -> Path:
    if history.scan is None:
        return Path.cwd()
    first = history.scan.files[0]
    on_disk = containing_file(first)  # It may be a zip.
    folder = on_disk.parent
    is_dicom_series = len(history.scan.files) > 1 and format_of(first) is None
    if is_dicom_series and on_disk == first:
        folder = folder.parent  # Not among the slices of the source.
    is_sample = "site-packages" in folder.parts or "dist-packages" in folder.parts
    if is_sample or not os.access(folder, os.W_OK):
        return Path.cwd()
    return folder


def with_suffix_of(path: Path, choice: SaveFormat, offered: SaveFormat) -> str:
    """Return the path with the chosen type's suffix, unless the user typed another.

    File dialogs leave the offered suffix in place when another type is picked.
    """
    suffix = ".dcm" if path.suffix.lower() == ".dcm" else suffix_of(path)
    if suffix:
        is_left_over = choice != offered and suffix in offered.suffixes
        if not is_left_over:
            return str(path)
        path = path.with_name(stem_of(path))
    ending = choice.suffixes[0] or os.sep  # A series is a folder.
    return f"{path}{ending}"


def save_selected(viewer: napari.Viewer) -> None:
    viewer = unwrapped(viewer)
    save_as(viewer, viewer.layers.selection.active)


@notifying
def save_as(viewer: napari.Viewer, layer: Image | None, say: Callable[[str], None] = show_info) -> None:
    if not isinstance(layer, Image):
        show_error("Select the image layer to save.")
        return
    answer = _ask_where(viewer, layer)
    if answer is None:
        return
    path, choice = answer
    others = open_scans(viewer)
    data, settings, _ = layer.as_layer_data_tuple()
    shown = None
    if Path(path).suffix.lower() in AS_SHOWN.suffixes:
        shown = ShownSlice.whole(LayerSnapshot.of(layer), viewer)

    def save_values() -> str:
        files = write_like(path, data, settings, others)
        folder = files[0].parent
        if folder == Path(path):
            return f"Saved {len(files)} file(s) in {folder}"
        return f"Saved {files[0]}"

    def work() -> str:
        if shown is None:
            return save_values()
        if choice != AS_SHOWN:
            with suppress(ValueError):  # It has values, a polarity or slices that a PNG cannot hold.
                return save_values()
        return f"Saved {_write_as_shown(path, shown)}: {_PICTURE_NOTE}"

    def fail(cause: str) -> None:
        show_error(f"Not saved: {cause}")
        if say is not show_info:  # A notification shows only the start of a long message.
            say(f"Not saved: {cause}")

    TaskWindow(main_window(viewer), f"Saving {Path(path).name}…", work, done=say, failed=fail)


def _ask_where(viewer: napari.Viewer, layer: Image) -> tuple[str, SaveFormat] | None:
    """Return the path and the file type that the user chooses, or None after Cancel."""
    choices = [*choices_for(layer), AS_SHOWN]
    offered = choices[0]
    by_text = {choice.text: choice for choice in choices}
    name, picked = QFileDialog.getSaveFileName(
        main_window(viewer),
        "Save as",
        str(suggested_path(layer, offered.suffixes[0])),
        ";;".join(by_text),
        options=QFileDialog.Option.DontConfirmOverwrite,  # Nothing is ever overwritten.
    )
    if not name:
        return None
    choice = by_text.get(picked, offered)
    return with_suffix_of(Path(name), choice, offered), choice


def _write_as_shown(path: str, shown: ShownSlice) -> Path:
    """Write an 8-bit picture with the window, colours and orientation of the screen."""
    picture = shown.colours()
    down, across = shown.pixel_size
    side = float(min(down, across))
    # Programs that show pictures take their pixels for square.
    if not np.isclose(down, across, rtol=0.01):
        stretch = down / side, across / side, 1
        picture = ndimage.zoom(picture, stretch, order=0, mode="nearest", grid_mode=True)
    is_colour = bool(np.ptp(picture, axis=-1).any())
    if not is_colour:
        picture = picture[..., 0]
    spacing = (side, side) if shown.image.is_in_mm(shown.index) else None
    files = write(path, picture, plain_scan(picture, is_colour, spacing))
    return files[0]
