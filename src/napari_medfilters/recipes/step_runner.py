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
from ..formats.storage.errors import warn
from .steps import Step

Findings = dict[int, list[Report]]  # By the number of the step, from 0.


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
            else:
                image = step.apply(image, spacing, rgb, mask)
        if not step.declaration.keeps_units:
            phase = None
    return image


def keeps_units(steps: Sequence[Step]) -> bool:
    return all(step.declaration.keeps_units for step in steps)


def wrap_warnings(declarations: Iterable[Declaration]) -> list[str]:
    """Return a warning for each of these filters that would blur the wraps of a phase image."""
    return [
        f"This is a phase image, and {each.title} smooths across its wraps. Auto denoise keeps them sharp."
        for each in takewhile(lambda each: each.keeps_units, declarations)
        if each.name in FILTERS and not each.takes_complex
    ]


def warn_of_wraps(steps: Sequence[Step]) -> None:
    for message in wrap_warnings(step.declaration for step in steps):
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
