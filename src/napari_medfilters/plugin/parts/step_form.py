"""The controls of one step: a function's declared options, and a Mode for the axes that it spans.

A step gets its axes in one of three ways:

- At first Mode is automatic. The step leaves its axes to the scan, and Mode only shows what they will be.
- Once the user has chosen a mode, that gives the axes, for other images too.
- A loaded step keeps its own axes, which no mode may describe, until Mode changes.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

import napari
from magicgui.widgets import ComboBox, Container, Widget

from ...core.engine.declare import Declaration
from ...core.engine.monitor import Report
from ...core.filter_catalog import STEPS
from ...pipeline.fitting import SLICES, VOLUME, as_given, default_axes
from ...pipeline.precompiler import precompiler
from ...pipeline.steps import Step
from ...scan.axes import slice_pitch, volume_of
from ..layers.snapshot import LayerSnapshot
from .findings_text import median_of, number
from .options_form import OptionsForm
from .small_widgets import narrow, paragraph

BY_SLICE = "Slice by slice"
IN_3D = "3-D"
AS_DISPLAYED = "Displayed plane"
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
        """`before` and `after` are a dock's own controls, which go above the options and below Mode."""
        self.declaration = declaration
        self._viewer = viewer
        self._on_edit = on_edit
        self._has_axes = "axes" in declaration.parameters
        self._is_quiet = False

        self._has_volume = True  # Whether the image has three axes of space.
        self._mode_is_auto = True
        self._auto_is_3d = declaration.spans_volume  # What the filter chooses for the image.
        self._slice_pitch = 0.0
        # What a loaded step has that no control shows: its axes, and perhaps a spacing of its own.
        self._loaded_geometry: dict[str, object] = {}

        self.mode = narrow(ComboBox(label="Mode", choices=lambda _: self._modes(), tooltip=_ABOUT_MODES))
        self.why_mode = paragraph()
        self.why_mode.visible = False
        if self._has_axes:
            after = [self.mode, *after]
        super().__init__(declaration, before, after)
        self.append(self.why_mode)

        self.mode.changed.connect(self._on_mode)
        for control in self.controls.values():
            control.changed.connect(self._report_edit)

    def step(self, source: LayerSnapshot | None, used_region: bool = False) -> Step:
        """Return the validated step."""
        if self.mode.value == AS_DISPLAYED and source is not None and not self._loaded_geometry:
            step = self._step_along(source.shown_axes(self._viewer), used_region)
            # These very axes are meant, even if they are the two that stand for any scan's slices.
            return as_given(step, source.scan)
        if self.mode.value == IN_3D:
            return self._step_along(VOLUME, used_region)
        return self._step_along(SLICES, used_region)

    def _step_along(self, mode_axes: tuple[int, ...], used_region: bool) -> Step:
        options = self.values()
        if self._has_axes and not self._mode_is_auto:
            options["axes"] = mode_axes
        options.update(self._loaded_geometry)
        return Step.checked(self.declaration.name, options, used_region).seeded()

    def load(self, step: Step) -> None:
        """Set the controls to this step."""
        axes = step.options.get("axes")
        self._mode_is_auto = axes is None
        with self._quietly():
            self.show_values(step.options)
            if axes is None:
                self._show_auto_mode()
            else:
                self._show_mode_for(axes)
        self._loaded_geometry = {key: step.options[key] for key in ("axes", "spacing") if key in step.options}

    def fit(self, source: LayerSnapshot | None) -> None:
        """Suit the controls to this image, and start compiling the step for it."""
        if source is not None and self._has_axes:
            self._auto_is_3d = len(default_axes(self.declaration, source.scan)) == 3
            self._slice_pitch = slice_pitch(source.scan) or 0.0
        is_one_slice = source is not None and len(source.shape) == 2
        self.mode.enabled = not is_one_slice
        if is_one_slice:
            self._mode_is_auto = True

        with self._quietly():
            if source is not None:
                super().fit(source)
            self._has_volume = source is None or len(volume_of(source.scan)) == 3
            self.mode.reset_choices()
            if self._mode_is_auto:
                self._show_auto_mode()
        self.warm_up(source)

    def warm_up(self, source: LayerSnapshot | None) -> None:
        """Start compiling the step for this image, in the background."""
        if source is None or not self._has_axes:
            return
        with suppress(ValueError, TypeError):  # Apply will say what is wrong.
            steps = source.fitted([self.step(source)])
            precompiler.request(steps, source.data.dtype, source.rgb)

    def show_reports(self, reports: Sequence[Report]) -> None:
        """Show the values that the filter chose, as their medians over the slices."""
        if reports:
            self.show_choices({key: median_of(reports, key) for key in reports[0]})

    def _modes(self) -> list[str]:
        if self._has_volume and not self.declaration.planar:
            return [BY_SLICE, IN_3D, AS_DISPLAYED]
        return [BY_SLICE, AS_DISPLAYED]

    def _show_auto_mode(self) -> None:
        """Show the mode that the filter chooses for this scan, and why if that is not its usual one."""
        self.mode.value = IN_3D if self._auto_is_3d else BY_SLICE
        self.why_mode.visible = self._auto_is_3d and not self.declaration.spans_volume
        pitch = number(self._slice_pitch)
        self.why_mode.value = (
            f"Set to 3-D: these slices are thin ({pitch} px apart), so their neighbours help."
        )

    def _show_mode_for(self, axes: tuple[int, ...]) -> None:
        """Show the mode of a loaded step, even one that this image would not be offered."""
        if len(axes) == 3:
            mode = IN_3D
            self._has_volume = True
            self.mode.reset_choices()
        elif axes == SLICES:
            mode = BY_SLICE
        else:
            mode = AS_DISPLAYED
        self.mode.value = mode
        if mode != BY_SLICE:
            self.mode.enabled = True
        self.why_mode.visible = False

    @contextmanager
    def _quietly(self) -> Iterator[None]:
        """Set controls without that counting as the user's edit."""
        self._is_quiet = True
        try:
            yield
        finally:
            self._is_quiet = False

    def _on_mode(self) -> None:
        self._loaded_geometry = {}
        if not self._is_quiet:
            self._mode_is_auto = False
            self.why_mode.visible = False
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
        self._viewer = viewer
        self._on_edit = on_edit
        self._on_new_form = on_new_form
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
