"""Save a layer under a name that says what it is, in its source's format unless the user picks another."""

import os
import re
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import NamedTuple

import napari
from napari.layers import Image
from napari.utils.notifications import show_error, show_info
from qtpy.QtWidgets import QFileDialog

from ...formats.file_formats import WRITABLE, format_of, output_name, stem_of
from ...formats.storage.zip_archives import containing_file
from ...scan.model import Scan
from ..layers.history import History, history_of, open_scans
from ..layers.snapshot import LayerSnapshot
from ..parts.small_widgets import notifying
from ..parts.task_window import TaskWindow
from ..viewer.napari_internals import main_window, unwrapped
from ..viewer.screen_view import ShownSlice
from .napari_io import write_like
from .shown_picture import write_as_shown

_LONGEST_STEM = 100
_PICTURE_NOTE = "the slice as shown, in 8 bits. To keep the values, save as TIFF, NIfTI or DICOM."


class SaveFormat(NamedTuple):
    """One of the dialog's file types."""

    title: str
    suffixes: tuple[str, ...]

    @property
    def text(self) -> str:
        return f"{self.title} ({' '.join(f'*{suffix}' for suffix in self.suffixes)})"


AS_SHOWN = SaveFormat("PNG picture, as shown", (".png",))


def choices_for(layer: Image) -> list[SaveFormat]:
    """Return the file types to offer. The source's own comes first, with the source's suffix."""
    scan = history_of(layer.metadata).scan
    is_one_file = layer.ndim == 2 or (
        scan is not None and len(scan.files) == 1 and _is_whole_dicom(layer, scan)
    )
    dicom = (
        SaveFormat("DICOM", (".dcm",)) if is_one_file else SaveFormat("DICOM series, in a new folder", ("",))
    )
    choices = [dicom, *(SaveFormat(kind.title, kind.suffixes[:2]) for kind in WRITABLE)]
    if scan is None:
        return sorted(choices, key=lambda choice: choice.title != "TIFF")
    if kind := format_of(name := output_name(scan.files[0], None)):
        own = SaveFormat(kind.title, (kind.suffix_of(name),))
        return [own, *(choice for choice in choices if choice.title != kind.title)]
    return choices


def _is_whole_dicom(layer: Image, scan: Scan) -> bool:
    return format_of(scan.files[0]) is None and layer.data.shape == scan.details.shape


def suggested_path(layer: Image, suffix: str) -> Path:
    """Return an unused path beside the source. It uses the scan's name, as a file's may be the patient's."""
    history = history_of(layer.metadata)
    base = layer.name.rpartition(" of ")[2] if history.scan is None else history.scan.name
    words = "_".join([base, *(step.name for step in history.new_steps)])
    stem = re.sub(r"[^\w-]+", "_", words).strip("_")[:_LONGEST_STEM] or "image"
    names = (stem + (f"-{number}" if number > 1 else "") + suffix for number in count(1))
    folder = _folder_for(history)
    return next(folder / name for name in names if not os.path.lexists(folder / name))


def _folder_for(history: History) -> Path:
    if history.scan is None:
        return Path.cwd()
    first = history.scan.files[0]
    folder = containing_file(first).parent
    if containing_file(first) == first and len(history.scan.files) > 1 and format_of(first) is None:
        folder = folder.parent  # Not among the slices of the source.
    is_sample = "site-packages" in folder.parts or "dist-packages" in folder.parts
    return folder if os.access(folder, os.W_OK) and not is_sample else Path.cwd()


def with_suffix_of(path: Path, choice: SaveFormat, offered: SaveFormat) -> str:
    """Return the path with the chosen type's suffix, unless the user typed another.

    File dialogs leave the offered suffix in place when another type is picked.
    """
    kind = format_of(path)
    suffix = kind.suffix_of(path) if kind else ".dcm" if path.suffix.lower() == ".dcm" else ""
    if suffix and (choice == offered or suffix not in offered.suffixes):
        return str(path)
    stem = path.with_name(stem_of(path)) if suffix else path
    return f"{stem}{choice.suffixes[0] or os.sep}"


@notifying
def save_as(viewer: napari.Viewer, layer: Image | None, say: Callable[[str], None] = show_info) -> None:
    if not isinstance(layer, Image):
        show_error("Select the image layer to save.")
        return
    window, choices = main_window(viewer), [*choices_for(layer), AS_SHOWN]
    name, picked = QFileDialog.getSaveFileName(
        window,
        "Save as",
        str(suggested_path(layer, choices[0].suffixes[0])),
        ";;".join(choice.text for choice in choices),
        options=QFileDialog.Option.DontConfirmOverwrite,  # Nothing is ever overwritten.
    )
    if not name:
        return
    choice = next((choice for choice in choices if choice.text == picked), choices[0])
    path, others = with_suffix_of(Path(name), choice, choices[0]), open_scans(viewer)
    data, settings, _ = layer.as_layer_data_tuple()

    is_png = Path(path).suffix.lower() in AS_SHOWN.suffixes
    shown = ShownSlice.whole(LayerSnapshot.of(layer), viewer) if is_png else None

    def work() -> str:
        if shown is None or choice != AS_SHOWN:
            try:
                files = write_like(path, data, settings, others)
            except ValueError:
                if shown is None:  # Else it has values, a polarity or slices that a PNG cannot hold.
                    raise
            else:
                is_folder = files[0].parent == Path(path)
                return (
                    f"Saved {len(files)} file(s) in {files[0].parent}" if is_folder else f"Saved {files[0]}"
                )
        return f"Saved {write_as_shown(path, shown)[0]}: {_PICTURE_NOTE}"

    def fail(cause: str) -> None:
        show_error(f"Not saved: {cause}")
        if say is not show_info:  # A notification shows only the start of a long message.
            say(f"Not saved: {cause}")

    TaskWindow(window, f"Saving {Path(path).name}…", work, say, fail)


def save_selected(viewer: napari.Viewer) -> None:
    viewer = unwrapped(viewer)
    save_as(viewer, viewer.layers.selection.active)
