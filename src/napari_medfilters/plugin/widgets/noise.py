"""Add noise, and estimate it."""

from typing import Any

import napari
from magicgui.widgets import ComboBox

from ...core.catalog import NOISES
from ...core.engine.monitor import Monitor
from ...core.noise.model import NoiseEstimate, estimate_noise
from ..console import repeatable_step
from ..findings import NOISE_KINDS, number
from ..regions import Region
from ..sources import Source
from .base import DockWidget, button, group, narrow, notifying
from .controls import OptionsForm, documentation


class AddNoise(DockWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer, "Add known noise, to try filters against the original.")
        self.image = self._image_chooser("The layer to add noise to. It is never changed.")
        kinds = [(declaration.title, name) for name, declaration in NOISES.items()]
        self.noise = narrow(ComboBox(label="Noise", choices=kinds))
        self.region = self._region_chooser("region", "Add noise only here.")
        self.apply_button = button("Apply", "Add the noise in a new layer.", self.apply)
        self._forms = {name: OptionsForm(declaration, [], []) for name, declaration in NOISES.items()}
        choosers = group(self.image, self.region, self.noise, labels=True)
        self.finish(choosers, *self._forms.values(), self.apply_button, needs_image=[self.apply_button])
        self.noise.changed.connect(self._on_kind)
        self.image.changed.connect(self._on_image)
        self._on_kind()
        self._on_image()

    def __getattr__(self, name: str) -> Any:
        """The options of the chosen noise, by their parameter's name."""
        if "_forms" in vars(self) and name in (controls := self._forms[self.noise.value].controls):
            return controls[name]
        return super().__getattr__(name)

    @notifying
    def apply(self) -> None:
        source, region, form = (
            self._source(self.image),
            Region.of(self.region.value),
            self._forms[self.noise.value],
        )
        step = repeatable_step(self.noise.value, form.values(), self.region.value is not None)

        def done(result: Source, _: Monitor) -> None:
            self._add(result)
            form.show_choices(dict(step.options))

        self._job.start(lambda: source.result([step], region.mask(source)), done)

    def _on_kind(self) -> None:
        self.noise.tooltip = documentation(self.noise.value)[0]
        for name, form in self._forms.items():
            form.visible = name == self.noise.value

    def _on_image(self) -> None:
        for form in self._forms.values() if self.image.value is not None else ():
            form.fit(Source.of(self.image.value))


class EstimateNoise(DockWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(
            napari_viewer, "Estimate the strength and kind of noise. No clean reference is needed."
        )
        self.image = self._image_chooser("The layer to measure.")
        self.region = self._region_chooser("region", "Measure only here.")
        self.apply_button = button("Apply", "Estimate the noise.", self.apply)
        self.finish(
            group(self.image, self.region, labels=True), self.apply_button, needs_image=[self.apply_button]
        )

    @notifying
    def apply(self) -> None:
        source, region = self._source(self.image), Region.of(self.region.value)
        axes = source.shown_axes(self._viewer)

        def done(found: NoiseEstimate, _: Monitor) -> None:
            kind = NOISE_KINDS[found.kind] + ", correlated between pixels" * found.correlated
            self._say(
                f"{source.name}\nSigma: {number(found.sigma)} {source.units}\n"
                f"Kind: {kind if found.sigma else 'none found'}\n"
                f"Impulses: {100 * found.impulse_density:.1f} %"
            )

        self._job.start(lambda: estimate_noise(source.data, **source.where(axes, region.mask(source))), done)
