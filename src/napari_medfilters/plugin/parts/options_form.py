"""Build a form's controls from a filter's declared options."""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import docstring_parser
from magicgui.widgets import CheckBox, ComboBox, Container, FloatSpinBox, Widget
from magicgui.widgets.bases import ValuedContainerWidget

from ...core.engine.declare import DECLARED, Declaration
from ...core.engine.options import IMAGE_UNITS, Axis, Choice, Flag, Interval, Number, Option
from ...core.noise.generators import Seed
from ...scan.axes import plane_of, series_axis_of
from ..layers.snapshot import LayerSnapshot
from .small_widgets import Fold, group, narrow

_LARGEST = 1e9
_OWN_SERIES = "The scan's own"
_NOISE_SHARE = 0.03  # Of an image's range: where a value in image units starts.


@cache
def documentation(name: str) -> tuple[str, dict[str, str]]:
    """A function's first paragraph, and the text of each parameter."""
    docstring = DECLARED[name].function.__doc__ or ""
    parsed = docstring_parser.parse(docstring, docstring_parser.DocstringStyle.NUMPYDOC)
    texts = {}
    for parameter in parsed.params:
        description = parameter.description or ""
        words = description.replace("`", "").split()
        texts[parameter.arg_name] = " ".join(words)
    return parsed.short_description or "", texts


class OptionalNumber(ValuedContainerWidget):
    """One or two spin boxes with an "Auto" checkbox. While that is ticked, the value is None."""

    def __init__(self, unset: str, boxes: list[FloatSpinBox], **options: Any) -> None:
        self.automatic = CheckBox(text=unset, value=True)
        self.boxes = boxes
        self.start: Any = 0  # Where editing starts if the filter has not chosen yet.
        self._is_pair = len(boxes) > 1
        if self._is_pair:
            parts = [self.automatic, group(*boxes, layout="horizontal")]
            layout = "vertical"
        else:
            parts = [self.automatic, *boxes]
            layout = "horizontal"
        super().__init__(widgets=parts, layout=layout, labels=False, nullable=True, **options)
        self.margins = (0, 0, 0, 0)
        self.automatic.changed.connect(self._on_edit)
        for box in boxes:
            box.changed.connect(self._on_edit)
        self._on_edit()

    def get_value(self) -> Any:
        if self.automatic.value:
            return None
        if self._is_pair:
            return tuple(box.value for box in self.boxes)
        return self.boxes[0].value

    def set_value(self, value: Any) -> None:
        if value is not None:
            self.show_choice(value)
        with self.automatic.changed.blocked():
            self.automatic.value = value is None
        self._on_edit()

    def show_choice(self, value: Any) -> None:
        """Display what the filter chose, which is also where editing will start."""
        numbers = value if self._is_pair else [value]
        for box, number in zip(self.boxes, numbers, strict=True):
            _set_quietly(box, number)
            box.native.setSpecialValueText("")

    def forget_choice(self) -> None:
        if self.automatic.value:
            for box in self.boxes:
                _set_quietly(box, box.min)
                box.native.setSpecialValueText("…")  # Qt shows this in place of the minimum.

    def _on_edit(self) -> None:
        for box in self.boxes:
            box.enabled = not self.automatic.value
        shows_no_number = bool(self.boxes[0].native.specialValueText())
        if shows_no_number and not self.automatic.value:
            self.show_choice(self.start)
        self.changed.emit(self.get_value())


class _AxisChooser(ComboBox):
    """Chooses the axis of a series. None stands for the scan's own."""

    def __init__(self, **options: Any) -> None:
        self._offered: list[tuple[str, int | None]] = [(_OWN_SERIES, None)]
        super().__init__(choices=lambda _: self._offered, **options)

    def offer_axes_of(self, source: LayerSnapshot) -> None:
        """Offer the scan's own series axis, and every other axis outside its slices."""
        labels = source.placement["axis_labels"]
        names = [f"{label} ({length})" for label, length in zip(labels, source.shape, strict=True)]
        own = series_axis_of(source.scan)
        own_name = "None" if own is None else names[own]
        self._offered = [(own_name, None)]
        for axis in range(-len(source.shape), 0):
            if axis != own and axis not in plane_of(source.scan):
                self._offered.append((names[axis], axis))
        self.reset_choices()
        self.value = None


class _LoadedValue(NamedTuple):
    shown: Any  # What its control made of it.
    exact: Any


class OptionsForm(Container):
    """The controls of one function, each under its parameter's name."""

    def __init__(
        self, declaration: Declaration, before: Sequence[Widget] = (), after: Sequence[Widget] = ()
    ) -> None:
        super().__init__(labels=False)
        self.margins = (0, 0, 0, 0)
        self._options = declaration.options
        self.controls = {name: _control(declaration, name, option) for name, option in self._options.items()}
        # What we last put in each control. While that is its value, the user has not set it.
        self._suggested = {name: control.value for name, control in self.controls.items()}
        self._loaded: dict[str, _LoadedValue] = {}

        usual = [self.controls[name] for name, option in self._options.items() if not option.advanced]
        advanced = [self.controls[name] for name, option in self._options.items() if option.advanced]
        self.append(group(*before, *usual, *after, labels=True))
        if advanced:
            tooltip = "Show or hide the rarely needed options."
            self._fold = Fold("Advanced", tooltip, content=group(*advanced, labels=True))
            self.append(self._fold)

        for control in self.controls.values():
            control.changed.connect(self._enable_what_applies)
        self._enable_what_applies()

    def values(self) -> dict[str, Any]:
        """Return the values of the options that currently apply."""
        values = {name: control.value for name, control in self.controls.items()}
        for name, loaded in self._loaded.items():
            if values[name] == loaded.shown:
                values[name] = loaded.exact
        applying = {}
        for name, option in self._options.items():
            if option.applies is None or option.applies(values):
                applying[name] = values[name]
        return applying

    def usual_value(self, name: str) -> float:
        """A number option's value, or where editing would start if it is automatic."""
        control = self.controls[name]
        return control.start if control.value is None else control.value

    def show_values(self, values: Mapping[str, Any]) -> None:
        """Set the controls. A value that one cannot show, such as a sequence, holds until that is edited."""
        self._loaded = {}
        for name, control in self.controls.items():
            _show_value(control, self._options[name], values[name])
            self._loaded[name] = _LoadedValue(shown=control.value, exact=values[name])
        self.forget_choices()
        self._enable_what_applies()

    def fit(self, source: LayerSnapshot) -> None:
        """Suit the controls that depend on the image to this one."""
        for name, option in self._options.items():
            number = _number_of(option)
            if isinstance(option, Axis):
                self.controls[name].offer_axes_of(source)
            elif number is not None and number.unit == IMAGE_UNITS:
                self._fit_image_units(name, number, source)
        self.forget_choices()

    def _fit_image_units(self, name: str, number: Number, source: LayerSnapshot) -> None:
        """Give a value in image units that image's unit, precision and a sensible start."""
        control = self.controls[name]
        is_untouched = control.value == self._suggested[name]
        span = source.slider[1] - source.slider[0]
        boxes = control.boxes if isinstance(control, OptionalNumber) else [control]
        for box in boxes:
            with box.changed.blocked():
                set_up_box(box, number, decimals=decimals_for(span), unit=source.units)

        start: Any
        if isinstance(self._options[name], Interval):
            start = source.limits
        else:
            start = float(f"{_NOISE_SHARE * span:.1g}")
        if isinstance(control, OptionalNumber):
            control.start = start
        elif is_untouched:
            _set_quietly(control, start)
            self._suggested[name] = control.value

    def forget_choices(self) -> None:
        for control in self.controls.values():
            if isinstance(control, OptionalNumber):
                control.forget_choice()

    def show_choices(self, chosen: dict[str, Any]) -> None:
        """Show what the filter chose, in the controls that are set to automatic."""
        for name, control in self.controls.items():
            is_automatic = isinstance(control, OptionalNumber) and control.automatic.value
            if is_automatic and chosen.get(name) is not None:
                control.show_choice(chosen[name])

    def _enable_what_applies(self) -> None:
        applying = self.values()
        for name, control in self.controls.items():
            control.enabled = name in applying


def label_of(name: str, option: Option) -> str:
    if option.label:
        return option.label
    return name.replace("_", " ").capitalize()


def _number_of(option: Option) -> Number | None:
    """Return the kind of number in an option's spin boxes, or None if it has none."""
    if isinstance(option, Seed):
        return Number(whole=True)
    if isinstance(option, Interval):
        return option.end
    if isinstance(option, Number):
        return option
    return None


def _control(declaration: Declaration, name: str, option: Option) -> Any:
    default = declaration.parameters[name].default
    _, tooltips = documentation(declaration.name)
    common: dict[str, Any] = {"name": name, "label": label_of(name, option), "tooltip": tooltips[name]}
    if isinstance(option, Flag):
        return CheckBox(value=default, **common)
    if isinstance(option, Choice):
        if default is None:
            default = option.choices[0]
        return narrow(ComboBox(choices=list(option.choices), value=default, **common))
    if isinstance(option, Axis):
        return narrow(_AxisChooser(**common))

    number = _number_of(option)
    assert number is not None
    if default is None:
        return optional_number(number, option.unset, pair=isinstance(option, Interval), **common)
    if not isinstance(default, int | float) and number.suggested is not None:
        default = number.suggested
    box = spin_box(number, **common)
    box.value = default
    return box


def _show_value(control: Any, option: Option, value: Any) -> None:
    """Show as much of a value as its control can: the first of a sequence, and no choice that it lacks."""
    if isinstance(control, ComboBox) and value not in control.choices:
        return
    if isinstance(value, tuple) and not isinstance(option, Interval):
        value = value[0]
    if isinstance(control, FloatSpinBox):
        _set_quietly(control, value)
    else:
        control.value = value


def optional_number(
    number: Number, unset: str = "Auto", pair: bool = False, **options: Any
) -> OptionalNumber:
    if pair:
        control = OptionalNumber(unset, [spin_box(number), spin_box(number)], **options)
        control.start = (1, 99)
    else:
        control = OptionalNumber(unset, [spin_box(number)], **options)
        control.start = number.suggested or 0
    control.forget_choice()
    return control


def number_decimals(number: Number) -> int:
    if number.whole or number.odd:
        return 0
    is_fraction = number.high <= 1
    return 4 if is_fraction else 2


def decimals_for(span: float) -> int:
    """Return the decimals that give values of this range four significant digits, within 1 to 12."""
    order_of_magnitude = math.floor(math.log10(span))
    return min(12, max(1, 3 - order_of_magnitude))


def spin_box(number: Number, **options: Any) -> FloatSpinBox:
    """Return a float spin box, even for whole numbers, as magicgui's integer box cannot show a unit."""
    box = FloatSpinBox(step=2 if number.odd else 1, **options)
    box.native.setKeyboardTracking(False)  # Or a preview would run for each digit typed.
    box.native.setMinimumWidth(100)  # Or the widest possible number would set the dock's width.
    unit = "" if number.unit == IMAGE_UNITS else number.unit
    set_up_box(box, number, decimals=number_decimals(number), unit=unit)
    return box


def set_up_box(box: FloatSpinBox, number: Number, decimals: int, unit: str) -> None:
    box.native.setSuffix(f" {unit}" if unit else "")
    box.native.setDecimals(decimals)
    least = number.low
    if number.above_low:
        least += 10**-decimals
    box.native.setRange(max(least, -_LARGEST), min(number.high, _LARGEST))
    if decimals:
        box.native.setStepType(box.native.StepType.AdaptiveDecimalStepType)


def _set_quietly(box: FloatSpinBox, number: float) -> None:
    """Set a value quietly; Qt keeps it within the range."""
    with box.changed.blocked():
        box.native.setValue(number)
