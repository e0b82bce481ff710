"""Run steps one after another. Recipes, batches, widgets and previews all come through here."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from itertools import takewhile

from ..core.engine.arrays import Image, is_lazy
from ..core.engine.declare import Declaration
from ..core.engine.monitor import Monitor, Report, current_budget, share
from ..core.filter_catalog import FILTERS
from ..core.filters.denoising.complex_phase import denoise_phase
from ..formats.arrays.slab_writing import compute
from ..formats.scan.model import Scan
from ..formats.storage.errors import warn
from .steps import Step

Findings = dict[int, list[Report]]  # By the number of the step, from 0.

_BLURS_WRAPS = "This is a phase image, and {} smooths across its wraps. Auto denoise keeps them sharp."
_NO_SHADING = "A phase image has no shading, so {} leaves it as it is."
_MEASURING_MODALITIES = {"CT": "CT", "PT": "PET", "NM": "nuclear medicine"}  # PS3.3 C.7.3.1.1.1.
_MEASURED_UNITS = ("hu", "bqml", "bq/ml", "suv", "gml", "g/ml")


class RecipeError(ValueError):
    """A recipe that cannot be used. The message names the step and the cause."""


@dataclass(frozen=True)
class Phase:
    """Marks the input as an MR phase image, and holds its magnitude image if that is known."""

    magnitude: Image | None = None


def apply_steps(
    steps: Sequence[Step],
    image: Image,
    spacing: Sequence[float] | None,
    *,
    rgb: bool = False,
    mask: Image | None = None,
    phase: Phase | None = None,
    numbered: bool = True,
    findings: Findings | None = None,
) -> Image:
    """Apply the steps in order. With `numbered`, an error names the step. `findings` gets their reports."""
    for done, step in enumerate(steps):
        with (
            share(1 / (len(steps) - done)),
            _name_errors(done + 1, step) if numbered else nullcontext(),
            nullcontext() if findings is None else _gathering(findings.setdefault(done, [])),
        ):
            if phase is not None and step.declaration.takes_complex:
                image = _apply_to_phase(step, image, phase.magnitude, spacing, mask)
            elif phase is not None and step.declaration.fits_field:
                image = image.copy()
            else:
                image = step.apply(image, spacing, rgb, mask)
        if not step.declaration.keeps_units:
            phase = None
    return image


def keeps_units(steps: Sequence[Step]) -> bool:
    return all(step.declaration.keeps_units for step in steps)


def wrap_warnings(declarations: Iterable[Declaration]) -> list[str]:
    """Return a warning for each of these filters that does not suit a phase image."""
    return [
        (_NO_SHADING if each.fits_field else _BLURS_WRAPS).format(each.title)
        for each in takewhile(lambda each: each.keeps_units, declarations)
        if each.name in FILTERS and not each.takes_complex
    ]


def warn_of_wraps(steps: Sequence[Step]) -> None:
    for message in wrap_warnings(step.declaration for step in steps):
        warn(message)


def measurement_warnings(declarations: Iterable[Declaration], scan: Scan | None) -> list[str]:
    """Return a warning for each of these filters that would rescale the measured values of a CT or PET."""
    if scan is None:
        return []
    if scan.modality in _MEASURING_MODALITIES:
        cause = f"This is a {_MEASURING_MODALITIES[scan.modality]} scan, whose values are measurements"
    elif scan.units.lower() in _MEASURED_UNITS:
        cause = f"The values of this scan are measurements in {scan.units}"
    else:
        return []
    return [
        f"{cause}. {each.title} is meant for MR, and makes them wrong."
        for each in takewhile(lambda each: each.keeps_units, declarations)
        if each.fits_field
    ]


def warn_of_measurements(steps: Sequence[Step], scan: Scan | None) -> None:
    for message in measurement_warnings((step.declaration for step in steps), scan):
        warn(message)


@contextmanager
def _gathering(reports: list[Report]) -> Iterator[None]:
    """Add the block's reports to this list. The caller's monitor, if there is one, gets them too."""
    budget = current_budget()
    with nullcontext(budget.monitor) if budget else Monitor() as monitor:
        before = len(monitor.reports)
        yield
    reports += monitor.reports[before:]


@contextmanager
def _name_errors(number: int, step: Step) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if type(error) is not ValueError:
            raise
        raise RecipeError(f"step {number} ({step.name}): {error}") from None


def _apply_to_phase(
    step: Step, phase: Image, magnitude: Image | None, spacing: Sequence[float] | None, mask: Image | None
) -> Image:
    if magnitude is None and step.options.get("sigma"):
        raise ValueError(
            "for a phase image, sigma is that of its magnitude, which is not there; leave it automatic"
        )
    with share(0.05):
        phase = compute([phase])[0] if is_lazy(phase) else phase
        magnitude = compute([magnitude])[0] if is_lazy(magnitude) else magnitude
    return denoise_phase(lambda signal: step.apply(signal, spacing, mask=mask), phase, magnitude)
