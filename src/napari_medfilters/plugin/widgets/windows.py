"""CT window presets."""

from functools import partial

import napari

from ...recipes.recipe import keeps_units
from ..history import history_of
from ..opening import widen_slider
from .base import DockWidget, button, notifying

PRESETS = {  # Level and width, in Hounsfield units.
    "Brain": (40, 80),
    "Soft tissue": (40, 400),
    "Liver": (60, 160),
    "Lung": (-600, 1500),
    "Bone": (400, 1800),
}


class CtWindows(DockWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(
            napari_viewer, "Set the contrast of the selected CT layers. Their values do not change."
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
        level, width = PRESETS[preset]
        limits = level - width / 2, level + width / 2
        selected = [layer for layer in self._layers() if layer in self._viewer.layers.selection]
        if not selected:
            raise ValueError("Select one or more image layers first.")
        skipped = []
        for layer in selected:
            history = history_of(layer.metadata)
            scan = history.scan  # A NIfTI or NRRD that says nothing of itself may well be a CT.
            is_other = scan is not None and bool(scan.modality or scan.units) and scan.units != "HU"
            if layer.rgb or not keeps_units(history.steps) or is_other:
                skipped.append(layer.name)
            else:
                widen_slider(layer, limits)
                layer.contrast_limits = limits
        self._say(f"Not in Hounsfield units, so left alone: {', '.join(skipped)}" if skipped else "")
