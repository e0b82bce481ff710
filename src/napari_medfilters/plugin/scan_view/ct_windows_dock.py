"""CT window presets."""

from functools import partial

import napari

from ..dock.dock_widget import DockWidget
from ..parts.small_widgets import button, notifying
from ..viewer.window_level import PRESETS, limits_of, may_be_ct, widen_slider


class CtWindows(DockWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(
            napari_viewer,
            "Set the contrast of the selected CT layers. Their values do not change.",
            "viewer.md#window-and-level",
        )
        buttons = []
        for name, (level, width) in PRESETS.items():
            low, high = limits_of(level, width)
            text = f"{name} (L {level}, W {width})"
            buttons.append(button(text, f"Show {low:g} to {high:g} HU.", partial(self.apply, name)))
        self.finish(*buttons, needs_image=buttons)

    @notifying
    def apply(self, preset: str) -> None:
        limits = limits_of(*PRESETS[preset])
        selected = [layer for layer in self._layers() if layer in self._viewer.layers.selection]
        if not selected:
            raise ValueError("Select one or more image layers first.")
        skipped = []
        for layer in selected:
            if may_be_ct(layer):
                widen_slider(layer, limits)
                layer.contrast_limits = limits
            else:
                skipped.append(layer.name)
        if skipped:
            self._say(f"Not in Hounsfield units, so left alone: {', '.join(skipped)}")
        else:
            self._say("")
