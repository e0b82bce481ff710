"""The controls of one step: a function's declared options, and the axes that it spans."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import napari
from magicgui.widgets import ComboBox, Container, Widget

from ...core.engine.arrays import is_lazy
from ...core.engine.declare import Declaration
from ...core.engine.monitor import Report
from ...core.filter_catalog import STEPS
from ...recipes.precompile.precompiler import precompiler
from ...recipes.steps import Step
from ..layers.snapshot import LayerSnapshot
from .findings_text import median_of, number
from .options_form import OptionsForm
from .small_widgets import narrow, paragraph

SLICES, VOLUME = "Slice by slice", "3-D"
_ONLY_2D = "This method is defined only in 2-D."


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
        how = _ONLY_2D if declaration.planar else "3-D also uses neighbouring slices."
        tooltip = f"Slices are the displayed plane. {how}"
        mode = narrow(ComboBox(label="Mode", choices=[SLICES, VOLUME], tooltip=tooltip))
        has_axes = "axes" in declaration.parameters
        super().__init__(declaration, before, [mode, *after] if has_axes else after)
        self.declaration, self.mode, self.why_mode = declaration, mode, paragraph()
        self._viewer, self._has_axes, self._on_edit = viewer, has_axes, on_edit
        self._prefers_3d = has_axes and len(declaration.parameters["axes"].default) == 3
        self._mode_is_auto = bool(declaration.thin_slices or self._prefers_3d)
        self._is_quiet = False
        # What a loaded step has that no control shows: its axes, and perhaps a spacing of its own.
        self._loaded_geometry: dict[str, object] = {}
        self.why_mode.visible = False
        mode.changed.connect(self._on_mode)
        for control in self.controls.values():
            control.changed.connect(self._report_edit)

    def step(self, source: LayerSnapshot | None, used_region: bool = False) -> Step:
        """Return the validated step. It spans the displayed plane of `source`, unless it was loaded."""
        options = self.values()
        if self._has_axes:
            count = 3 if self.mode.value == VOLUME else 2
            options["axes"] = source.shown_axes(self._viewer, count) if source else tuple(range(-count, 0))
        return Step.checked(self.declaration.name, options | self._loaded_geometry, used_region).seeded()

    def load(self, step: Step) -> None:
        self._is_quiet, self._mode_is_auto, self.why_mode.visible = True, False, False
        try:
            self.show_values(step.all_options)
            self.mode.value = VOLUME if len(step.options.get("axes", ())) == 3 else SLICES
            self.mode.enabled |= self.mode.value == VOLUME
        finally:
            self._is_quiet = False
        self._loaded_geometry = {key: step.options[key] for key in ("axes", "spacing") if key in step.options}

    def fit(self, source: LayerSnapshot | None) -> None:
        """Suit the controls to this image, and start compiling the step for it."""
        fewest_axes = 4 if self.declaration.along_series else 3
        has_depth = source is None or len(source.shape) >= fewest_axes
        self.mode.enabled, self._is_quiet = has_depth and not self.declaration.planar, True
        try:
            if source is not None:
                super().fit(source)
            if self._mode_is_auto or not self.mode.enabled:
                self._suggest_mode(source)
        finally:
            self._is_quiet = False
        self.warm_up(source)

    def show_reports(self, reports: Sequence[Report]) -> None:
        """Show the values that the filter chose, as their medians over the slices."""
        self.show_choices({key: median_of(reports, key) for key in reports[0]} if reports else {})

    def warm_up(self, source: LayerSnapshot | None) -> None:
        if source is not None and self._has_axes:
            with suppress(ValueError, TypeError):  # Apply will say what is wrong.
                precompiler.request([self.step(source)], source.data.dtype, source.rgb)

    def _suggest_mode(self, source: LayerSnapshot | None) -> None:
        """Choose 3-D if the function does, or for thin slices, unless those are lazy and would all load."""
        distance = None if source is None or is_lazy(source.data) else source.slice_distance
        thin = distance is not None and distance <= self.declaration.thin_slices
        self.mode.value = VOLUME if thin or (self.mode.enabled and self._prefers_3d) else SLICES
        self.why_mode.visible = thin
        if distance is not None:
            self.why_mode.value = (
                f"Set to 3-D: these slices are thin ({number(distance)} px apart), so their neighbours help."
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
