"""Our denoisers by a physicist's measures: noise spectrum, edge response and detectability."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

import napari_medfilters as mf
from napari_medfilters.core.filter_catalog import IMAGE_FILTERS
from napari_medfilters.core.measure.model_observer import contrast_in
from napari_medfilters.core.measure.noise_power_spectrum import is_too_coarse, unchecked_spectrum
from tests.pairs import ANCHORS, FOLDER, load_pair

from .common import sample, table

Filter = Callable[[NDArray], NDArray]

_CONE_BEAM_MM = 0.513, 0.513
_INSERTS = (158, 312), (158, 199)  # Teflon and polymethylpentene, of radius 12.
_PLASTIC = 135, 185  # The ring between these radii is uniform.
_SPOTS = (2, 50), (4, 25)  # Diameter in mm, and contrast in HU.
_DIAMETERS = 4, 6, 10, 15  # Pixels.

FILTERS: dict[str, Filter] = {"None": np.copy, "Auto denoise": mf.denoise}
FILTERS["Auto denoise, smooth"] = partial(mf.denoise, keep_faint=False)
FILTERS |= {each.title: each.function for each in IMAGE_FILTERS.values() if each.denoises}
del FILTERS["Repair impulses"]  # These scans have none, so it changes nothing.


def _radii(side: int) -> NDArray:
    return np.hypot(*(np.indices((side, side)) - (side - 1) / 2))


def _plastic() -> NDArray:
    return (_radii(512) > _PLASTIC[0]) & (_radii(512) < _PLASTIC[1])


def _noise(result: NDArray, mask: NDArray, spacing: tuple[float, float] | None) -> list[str]:
    found = unchecked_spectrum(result, mask, spacing)
    return [f"{found.sigma:.1f}{'*' * is_too_coarse(found)}", f"{found.peak_frequency:.2f}"]


def _fate(found: mf.LesionResult) -> str:
    return f"{100 * found.kept:.0f} % / {found.detectability_ratio:.2f}"


def cone_beam() -> Iterator[list[str]]:
    pair = load_pair("ct_cone_beam")
    noisy, plastic = pair.noisy[0], _plastic()
    for name, function in FILTERS.items():
        result = function(noisy)
        edges = [mf.edge_response(result, center, 12, spacing=_CONE_BEAM_MM) for center in _INSERTS]
        test = partial(mf.lesion_test, noisy, function, spacing=_CONE_BEAM_MM, mask=plastic)
        yield [
            name,
            *_noise(result, plastic, _CONE_BEAM_MM),
            *(f"{edge.f50:.2f}" for edge in edges),
            *(_fate(test(diameter=diameter, contrast=contrast)) for diameter, contrast in _SPOTS),
        ]


def low_contrast() -> Iterator[list[str]]:
    with np.load(FOLDER / "ct_low_contrast.npz") as file:
        data = {name: file[name].astype(np.float32) for name in file}
    middle = _radii(256) < 100
    for name, function in FILTERS.items():
        cells = [name]
        for dose, contrast in (100, 14), (10, 44):
            absent = data[f"absent_{dose}"]
            cells += _noise(function(absent), middle, None)
            cells.append(_fate(mf.lesion_test(absent, function, diameter=5, contrast=contrast, mask=middle)))
        yield [*cells, f"{100 * _kept_of_inserts(function, data):.0f} %"]


def sizes() -> Iterator[list[str]]:
    """Auto denoise alone, on the worse of bright and dark lesions whose d′ is 2.5 in the unfiltered scan."""
    with np.load(FOLDER / "ct_low_contrast.npz") as file:
        water, middle = file["absent_100"].astype(np.float32), _radii(256) < 100
    plastic, mr = _plastic(), load_pair("mr_phantom_se_philips")
    cases = {
        "`ct_cone_beam`": (load_pair("ct_cone_beam").noisy, plastic, (-2, -1)),
        "`ct_low_contrast`": (water, middle, (-2, -1)),
        "`mr_phantom_se_philips`": (mr.noisy, mr.mask, (-2, -1)),
        "`ct_low_dose_smooth`, a patient": (load_pair("ct_low_dose_smooth").noisy, None, (-2, -1)),
        "The sample CT, a patient": (sample("Abdomen CT"), None, (-2, -1)),
        "`ct_low_contrast`, spheres in 3-D": (water, middle, (0, 1, 2)),
    }
    for title, (image, mask, axes) in cases.items():
        test = partial(mf.lesion_test, image.astype(np.float32), mask=mask, axes=axes)
        cells = [title]
        for diameter in _DIAMETERS:
            contrast = 2.5 / test(np.copy, diameter=diameter, contrast=1).detectability_before
            both = (
                test(partial(mf.denoise, axes=axes), diameter=diameter, contrast=each)
                for each in (contrast, -contrast)
            )
            cells.append(_fate(min(both, key=lambda found: found.detectability_ratio)))
        yield cells
    before, after = (mf.noise_spectrum(each, middle) for each in (water, mf.denoise(water, axes=(0, 1, 2))))
    print(f"\nNoise left in 3-D: {100 * after.sigma / before.sigma:.0f} %")


def _kept_of_inserts(function: Filter, data: dict[str, NDArray]) -> float:
    """Of the phantom's own, over all scans at full dose."""
    inserts = np.maximum(data["phantom"], 0)
    before, after = (
        contrast_in((each(data["present_100"]) - each(data["absent_100"])).mean(axis=0), inserts)
        for each in (np.copy, function)
    )
    return float(after / before)


if __name__ == "__main__":
    if not ANCHORS:
        raise SystemExit(
            f"There are no scans with real noise in {FOLDER}. Set MEDFILTERS_NOISE to their folder."
        )
    spots = [f"{diameter} mm, {contrast} HU" for diameter, contrast in _SPOTS]
    header = ["Filter", "Sigma, HU", "Peak, 1/mm", "f50 at 950 HU", "f50 at 280 HU", *spots]
    table("ct_cone_beam", header, cone_beam())
    header = ["Filter", "Sigma, HU", "Peak, 1/px", "5 px, 14 HU"]
    header += ["Sigma at 10 % dose", "Peak", "5 px, 44 HU", "Own inserts"]
    table("ct_low_contrast", header, low_contrast())
    table("Auto denoise, by the lesion's size", ["Scan", *(f"{each} px" for each in _DIAMETERS)], sizes())
