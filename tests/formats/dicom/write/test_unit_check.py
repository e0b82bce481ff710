"""A result claims its source's units only if it still has them."""

import numpy as np
import pytest
from scipy import ndimage

from napari_medfilters import read_dicom, write_dicom
from tests.formats.dicom.builders import write_image


def phantom(kind):
    radius = np.hypot(*np.ogrid[-64:64, -64:64])
    noise = np.random.default_rng(0).normal(0, 15, radius.shape)
    body = np.select([radius < 10, radius < 40], [700, 40], -1000) + noise
    return {
        "body": body,
        "on zeros": np.where(radius < 24, 900 + noise - 9 * radius, 0),
        "noise": 40 + noise,
    }[kind].astype(np.int16)


def stretch(image, top=1.0):
    return (image - image.min()) / np.ptp(image) * top


def equalise(image):
    rank = np.searchsorted(np.sort(image, axis=None), image, side="right")
    return (image.min() + stretch(rank, np.ptp(image))).astype(image.dtype)


def impulses(image, rng):
    return np.where(rng.random(image.shape) < 0.7, rng.choice([image.min(), image.max()], image.shape), image)


KEEPING = {
    "copy": lambda image, rng: image,
    "median": lambda image, rng: ndimage.median_filter(image, 7),
    "blur": lambda image, rng: ndimage.gaussian_filter(image.astype(float), 2),
    "noise": lambda image, rng: image + rng.normal(0, 0.3 * np.ptp(image), image.shape),
    "impulses": impulses,
}
CHANGING = {
    "stretch": stretch,
    "stretch to bytes": lambda image: stretch(image, 255).astype(np.uint8),
    "blur and stretch": lambda image: stretch(ndimage.uniform_filter(image, 3)),
    "equalise": equalise,
    "median and equalise": lambda image: stretch(equalise(ndimage.median_filter(image, 3)), 255),
}


@pytest.fixture(params=["body", "on zeros", "noise"])
def scan(request, tmp_path):
    return read_dicom(write_image(tmp_path / "source", phantom(request.param)))[0]


@pytest.mark.parametrize("step", KEEPING)
def test_denoised_or_noisy_ct_is_still_in_hounsfield_units(tmp_path, scan, step):
    result = KEEPING[step](scan.data, np.random.default_rng(1))
    (again,) = read_dicom(write_dicom(tmp_path / "out", result, like=scan))
    assert (again.units, again.window) == ("HU", scan.window)


@pytest.mark.parametrize("step", CHANGING)
def test_remapped_ct_claims_no_units_and_gets_a_window(tmp_path, scan, step):
    result = CHANGING[step](scan.data)
    (again,) = read_dicom(write_dicom(tmp_path / "out", result, like=scan))
    assert (again.units, again.window) == ("", pytest.approx((result.min(), result.max())))


@pytest.mark.parametrize(("same_units", "step", "units"), [(False, np.copy, ""), (True, stretch, "HU")])
def test_caller_has_the_last_word(tmp_path, scan, same_units, step, units):
    assert (
        read_dicom(write_dicom(tmp_path / "out", step(scan.data), like=scan, same_units=same_units))[0].units
        == units
    )
