"""The controls of one step: a function's declared options, and the axes that it spans."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import napari
from magicgui.widgets import ComboBox, Container, Widget

from ...core.engine.declare import Declaration
from ...core.engine.monitor import Report
from ...core.filter_catalog import STEPS
from ...pipeline.fitting import SLICES, VOLUME, as_given, default_axes
from ...pipeline.precompile.precompiler import precompiler
from ...pipeline.steps import Step
from ...scan.axes import slice_pitch, volume_of
from ..layers.snapshot import LayerSnapshot
from .findings_text import median_of, number
from .options_form import OptionsForm
from .small_widgets import narrow, paragraph

BY_SLICE, IN_3D, AS_DISPLAYED = "Slice by slice", "3-D", "Displayed plane"
_ABOUT_MODES = "Slice by slice works in the plane of the acquired slices. 3-D also uses neighbouring slices."


class StepForm(OptionsForm):
    """Gives the step that its controls describe, and can load one. `on_edit` is called after each edit."""

    def __init__(
        self,
        viewer: napari.Viewer,
        declaration: Declaration,
        on_edit: Callable[[], None],
        before: Sequence[Widget] = (),
        after: Sequence[Widget] = (),
    ) -> None:
        modes = [BY_SLICE, AS_DISPLAYED] if declaration.planar else [BY_SLICE, IN_3D, AS_DISPLAYED]
        mode = narrow(ComboBox(label="Mode", choices=lambda _: modes, tooltip=_ABOUT_MODES))
        has_axes = "axes" in declaration.parameters
        super().__init__(declaration, before, [mode, *after] if has_axes else after)
        self.declaration, self.mode, self.why_mode = declaration, mode, paragraph()
        self._modes = modes
        self._viewer, self._has_axes, self._on_edit = viewer, has_axes, on_edit
        self._mode_is_auto = True  # The step then leaves its axes to the scan, and Mode shows what they are.
        self._is_quiet = False
        self._in_3d, self._pitch = declaration.spans_volume, 0.0  # What the filter chooses for the image.
        # What a loaded step has that no control shows: its axes, and perhaps a spacing of its own.
        self._loaded_geometry: dict[str, object] = {}
        self.why_mode.visible = False
        mode.changed.connect(self._on_mode)
        for control in self.controls.values():
            control.changed.connect(self._report_edit)

    def step(self, source: LayerSnapshot | None, used_region: bool = False) -> Step:
        """Return the validated step."""
        options = self.values()
        is_displayed = self.mode.value == AS_DISPLAYED and not self._loaded_geometry
        if self._has_axes and not self._mode_is_auto:
            options["axes"] = VOLUME if self.mode.value == IN_3D else SLICES
            if is_displayed and source is not None:
                options["axes"] = source.shown_axes(self._viewer)
        step = Step.checked(self.declaration.name, options | self._loaded_geometry, used_region).seeded()
        return as_given(step, source.scan) if is_displayed and source is not None else step

    def load(self, step: Step) -> None:
        axes = step.options.get("axes")
        self._is_quiet, self._mode_is_auto = True, axes is None
        try:
            self.show_values(step.options)
            if axes is None:
                self._suggest_mode()
            else:
                self._offer_modes(has_volume=len(axes) == 3 or IN_3D in self._modes)
                self.mode.value = IN_3D if len(axes) == 3 else BY_SLICE if axes == SLICES else AS_DISPLAYED
                self.mode.enabled |= self.mode.value != BY_SLICE
                self.why_mode.visible = False
        finally:
            self._is_quiet = False
        self._loaded_geometry = {key: step.options[key] for key in ("axes", "spacing") if key in step.options}

    def fit(self, source: LayerSnapshot | None) -> None:
        """Suit the controls to this image, and start compiling the step for it."""
        if source is not None and self._has_axes:
            self._in_3d = len(default_axes(self.declaration, source.scan)) == 3
            self._pitch = slice_pitch(source.scan) or 0.0
        self.mode.enabled = source is None or len(source.shape) > 2
        self._is_quiet = True
        try:
            if source is not None:
                super().fit(source)
            self._offer_modes(has_volume=source is None or len(volume_of(source.scan)) == 3)
            self._mode_is_auto |= not self.mode.enabled
            if self._mode_is_auto:
                self._suggest_mode()
        finally:
            self._is_quiet = False
        self.warm_up(source)

    def _offer_modes(self, has_volume: bool) -> None:
        in_3d = [IN_3D] if has_volume and not self.declaration.planar else []
        self._modes[:] = [BY_SLICE, *in_3d, AS_DISPLAYED]
        self.mode.reset_choices()

    def show_reports(self, reports: Sequence[Report]) -> None:
        """Show the values that the filter chose, as their medians over the slices."""
        self.show_choices({key: median_of(reports, key) for key in reports[0]} if reports else {})

    def warm_up(self, source: LayerSnapshot | None) -> None:
        if source is not None and self._has_axes:
            with suppress(ValueError, TypeError):  # Apply will say what is wrong.
                precompiler.request(source.fitted([self.step(source)]), source.data.dtype, source.rgb)

    def _suggest_mode(self) -> None:
        """Show the mode that the filter chooses for this scan."""
        self.mode.value = IN_3D if self._in_3d else BY_SLICE
        self.why_mode.visible = self._in_3d and not self.declaration.spans_volume
        self.why_mode.value = (
            f"Set to 3-D: these slices are thin ({number(self._pitch)} px apart), so their neighbours help."
        )

    def _on_mode(self) -> None:
        self._loaded_geometry = {}
        if not self._is_quiet:
            self._mode_is_auto = self.why_mode.visible = False  # The user has chosen a mode.
            self._on_edit()

    def _report_edit(self) -> None:
        if not self._is_quiet:
            self._on_edit()


class StepForms(Container):
    """Shows the form of one function at a time. Each is made when it is first needed, and then kept."""

    def __init__(
        self, viewer: napari.Viewer, on_edit: Callable[[], None], on_new_form: Callable[[], None]
    ) -> None:
        super().__init__(labels=False)
        self.margins = (0, 0, 0, 0)
        self._viewer, self._on_edit, self._on_new_form = viewer, on_edit, on_new_form
        self._forms: dict[str, StepForm] = {}

    def form_of(self, name: str) -> StepForm:
        if name not in self._forms:
            self._forms[name] = StepForm(self._viewer, STEPS[name], self._on_edit)
            self.append(self._forms[name])
            self._on_new_form()
        return self._forms[name]

    def show_only(self, shown: StepForm | None) -> None:
        for form in self._forms.values():
            form.visible = form is shown
