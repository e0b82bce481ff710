"""Build a form's controls from a filter's declared options."""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import docstring_parser
from magicgui.widgets import CheckBox, ComboBox, Container, FloatSpinBox, PushButton, Widget
from magicgui.widgets.bases import ValuedContainerWidget

from ...core.engine.declare import DECLARED, Declaration
from ...core.engine.options import IMAGE_UNITS, Axis, Choice, Flag, Interval, Number, Option
from ...core.noise.generators import Seed
from ...scan.axes import plane_of, series_axis_of
from ..layers.snapshot import LayerSnapshot
from .small_widgets import group, narrow

_LARGEST = 1e9
_OWN_SERIES = "The scan's own"
_NOISE_SHARE = 0.03  # Of an image's range: where a value in image units starts.


@cache
def documentation(name: str) -> tuple[str, dict[str, str]]:
    """A function's first paragraph, and the text of each parameter."""
    parsed = docstring_parser.parse(
        DECLARED[name].function.__doc__ or "", docstring_parser.DocstringStyle.NUMPYDOC
    )
    texts = {p.arg_name: " ".join((p.description or "").replace("`", "").split()) for p in parsed.params}
    return parsed.short_description or "", texts


class OptionalNumber(ValuedContainerWidget):
    """One or two spin boxes with an "Auto" checkbox. While that is ticked, the value is None."""

    def __init__(self, unset: str, boxes: list[FloatSpinBox], **options: Any) -> None:
        self.automatic, self.boxes = CheckBox(text=unset, value=True), boxes
        self.start: Any = 0  # Where editing starts if the filter has not chosen yet.
        pair = len(boxes) > 1
        parts = [self.automatic, group(*boxes, layout="horizontal") if pair else boxes[0]]
        super().__init__(
            widgets=parts, layout="vertical" if pair else "horizontal", labels=False, nullable=True, **options
        )
        self.margins = (0, 0, 0, 0)
        self.automatic.changed.connect(self._on_edit)
        for box in boxes:
            box.changed.connect(self._on_edit)
        self._on_edit()

    def get_value(self) -> Any:
        values = tuple(box.value for box in self.boxes)
        return None if self.automatic.value else values if len(values) > 1 else values[0]

    def set_value(self, value: Any) -> None:
        if value is not None:
            self.show_choice(value)
        with self.automatic.changed.blocked():
            self.automatic.value = value is None
        self._on_edit()

    def show_choice(self, value: Any) -> None:
        """Display what the filter chose, which is also where editing will start."""
        for box, number in zip(self.boxes, value if len(self.boxes) > 1 else [value], strict=True):
            _set_quietly(box, number)
            box.native.setSpecialValueText("")

    def forget_choice(self) -> None:
        if self.automatic.value:
            for box in self.boxes:
                _set_quietly(box, box.min)
                box.native.setSpecialValueText("…")

    def _on_edit(self) -> None:
        for box in self.boxes:
            box.enabled = not self.automatic.value
        if not self.automatic.value and self.boxes[0].native.specialValueText():
            self.show_choice(self.start)
        self.changed.emit(self.get_value())


class OptionsForm(Container):
    """The controls of one function, each under its parameter's name."""

    def __init__(self, declaration: Declaration, before: Sequence[Widget], after: Sequence[Widget]) -> None:
        super().__init__()
        self.extend(before)
        self.margins = (0, 0, 0, 0)
        self._options = declaration.options
        self.controls = {name: _control(declaration, name, option) for name, option in self._options.items()}
        self._suggested = {name: control.value for name, control in self.controls.items()}
        # For each loaded option, what its control made of it and its exact value.
        self._loaded: dict[str, tuple[Any, Any]] = {}
        advanced = [self.controls[name] for name, option in self._options.items() if option.advanced]
        self.extend([control for control in self.controls.values() if control not in advanced])
        self.extend(after)
        self._advanced = advanced
        if advanced:
            self._fold = PushButton(text="Advanced", tooltip="Show or hide the rarely needed options.")
            self._fold.native.setCheckable(True)
            self._fold.native.toggled.connect(self._unfold)
            self.extend([self._fold, *advanced])
            self._unfold(False)
        for control in self.controls.values():
            control.changed.connect(self._enable_what_applies)
        self._enable_what_applies()

    def values(self) -> dict[str, Any]:
        """Return the values of the options that currently apply."""
        values = {name: control.value for name, control in self.controls.items()}
        values |= {name: exact for name, (shown, exact) in self._loaded.items() if values[name] == shown}
        return {
            name: v
            for name, v in values.items()
            if (applies := self._options[name].applies) is None or applies(values)
        }

    def usual_value(self, name: str) -> float:
        """A number option's value, or where editing would start if it is automatic."""
        control = self.controls[name]
        return control.start if control.value is None else control.value

    def show_values(self, values: Mapping[str, Any]) -> None:
        """Set the controls. A value that one cannot show, such as a sequence, holds until that is edited."""
        self._loaded = {}
        for name, control in self.controls.items():
            _show_value(control, self._options[name], values[name])
        self._loaded = {name: (control.value, values[name]) for name, control in self.controls.items()}
        self.forget_choices()
        self._enable_what_applies()

    def fit(self, source: LayerSnapshot) -> None:
        """Give values in image units that image's unit, precision and a sensible start."""
        span = source.slider[1] - source.slider[0]
        for name, option in self._options.items():
            control, number = self.controls[name], option.end if isinstance(option, Interval) else option
            if isinstance(option, Axis):
                _offer_axes(control, source)
            elif isinstance(number, Number) and number.unit == IMAGE_UNITS:
                untouched = control.value == self._suggested[name]
                start: Any = source.limits if option is not number else float(f"{_NOISE_SHARE * span:.1g}")
                for box in getattr(control, "boxes", [control]):
                    with box.changed.blocked():
                        set_up_box(box, number, decimals_for(span), source.units)
                if isinstance(control, OptionalNumber):
                    control.start = start
                elif untouched:
                    _set_quietly(control, start)
                    self._suggested[name] = control.value
        self.forget_choices()

    def forget_choices(self) -> None:
        for control in self.controls.values():
            if isinstance(control, OptionalNumber):
                control.forget_choice()

    def show_choices(self, chosen: dict[str, Any]) -> None:
        for name, control in self.controls.items():
            if (
                isinstance(control, OptionalNumber)
                and control.automatic.value
                and chosen.get(name) is not None
            ):
                control.show_choice(chosen[name])

    def _unfold(self, unfolded: bool) -> None:
        self._fold.text = "▾ Advanced" if unfolded else "▸ Advanced"
        for control in self._advanced:
            control.visible = unfolded

    def _enable_what_applies(self) -> None:
        applying = self.values()
        for name, control in self.controls.items():
            control.enabled = name in applying


def _control(declaration: Declaration, name: str, option: Option) -> Any:
    default = declaration.parameters[name].default
    common: dict[str, Any] = {
        "name": name,
        "label": option.label or name.replace("_", " ").capitalize(),
        "tooltip": documentation(declaration.name)[1][name],
    }
    if isinstance(option, Flag):
        return CheckBox(value=default, **common)
    if isinstance(option, Choice):
        return narrow(ComboBox(choices=list(option.choices), value=default or option.choices[0], **common))
    if isinstance(option, Axis):
        return narrow(ComboBox(choices=lambda box: getattr(box, "offered", [(_OWN_SERIES, None)]), **common))
    if isinstance(option, Seed):
        number: Option = Number(whole=True)
    else:
        number = option.end if isinstance(option, Interval) else option
    assert isinstance(number, Number)
    if default is not None:
        box = spin_box(number, **common)
        box.value = (
            default if number.suggested is None or isinstance(default, int | float) else number.suggested
        )
        return box
    return optional_number(number, option.unset, pair=isinstance(option, Interval), **common)


def _show_value(control: Any, option: Option, value: Any) -> None:
    if isinstance(control, ComboBox) and value not in control.choices:
        return
    if isinstance(value, tuple) and not isinstance(option, Interval):
        value = value[0]
    if isinstance(control, FloatSpinBox):
        _set_quietly(control, value)
    else:
        control.value = value


def _offer_axes(control: Any, source: LayerSnapshot) -> None:
    """Offer the scan's own series axis, and every other axis outside its slices."""
    ndim, own = len(source.shape), series_axis_of(source.scan)
    names = [
        f"{label} ({size})" for label, size in zip(source.placement["axis_labels"], source.shape, strict=True)
    ]
    others = [axis for axis in range(-ndim, 0) if axis not in (own, *plane_of(source.scan))]
    control.offered = [
        ("None" if own is None else names[own], None),
        *((names[axis], axis) for axis in others),
    ]
    control.reset_choices()
    control.value = None


def optional_number(
    number: Number, unset: str = "Auto", pair: bool = False, **options: Any
) -> OptionalNumber:
    control = OptionalNumber(unset, [spin_box(number) for _ in range(2 if pair else 1)], **options)
    control.start = (1, 99) if pair else number.suggested or 0
    control.forget_choice()
    return control


def number_decimals(number: Number) -> int:
    return 0 if number.whole or number.odd else 4 if number.high <= 1 else 2


def decimals_for(span: float) -> int:
    return int(min(12, max(1, 3 - math.floor(math.log10(span)))))


def spin_box(number: Number, **options: Any) -> FloatSpinBox:
    """Return a float spin box, even for whole numbers, as magicgui's integer box cannot show a unit."""
    box = FloatSpinBox(step=2 if number.odd else 1, **options)
    box.native.setKeyboardTracking(False)  # Or a preview would run for each digit typed.
    box.native.setMinimumWidth(100)  # Or the widest possible number would set the dock's width.
    set_up_box(box, number, number_decimals(number), "" if number.unit == IMAGE_UNITS else number.unit)
    return box


def set_up_box(box: FloatSpinBox, number: Number, decimals: int, unit: str) -> None:
    box.native.setSuffix(f" {unit}" if unit else "")
    box.native.setDecimals(decimals)
    least = number.low + 10**-decimals if number.above_low else number.low
    box.native.setRange(max(least, -_LARGEST), min(number.high, _LARGEST))
    if decimals:
        box.native.setStepType(box.native.StepType.AdaptiveDecimalStepType)


def _set_quietly(box: FloatSpinBox, number: float) -> None:
    """Set a value quietly; Qt keeps it within the range."""
    with box.changed.blocked():
        box.native.setValue(number)
