"""Add noise, and estimate it."""

from collections.abc import Mapping

import napari
from magicgui.widgets import CheckBox, ComboBox, Widget

from ...core.engine.monitor import Monitor, share
from ...core.filter_catalog import NOISES
from ...core.noise.estimate import NoiseEstimate, estimate_noise, noise_map
from ...pipeline.steps import Step
from ...scan.axes import plane_of
from ..dock.dock_widget import DockWidget
from ..layers.maps import map_layer
from ..layers.snapshot import LayerSnapshot
from ..parts.findings_text import IF_UNSURE, NOISE_KINDS, UNSURE, number
from ..parts.options_form import OptionsForm, documentation
from ..parts.small_widgets import button, group, narrow, notifying


class AddNoise(DockWidget):
    _shown_controls: Mapping[
        str, Widget
    ] = {}  # Here, so that `__getattr__` finds it before `__init__` has run.

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        purpose = "Add known noise, to try filters against the original."
        super().__init__(napari_viewer, purpose, "methods.md#noise-generators")
        self.image = self._image_chooser("The layer to add noise to. It is never changed.")
        kinds = [(declaration.title, name) for name, declaration in NOISES.items()]
        self.noise = narrow(ComboBox(label="Noise", choices=kinds))
        self.region = self._region_chooser("region", "Add noise only here.")
        self.apply_button = button("Apply", "Add the noise in a new layer.", self.apply)
        self._forms = {name: OptionsForm(declaration) for name, declaration in NOISES.items()}
        choosers = group(self.image, self._with_draw_button(self.region), self.noise, labels=True)
        buttons = self._with_save_button(self.apply_button)
        self.finish(choosers, *self._forms.values(), buttons, needs_image=[self.apply_button])
        self.noise.changed.connect(self._on_kind)
        self.image.changed.connect(self._on_image)
        self._on_kind()
        self._on_image()

    def __getattr__(self, name: str) -> Widget:
        """The options of the chosen noise, by their parameter's name."""
        if name in self._shown_controls:
            return self._shown_controls[name]
        return super().__getattr__(name)

    @notifying
    def apply(self) -> None:
        source = self._source(self.image)
        region = self._region(self.region)
        form = self._forms[self.noise.value]
        used_region = self.region.value is not None
        step = Step.checked(self.noise.value, form.values(), used_region).seeded()

        def work() -> LayerSnapshot:
            return source.result([step], region.mask(source))

        def done(result: LayerSnapshot, _: Monitor) -> None:
            self._add(result)
            form.show_choices(dict(step.options))

        self._job.start(work, done)

    def _on_kind(self) -> None:
        about, _ = documentation(self.noise.value)
        self.noise.tooltip = about
        self._shown_controls = self._forms[self.noise.value].controls
        for name, form in self._forms.items():
            form.visible = name == self.noise.value

    def _on_image(self) -> None:
        source = self._snapshot(self.image)
        if source is not None:
            for form in self._forms.values():
                form.fit(source)


class EstimateNoise(DockWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(
            napari_viewer,
            "Estimate the strength and kind of noise. No clean reference is needed.",
            "methods.md#the-noise-model",
        )
        self.image = self._image_chooser("The layer to measure.")
        self.region = self._region_chooser("region", "Measure only here.")
        self.add_map = CheckBox(text="Add the noise map as a layer", tooltip="Sigma at every pixel.")
        self.apply_button = button("Apply", "Estimate the noise.", self.apply)
        choosers = group(self.image, self._with_draw_button(self.region), labels=True)
        self.finish(choosers, self.add_map, self.apply_button, needs_image=[self.apply_button])

    @notifying
    def apply(self) -> None:
        source = self._source(self.image)
        region = self._region(self.region)
        axes = plane_of(source.scan)
        adds_map = self.add_map.value

        def work() -> tuple[NoiseEstimate, LayerSnapshot | None]:
            where = source.axes_and_mask(axes, region.mask(source))
            with share(0.1 if adds_map else 1):
                found = estimate_noise(source.data, **where)
            if not adds_map:
                return found, None
            sigmas = noise_map(source.data, **where)
            return found, map_layer(source, sigmas, "Noise map", typical=found.sigma)

        def done(outcome: tuple[NoiseEstimate, LayerSnapshot | None], _: Monitor) -> None:
            found, map_snapshot = outcome
            is_still_chosen = source.lineage.source is self.image.value
            if is_still_chosen:
                self._say(_estimate_text(source, found))
            if map_snapshot is not None:
                self._add(map_snapshot)

        self._job.start(work, done)


def _estimate_text(source: LayerSnapshot, found: NoiseEstimate) -> str:
    kind = NOISE_KINDS[found.kind] if found.sigma else "none found"
    if found.correlated:
        kind += ", correlated between pixels"
    lines = [
        source.name,
        f"Sigma: {number(found.sigma)} {source.units}",
        f"Kind: {kind}",
        f"Impulses: {100 * found.impulse_density:.1f} %",
    ]
    if found.unsure:
        lines.append(f"Unsure: {UNSURE}, so sigma may be far off. {IF_UNSURE}")
    return "\n".join(lines)
