"""What all our dock widgets share: layer choosers, a job bar, a status line, and a clean end."""

from collections.abc import Callable, Sequence
from functools import wraps
from pathlib import Path
from typing import Any

import napari
from magicgui.widgets import ComboBox, Container, Label, PushButton, Widget
from napari.layers import Image, Labels, Layer, Shapes
from napari.utils.notifications import show_error
from qtpy.QtCore import QEvent, QObject, Qt, QTimer
from qtpy.QtWidgets import QComboBox, QDockWidget, QFileDialog, QLabel, QMainWindow, QSizePolicy

from ..history import history_of
from ..jobs import JobBar, plain_words
from ..regions import Region
from ..sources import Source

_NARROWEST = 350  # Pixels. napari would otherwise shrink the dock until values are cut off.
_OURS = "medfilters"
NO_IMAGE = "No image is open. Drop a scan or its folder here, or try File > Open Sample > napari-medfilters."
_NOT_OUR_READER = (
    "This scan was opened by napari's own reader, without its spacing. "
    "Use File > IO Utilities > Open DICOM, NIfTI or NRRD instead."
)
_SCAN_SUFFIXES = (".dcm", ".nii", ".nii.gz", ".nrrd", ".nhdr")


def notifying(action: Callable[..., None]) -> Callable[..., None]:
    """For what a button does on the main thread: bad input becomes a notification, not a traceback."""

    @wraps(action)
    def guarded(*args: Any, **kwargs: Any) -> None:
        try:
            action(*args, **kwargs)
        except (ValueError, TypeError, OSError) as error:
            show_error(plain_words(error))

    return guarded


def paragraph(text: str = "") -> Label:
    """Wraps instead of widening the dock, and never takes a layer's name for markup."""
    label = Label(value=text, gui_only=True)
    label.native.setTextFormat(Qt.TextFormat.PlainText)
    label.native.setWordWrap(True)
    label.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Minimum)
    label.native.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    return label


def button(text: str, tooltip: str, action: Callable[[], None]) -> PushButton:
    control = PushButton(text=text, tooltip=tooltip)
    control.clicked.connect(lambda: action())
    return control


def group(*widgets: Widget, layout: str = "vertical", labels: bool = False) -> Container:
    container: Container = Container(layout=layout, labels=labels)
    container.extend(widgets)
    container.margins = (0, 0, 0, 0)
    return container


def narrow(combo: ComboBox) -> ComboBox:
    """A long entry must not widen the dock."""
    combo.native.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    combo.native.setMinimumContentsLength(10)
    return combo


class _Watcher(QObject):
    def __init__(self, parent: QObject, on_event: Callable[[QObject, QEvent.Type], None]) -> None:
        super().__init__(parent)
        self._on_event = on_event

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        if event.type() in (QEvent.Type.Close, QEvent.Type.ParentChange, QEvent.Type.Show):
            self._on_event(watched, event.type())
        return False


class DockWidget(Container):
    """Subclasses fill it, then call `finish`."""

    def __init__(self, napari_viewer: napari.Viewer, about: str) -> None:
        super().__init__(labels=False)
        # Scripts hand widgets a proxy, whose layers would be proxies too.
        self._viewer: napari.Viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self._choosers: list[Any] = []
        self._needs_image: list[Widget] = []
        self._hint, self._status, self._job = paragraph(), paragraph(), JobBar()
        self._job.on_busy = lambda busy: self._refresh()
        self.extend([paragraph(about), self._hint])
        self._adding = False
        self._placing = QTimer(self.native, singleShot=True, interval=0)  # Once napari has docked it.
        self._placing.timeout.connect(self._join_tabs)
        self.native.setProperty(_OURS, True)
        self.min_width = _NARROWEST
        self._watcher = _Watcher(self.native, self._on_window_event)
        self.native.installEventFilter(self._watcher)

    def finish(self, *widgets: Widget, needs_image: Sequence[Widget] = ()) -> None:
        self.extend([*widgets, self._job, self._status])
        self._needs_image = list(needs_image)
        events = self._viewer.layers.events
        for emitter in events.inserted, events.removed, events.reordered, events.renamed:
            self._listen(emitter, self._on_layers)
        self._on_layers()

    def _listen(self, emitter: Any, callback: Callable[..., None]) -> None:
        def relay(_: Any) -> None:
            callback()

        emitter.connect(relay)
        self.native.destroyed.connect(lambda: emitter.disconnect(relay))

    def _layers(self, kinds: Any = Image) -> list[Layer]:
        layers = reversed(self._viewer.layers)
        return [
            layer for layer in layers if isinstance(layer, kinds) and not history_of(layer.metadata).is_aid
        ]

    def _layer_chooser(self, name: str, tooltip: str, kinds: Any = Image, nothing: str = "") -> ComboBox:
        def choices(_: Any) -> list[tuple[str, Any]]:
            return [(nothing, None)] * bool(nothing) + [(layer.name, layer) for layer in self._layers(kinds)]

        chooser = narrow(ComboBox(name=name, label=name.capitalize(), tooltip=tooltip, choices=choices))
        if not nothing and self._viewer.layers.selection.active in chooser.choices:
            chooser.value = self._viewer.layers.selection.active
        self._choosers.append(chooser)
        return chooser

    def _image_chooser(self, tooltip: str) -> ComboBox:
        """Follows the selection, but not onto this widget's own result: the next try is on the same input."""
        chooser = self._layer_chooser("image", tooltip)

        def follow() -> None:
            active = self._viewer.layers.selection.active
            if not self._adding and self._follows_selection() and active in self._layers():
                chooser.reset_choices()
                chooser.value = active

        self._listen(self._viewer.layers.selection.events.active, follow)
        return chooser

    def _follows_selection(self) -> bool:
        return True

    def _add(self, result: Source, select: bool = True) -> Image:
        selection, self._adding = self._viewer.layers.selection, True
        selected = set(selection)
        try:
            layer = result.add_to(self._viewer)
            if not select:
                selection.clear()
                selection.update(selected)
        finally:
            self._adding = False
        return layer

    def _region_chooser(self, name: str, tooltip: str, nothing: str = "Whole image") -> ComboBox:
        return self._layer_chooser(
            name, f"{tooltip} Draw it in a Shapes or Labels layer.", (Shapes, Labels), nothing
        )

    @staticmethod
    def _source(chooser: ComboBox) -> Source:
        if chooser.value is None:
            raise ValueError(NO_IMAGE)
        return Source.of(chooser.value)

    def _region(self, chooser: ComboBox) -> Region:
        return Region.of(chooser.value, self._viewer)

    def _say(self, text: str) -> None:
        self._status.value = text
        self._status.visible = bool(text)

    def _ask_save_path(self, title: str, name: str) -> Path | None:
        suffix = Path(name).suffix
        dialog = QFileDialog(self.native, title, name, f"{suffix[1:].upper()} (*{suffix})")
        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        dialog.setDefaultSuffix(suffix)  # Before the dialog asks about overwriting, not after.
        return Path(dialog.selectedFiles()[0]) if dialog.exec() else None

    def _on_layers(self) -> None:
        for chooser in self._choosers:
            chooser.reset_choices()
        self._refresh()

    def _refresh(self) -> None:
        """Bring the controls' states up to date."""
        images = self._layers()
        foreign = any(
            layer.source.reader_plugin == "napari" and str(layer.source.path).lower().endswith(_SCAN_SUFFIXES)
            for layer in images
        )
        hint = "" if not self._needs_image else _NOT_OUR_READER if foreign else "" if images else NO_IMAGE
        self._hint.value, self._hint.visible = hint, bool(hint)
        self._status.visible = bool(self._status.value)
        for control in self._needs_image:
            control.enabled = bool(images) and not self._job.busy

    def _on_window_event(self, watched: QObject, kind: QEvent.Type) -> None:
        if kind == QEvent.Type.Close or (kind == QEvent.Type.ParentChange and self.native.parent() is None):
            self._stop()
        elif watched is self.native:
            self._align_labels()
            self._placing.start()
            ancestor: Any = self.native
            while (ancestor := ancestor.parent()) is not None:
                ancestor.installEventFilter(self._watcher)

    def _join_tabs(self) -> None:
        """Stacked, three of our docks would make the window taller than a screen."""
        self._placing.blockSignals(True)  # From now on, the user decides where it goes.
        dock = self.native.parent()
        window = dock and dock.parent()
        if not isinstance(dock, QDockWidget) or not isinstance(window, QMainWindow):
            return
        for other in window.findChildren(QDockWidget):
            beside = (
                other.isVisible()
                and not other.isFloating()
                and window.dockWidgetArea(other) == window.dockWidgetArea(dock)
            )
            if other is not dock and beside and (content := other.widget()) and content.property(_OURS):
                window.tabifyDockWidget(other, dock)
                dock.show()
                dock.raise_()
                return

    def _align_labels(self) -> None:
        """magicgui sizes row labels before napari's larger font applies, which cuts them off."""
        labels = [label for label in self.native.findChildren(QLabel) if label.minimumWidth()]
        for label in labels:
            label.ensurePolished()
        widest = max((label.fontMetrics().horizontalAdvance(label.text()) for label in labels), default=0)
        for label in labels:
            label.setFixedWidth(widest + 6)

    def _stop(self) -> None:
        """The dock or the viewer is closing."""
        self._job.cancel()
