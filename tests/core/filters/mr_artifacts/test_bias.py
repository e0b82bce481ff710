import tracemalloc
from functools import reduce

import dask.array as da
import numpy as np
import pytest
import SimpleITK as sitk
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline

import napari_medfilters as mf
from napari_medfilters.core.filters.mr_artifacts import field_fit
from tests.core.engine.test_processes import run_python
from tests.mr_artifacts import FIELDS, head, load, scanner_field, shaded, shading_left
from tests.pairs import FOLDER

real_scans = pytest.mark.skipif(not (FOLDER / "bias_t1_siemens.npz").exists(), reason="no real scans")
CLEAN = head()
INSIDE = CLEAN > 0
VOLUME, FIELD = shaded(CLEAN, "Surface coil", 2)
MM = {"spacing": (4, 4, 4)}


def test_blas_has_one_thread_during_fits_on_several_threads_and_its_own_afterwards():
    """In a new process, because SciPy's BLAS must be limited even if the first fit is what loads it."""
    code = """
        from concurrent.futures import ThreadPoolExecutor
        from threadpoolctl import threadpool_info
        from napari_medfilters.core.filters.mr_artifacts import field_fit

        def blas_threads():
            return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]

        def watched(*arguments):
            during.update(blas_threads())
            return normal_equations(*arguments)

        usual = set(blas_threads())
        during = set()
        normal_equations = field_fit.normal_equations
        field_fit.normal_equations = watched
        shaded = np.full((64, 64), 100.0) * np.linspace(0.8, 1.2, 64)
        list(ThreadPoolExecutor(4).map(mf.bias_field, [shaded] * 12))
        print(during <= {1}, set(blas_threads()) == usual)
    """
    assert run_python(code, OPENBLAS_NUM_THREADS="2", OMP_NUM_THREADS="2") == "True True\n"


@pytest.mark.parametrize("length", [0.3, 2.0, 4.6])
def test_the_basis_is_scipys(length):
    spans, places = int(np.ceil(length)), np.linspace(0, length, 23)
    expected = BSpline.design_matrix(places + (spans - length) / 2, np.arange(-3.0, spans + 4), 3).toarray()
    assert_allclose(field_fit.spline_basis(places, length), expected, atol=1e-6)


def test_roughness_is_the_sum_of_squared_differences():
    values = np.random.default_rng(0).normal(size=(4, 6, 5))
    differences = [values]
    for order in 1, 2, 3:
        differences = [np.diff(each, axis=axis) for each in differences for axis in range(3)]
        found = values.ravel() @ field_fit.roughness_matrix(values.shape, order) @ values.ravel()
        assert found == pytest.approx(sum((each**2).sum() for each in differences))


def test_the_normal_equations_match_a_sum_over_all_pairs():
    rng, shape, gaps = np.random.default_rng(0), (5, 7, 6), (1, 3, 6)
    logs, tissue = rng.normal(0, 0.1, shape).astype("f4"), rng.random(shape) < 0.8
    bases = [field_fit.spline_basis(np.arange(n) / 4, (n - 1) / 4) for n in shape]
    design = reduce(np.kron, bases).reshape(*shape, -1).astype(float)
    matrix, right, totals = 0, 0, [0, 0, 0]
    for first in np.ndindex(shape):
        for axis, gap in enumerate(gaps):
            second = tuple(first + gap * np.eye(3, dtype=int)[axis])
            if second[axis] < shape[axis] and tissue[first] and tissue[second]:
                row, difference = design[second] - design[first], logs[second] - logs[first]
                weight = np.exp(-0.5 * (difference / 0.1) ** 2)
                matrix, right = matrix + weight * np.outer(row, row), right + weight * difference * row
                totals[axis] += weight
    found = field_fit.normal_equations(logs, tissue, bases, gaps, 0.1)
    for ours, expected in zip(found, (matrix, right, totals), strict=True):
        assert_allclose(ours, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(("seed", "name"), list(enumerate(FIELDS)))
def test_a_known_field_is_found_and_the_mean_is_kept(seed, name):
    clean = head(seed=seed)
    (volume, field), inside = shaded(clean, name, 2, seed), clean > 0
    found, result = mf.bias_field(volume, **MM), mf.correct_bias(volume, **MM)
    assert found.dtype == np.float32
    assert shading_left(found, field, inside) < 1 + 0.12 * shading_left(1, field, inside)
    assert result[inside].mean() == pytest.approx(volume[inside].mean(), rel=0.02)
    assert_array_equal(result, volume / found)
    assert found.min() > 0.9 * found[inside].min()  # So air is amplified no more than tissue.


def test_strong_noise_is_not_taken_for_shading():
    volume, _ = shaded(100.0 * INSIDE, "None", 15)
    assert shading_left(mf.bias_field(volume, **MM), 1, INSIDE) < 4


def test_less_is_left_than_by_n4():
    image = sitk.GetImageFromArray(VOLUME)
    corrector = sitk.N4BiasFieldCorrectionImageFilter()
    corrector.SetMaximumNumberOfIterations([20] * 3)
    corrector.Execute(*(sitk.Shrink(each, [2] * 3) for each in (image, sitk.OtsuThreshold(image, 0, 1, 200))))
    theirs = np.exp(sitk.GetArrayFromImage(corrector.GetLogBiasFieldAsImage(image)))
    ours = mf.bias_field(VOLUME, **MM)
    assert shading_left(ours, FIELD, INSIDE) < 0.5 * shading_left(theirs, FIELD, INSIDE)


@pytest.mark.parametrize(
    ("part", "spacing"),
    [
        (np.s_[24], (4, 4)),
        (np.s_[24:25], (4, 4, 4)),
        (np.s_[22:25], (4, 4, 4)),
        (np.s_[::5], (20, 4, 4)),
        (np.s_[12:36, 14:42, 12:36], (4, 4, 4)),
    ],
    ids=["a slice", "a volume of one slice", "a slab", "thick slices", "no air"],
)
def test_other_geometries(part, spacing):
    found, field, inside = mf.bias_field(VOLUME[part], spacing=spacing), FIELD[part], INSIDE[part]
    assert shading_left(found, field, inside) < 0.25 * shading_left(1, field, inside)


def test_units_of_value_do_not_matter_and_distances_are_in_millimetres():
    expected = mf.bias_field(VOLUME, spline_distance=60, **MM)
    for scale in 1e-20, 1e20:
        assert_allclose(mf.bias_field(VOLUME * scale, spline_distance=60, **MM), expected, rtol=1e-3)
    assert_allclose(mf.bias_field(VOLUME, spline_distance=15), expected, rtol=1e-3)
    assert not np.allclose(mf.bias_field(VOLUME, spline_distance=60), expected, rtol=0.02)


def test_a_shorter_spline_distance_follows_finer_shading():
    field = np.broadcast_to(1 + 0.1 * np.sin(np.arange(200) / 9), (200, 200))
    coarse, fine = (mf.bias_field(100 * field, spline_distance=each) for each in (None, 12))
    assert shading_left(fine, field, ...) < 0.2 * shading_left(coarse, field, ...)


@pytest.mark.parametrize("seed", range(20))
def test_the_field_is_bounded_on_any_image(seed):
    rng = np.random.default_rng(seed)
    image = np.exp(5 * rng.normal(size=rng.choice([1, 2, 5, 33, 50], 3)))
    found = mf.bias_field(image, spacing=rng.choice([0.05, 1, 10], 3), iterations=30, shrink=1)
    assert 1 <= found.max() / found.min() < 21**2


def test_the_report_gives_what_was_used():
    with mf.Monitor() as monitor:
        found = mf.bias_field(VOLUME, shrink=3, **MM)
    ratio = pytest.approx(found.max() / found.min(), rel=0.01)
    assert monitor.reports == [{"index": (), "spline_distance": 45, "shrink": 3, "field_ratio": ratio}]


def test_the_field_is_found_inside_the_mask_and_given_everywhere():
    mask = np.broadcast_to(np.arange(48) < 30, VOLUME.shape)
    found = mf.bias_field(VOLUME, mask=mask, **MM)
    assert_array_equal(found, mf.bias_field(np.where(mask, VOLUME, 3 * VOLUME[::-1]), mask=mask, **MM))
    assert shading_left(found, FIELD, INSIDE & mask) < 4
    assert found.min() > 0.3
    assert_array_equal(mf.correct_bias(VOLUME, mask=mask, **MM), np.where(mask, VOLUME / found, VOLUME))
    assert_array_equal(mf.bias_field(VOLUME, mask=np.zeros(48, bool)), 1)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30, -32768])
def test_a_pixel_without_data_counts_as_air(value):
    spoiled, blank = VOLUME.copy(), VOLUME.copy()
    spoiled[25, 29, 25], blank[25, 29, 25] = value, 0
    assert_array_equal(mf.bias_field(spoiled, **MM), mf.bias_field(blank, **MM))


def test_the_field_of_masked_integers_is_not_rounded():
    found = mf.bias_field(np.ma.masked_array(VOLUME.astype("i2"), ~INSIDE), **MM)
    assert shading_left(found.data, FIELD, INSIDE) < 4


def test_a_series_gets_one_field():
    series = np.stack([VOLUME, shaded(np.where(INSIDE, 8000 / (CLEAN + 150), 0), "Surface coil", 2, 1)[0]])
    found = mf.bias_field(series, **MM)
    assert_array_equal(found[0], found[1])
    assert shading_left(found[0], FIELD, INSIDE) < 4
    assert_array_equal(mf.correct_bias(series, **MM), series / found)
    assert_array_equal(mf.bias_field(np.moveaxis(series, 0, -1), axes=(0, 1, 2), **MM)[..., 1], found[1])
    assert_array_equal(mf.bias_field(series, shared_axes=(), **MM)[1], mf.bias_field(series[1], **MM))
    by_slice = mf.bias_field(series[:, 23:25], axes=(2, 3), shared_axes=[0])
    assert_array_equal(by_slice[1, 1], mf.bias_field(series[:, 24].max(axis=0)))

    lazy = mf.correct_bias(da.from_array(series, (1, 5, 56, 48)), **MM)
    assert lazy.npartitions == 1
    assert_array_equal(lazy.compute(), series / found)


def test_it_needs_less_than_three_float32_copies():
    volume = VOLUME.repeat(3, 0).repeat(3, 1).repeat(3, 2)
    mf.correct_bias(VOLUME)
    tracemalloc.start()
    mf.correct_bias(volume)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * volume.nbytes


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"spline_distance": 2}, ValueError, "2 mm is too short for an image of 48 x 56 x 48 mm"),
        ({"shared_axes": [-1]}, ValueError, "shared_axes must be axes of a 3-D image that are not in axes"),
        ({"shared_axes": 0}, TypeError, "shared_axes must be a sequence"),
        ({"spacing": (1, 1)}, ValueError, "each of the 3 axes"),
        ({"shrink": 0}, ValueError, "shrink must be a whole number from 1"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        mf.correct_bias(VOLUME, **options)


@real_scans
def test_brainweb():
    clean = load("brainweb_t1")["clean"]
    for name, most in ("None", 2), ("Surface coil", 4):
        volume, field = shaded(clean, name, 4.5)
        assert shading_left(mf.bias_field(volume), field, clean > 20) < most


@real_scans
def test_a_real_scan_against_its_scanners_correction():
    volume, field, inside, spacing = scanner_field()
    assert shading_left(mf.bias_field(volume, spacing=spacing), field, inside) < 25
