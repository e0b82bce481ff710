"""The one model of a slice's noise: impulses, a spectrum, a field of sigma, and limits.

Every blind measurement is noise plus some anatomy, and so an upper bound. Where tissue shows plenty of pure
noise, that is believed. Elsewhere the lowest credible bound is taken, and the model says that it is unsure.
"""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from .clipping import ValueLimit, before_limits, find_limits, measure_background
from .flat_patches import SURE, FlatPatches, certainty_of, find_flat_patches
from .haar_sigma import QuadNoise, quad_noise
from .impulse_density import Impulse
from .patch_sampling import Patches, sample_patches
from .patch_spectrum import WHITE, quiet_spectrum, with_directions, without_rise
from .sigma_field import SigmaField, fit_field
from .upper_bounds import UNSURE_TRUST, lowest_bound

Kind = Literal["gaussian", "rician", "signal-dependent"]

MOST_PATCHES = 8192

_SIGNAL_DEPENDENT = 1.4  # Noise in bright over dark parts.
_CLEARLY_LOWER = 0.8
_MOST_PLAIN = 1024


@dataclass(frozen=True)
class NoiseModel:
    """Sigmas are in the image's units, and are those of the noise before it met any limit."""

    sigma: float = 0.0  # Typical of tissue, or of the region.
    spectrum: NDArray = field(default_factory=lambda: WHITE)
    strength: SigmaField = field(default_factory=SigmaField)
    limits: tuple[ValueLimit, ...] = ()
    limit_sigma: float = 0.0  # The sigma at which the limits squeeze the noise.
    unsure: bool = False
    trust: float = 1.0  # The share of sigma that a filter can safely remove.

    @property
    def correlated(self) -> bool:
        return self.spectrum is not WHITE

    @property
    def kind(self) -> Kind:
        sigmas = self.strength.sigmas
        rising = not self.unsure and sigmas[-4:].mean() > _SIGNAL_DEPENDENT * sigmas[0]
        if any(limit.rician for limit in self.limits):
            return "rician"
        return "signal-dependent" if rising else "gaussian"


def model_noise(
    plane: NDArray,
    known: NDArray | None,
    region: NDArray | None,
    impulses: tuple[Impulse, ...],
    most_patches: int = MOST_PATCHES,
) -> NoiseModel:
    """Model all `known` pixels of a slice, and give the sigma of `region`. None stands for everywhere."""
    patches = sample_patches(plane, known, impulses, most_patches)
    if patches is None:
        return _even_white(quad_noise(plane, known, impulses), float(plane.flat[0]))
    background = measure_background(patches, impulses)
    evidence = _tissue_evidence(patches)
    bound = lowest_bound(patches, evidence, background)
    if evidence.unsure:
        quads = quad_noise(plane, known, impulses)
        if (quads.white or patches.are_few) and quads.sigma < _CLEARLY_LOWER * bound.sigma:
            return _even_white(quads, patches.scale.low)
        if bound.spectrum is not evidence.spectrum:
            evidence = replace(find_flat_patches(patches, bound.spectrum), certainty=0.0)
    limits = find_limits(patches, evidence, impulses, background)
    energy, limit_sigma = before_limits(patches, evidence, limits, bound.sigma)
    evidence = replace(evidence, energy=energy)
    fitted = fit_field(patches, evidence, bound.sigma, plane.shape)
    trust = evidence.certainty + (1 - evidence.certainty) * bound.trust
    sigma = _typical(fitted, patches, evidence, region)
    return NoiseModel(sigma, evidence.spectrum, fitted, limits, limit_sigma, evidence.unsure, trust)


def _even_white(quads: QuadNoise, level: float) -> NoiseModel:
    if not quads.sigma:
        return NoiseModel()
    return NoiseModel(
        quads.sigma, WHITE, SigmaField.uniform(quads.sigma, level), unsure=True, trust=UNSURE_TRUST
    )


def _tissue_evidence(patches: Patches) -> FlatPatches:
    """Under the spectrum of the quietest tissue, which is then corrected as far as the evidence allows."""
    evidence = find_flat_patches(patches, quiet_spectrum(patches, patches.bright))
    if evidence.white:
        return evidence
    if evidence.unsure:
        spectrum = without_rise(evidence.spectrum)
    else:
        plain = np.flatnonzero(patches.bright & (evidence.worth >= evidence.worth[patches.bright].max() / 2))
        plain = plain[:: len(plain) // _MOST_PLAIN + 1]
        spectrum = with_directions(evidence.spectrum, patches.power[plain] / evidence.energy[plain, None])
    return replace(find_flat_patches(patches, spectrum), certainty=evidence.certainty)


def _typical(fitted: SigmaField, patches: Patches, evidence: FlatPatches, region: NDArray | None) -> float:
    """The median sigma of tissue, or of a region. A region that shows enough pure noise speaks for itself."""
    sigmas = fitted.at(patches)
    inside = None if region is None else region[patches.rows, patches.columns]
    if inside is None or not inside.any():
        return float(np.median(sigmas[patches.bright]))
    worth = evidence.worth[inside]
    if not evidence.unsure and certainty_of(worth, patches.independence) > SURE:
        variance = np.quantile(evidence.energy[inside], 0.5, weights=worth, method="inverted_cdf")
        return float(np.sqrt(variance) * patches.scale.span)
    tissue = inside & patches.bright
    return float(np.median(sigmas[tissue if tissue.any() else inside]))
