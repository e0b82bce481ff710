"""The steps of denoising a series, in order."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...engine.frames import Frame
from ...engine.monitor import Report, share
from ...engine.padding import blank_areas
from ..denoising.auto_denoise import denoise_frame
from ..denoising.slab_denoising import FOR_SERIES, DenoiseSettings, faint_detail, remove_bias
from .activation_recovery import recover_activation
from .component_filtering import FAINT, component_strengths, expected_errors, filter_components
from .local_pca import MOST_COMPONENTS, shrink_local_components
from .measured_series import Components, MeasuredSeries, known_volumes, with_valid_pixels
from .principal_components import rotate

# Tuned: a volume's expected error if filtered jointly, over that if alone; and that result's weight.
_ERROR_RATIOS, _SHARES_ALONE = (0.8, 0.9, 1.3), (0.0, 0.5, 1.0)
_CAUTIOUS_RATIOS = 0.7, 0.8, 0.92  # Tuned: the same, if the repeats cannot improve on one volume's model.


def denoise_series_frame(settings: DenoiseSettings, frame: Frame) -> Report:
    frame.out[...] = frame.image
    volumes = known_volumes(frame)
    alone, reports = dict.fromkeys(volumes, 1.0), []
    if settings.strength and (series := MeasuredSeries.of(volumes, settings.sigma)):
        with share(0.9 * len(series.volumes) / len(volumes)):
            if (found := series.components()) and min(weights := _weights_alone(series, found)) < 1:
                alone |= zip(series.numbers, weights, strict=True)
                _filter(found, settings)
                reports.append(_store(series, found, settings))
            del found
    alone = {number: weight for number, weight in alone.items() if weight}
    for done, (number, weight) in enumerate(alone.items()):
        with share(1 / (len(alone) - done)):
            reports.append(_blend_in_alone(settings, volumes[number], weight))
    with share(1):
        return reports[0] | {"alone": tuple(number for number, weight in alone.items() if weight > 0.5)}


def _blend_in_alone(settings: DenoiseSettings, volume: Frame, weight: float) -> Report:
    own = replace(with_valid_pixels(volume), out=np.empty_like(volume.out))
    report = denoise_frame(settings, own)
    mixed = own.out if weight == 1 else weight * own.out.astype(float) + (1 - weight) * volume.out
    volume.out[...] = mixed if weight == 1 or volume.out.dtype.kind == "f" else np.rint(mixed)
    return report


def _weights_alone(series: MeasuredSeries, found: Components) -> list[float]:
    """How far each volume is better filtered by itself. One that has moved would get the others' edges."""
    count, noise, tissue = len(found.values), found.noise, found.tissue
    joint = found.axes.T**2 @ expected_errors(lambda number, z: found.values[number, z], count, noise, tissue)
    ratios = joint / np.maximum(expected_errors(series.scaled, count, noise, tissue), 1e-300)
    return np.interp(ratios, _ERROR_RATIOS if found.pure else _CAUTIOUS_RATIOS, _SHARES_ALONE).tolist()


def _filter(found: Components, settings: DenoiseSettings) -> None:
    """Denoise the components in place: each in space, then together in small blocks."""
    work, source, noise = found.values, found.values.copy(), found.noise
    variances = found.variances / noise.variance[found.live].mean()
    factors = (
        component_strengths(source, variances, found.tissue) if settings.keep_faint else np.ones(len(work))
    )
    with share(0.85):
        filter_components(work, source, variances, noise, settings.strength * factors, settings.effort)
    with share(0.9):
        variance = noise.variance * min(settings.strength, 1) ** 2
        # Faint components have kept next to nothing.
        strong = int(np.clip(np.count_nonzero(variances >= FAINT), 1, MOST_COMPONENTS))
        shrink_local_components(work[:strong], source[:strong], variance, found.live)
    recover_activation(work, source, noise.variance, found.tissue)


def _store(series: MeasuredSeries, found: Components, settings: DenoiseSettings) -> Report:
    """Turn the denoised components into the volumes' outputs."""
    work, scale, floor, strength = found.values, series.scale, series.floor, settings.strength
    rotate(work, found.axes.T)
    variance, spectra = (
        series.variance_before_floor(found.noise.variance),
        [found.noise.spectrum] * work.shape[1],
    )
    distance = settings.slice_distance if work.shape[1] > 1 else None
    lowest = min(scale.low, floor.value) if floor else scale.low
    for values, volume, factor in zip(work, series.volumes, series.factors, strict=True):
        values *= factor
        residual: NDArray | None = scale.of(volume.image) - values if settings.keep_faint else None
        if floor:
            remove_bias(values, variance * factor**2, [(floor,)] * len(values), scale, min(strength, 1))
        if residual is not None:
            residual = residual if volume.known is None else residual * volume.known
            values += faint_detail(residual, spectra, strength, distance, FOR_SERIES)
        with share(0):
            scale.store(np.clip(values, scale.of(lowest), 1), volume.out)
        for plane, out in zip(volume.image, volume.out, strict=True):
            np.copyto(out, plane, where=blank_areas(plane, series.padding))
    kind = "rician" if floor else series.typical_noise.kind
    return {
        "noise": f"correlated {kind}" if np.ptp(found.noise.spectrum) else kind,
        "sigma": float(np.sqrt(np.median(variance[found.tissue])) * scale.span),
        "impulse_density": 0.0,
        "unsure": False,
        "steps": ("principal components", "bias removal") if floor else ("principal components",),
    }
