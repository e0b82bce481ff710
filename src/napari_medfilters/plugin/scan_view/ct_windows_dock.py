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
        buttons = [
            button(
                f"{name} (L {level}, W {width})",
                f"Show {level - width / 2:g} to {level + width / 2:g} HU.",
                partial(self.apply, name),
            )
            for name, (level, width) in PRESETS.items()
        ]
        self.finish(*buttons, needs_image=buttons)

    @notifying
    def apply(self, preset: str) -> None:
        limits = limits_of(*PRESETS[preset])
        selected = [layer for layer in self._layers() if layer in self._viewer.layers.selection]
        if not selected:
            raise ValueError("Select one or more image layers first.")
        skipped = []
        for layer in selected:
            if not may_be_ct(layer):
                skipped.append(layer.name)
            else:
                widen_slider(layer, limits)
                layer.contrast_limits = limits
        self._say(f"Not in Hounsfield units, so left alone: {', '.join(skipped)}" if skipped else "")
