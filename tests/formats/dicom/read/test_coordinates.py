"""Each axis is what its label says, and no volume mixes two coordinates."""

import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_medfilters as mf
from tests.formats.dicom.builders import item, make_image, save, write_enhanced, write_series
from tests.formats.dicom.converter import assert_converts_alike, dcm2niix
from tests.formats.dicom.makers import DIFFUSION, add_private, diffusion_slices, save_all
from tests.formats.volumes import values

BVALS = [0, 1000, 1000, 2000]
BVECS = [[0, 0, 0], [0.6, 0.8, 0], [0, -0.6, 0.8], [0.48, 0.6, -0.64]]
SERIES = values(4, 3, 6, 7)
CORONAL = [1, 0, 0, 0, 0, -1]


def shuffled(folder, series, each_volume):
    """Classic MR whose instance numbers and file names tell nothing."""
    cells = list(np.ndindex(series.shape[:2]))
    datasets = [
        make_image(series[at, z], "MR", ImagePositionPatient=[0, 0, z], InstanceNumber=n, **each_volume(at))
        for n, (at, z) in enumerate(np.random.default_rng(1).permutation(cells).tolist())
    ]
    return save_all(datasets, folder)


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize("maker", DIFFUSION)
def test_b_values_and_directions_of_each_maker(tmp_path, maker, implicit):
    files = save_all(diffusion_slices(SERIES, maker, BVALS, BVECS), tmp_path / "in", implicit)
    (scan,) = mf.read(files)
    assert scan.axis_labels == ("diffusion", "z", "y", "x")
    assert_array_equal(scan.data, SERIES)
    written = mf.write(tmp_path / "out", scan.data, scan)
    for each in scan, *mf.read(written):
        assert each.bvals.tolist() == BVALS
        assert_allclose(each.bvecs, BVECS, atol=1e-6)
    assert_converts_alike(dcm2niix(written, tmp_path), dcm2niix(files, tmp_path))


def test_only_what_private_attributes_alone_tell_is_missed(tmp_path):
    for maker in "", "SIEMENS":
        (scan,) = mf.read(save_all(diffusion_slices(SERIES, maker, BVALS, BVECS), tmp_path / f"in{maker}"))
        if maker:
            with pytest.warns(mf.DicomWarning, match="no longer tells its b-values"):
                mf.write_dicom(tmp_path / "lost", scan.data, scan, keep_private=False)
        else:
            files = mf.write_dicom(tmp_path / "kept", scan.data, scan, keep_private=False)
            assert mf.read(files)[0].bvals.tolist() == BVALS


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("maker", DIFFUSION)
def test_shuffled_instance_numbers_mix_no_b_values(tmp_path, maker, seed):
    series = values(2, 8, 4, 5)
    numbers = np.random.default_rng(seed).permutation(16) + 1
    (scan,) = mf.read(save_all(diffusion_slices(series, maker, BVALS, BVECS, numbers), tmp_path))
    assert scan.bvals.tolist() == [0, 1000]
    assert_array_equal(scan.data, series)


def test_a_canon_comment_without_a_number_leaves_the_b_value(tmp_path):
    datasets = diffusion_slices(SERIES[:2], "", BVALS, BVECS)
    for dataset in datasets:
        del dataset.DiffusionGradientOrientation
        dataset.Manufacturer = "Canon"
        dataset.ImageComments = "b=..."
    assert mf.read(save_all(datasets, tmp_path))[0].bvals.tolist() == [0, 1000]


def test_b_values_that_waver_from_slice_to_slice_are_one(tmp_path):
    datasets = diffusion_slices(SERIES[:2], "", BVALS, BVECS)
    datasets[3].DiffusionBValue = 995.0
    datasets[5].DiffusionBValue = 1005.0
    assert_array_equal(mf.read(save_all(datasets, tmp_path))[0].data, SERIES[:2])


@pytest.mark.parametrize(
    ("label", "name", "stated", "attributes"),
    [
        ("echo", "echo_time", [5, 10, 20], lambda value: {"EchoTime": value}),
        ("inversion", "inversion_time", [100, 400, 900], lambda value: {"InversionTime": value}),
        ("time", "time", [0, 3, 6], lambda value: {"AcquisitionTime": f"1000{value:02d}"}),
        (
            "heart phase",
            "heart_phase",
            [10, 50, 90],
            lambda value: {"TriggerTime": value, "CardiacNumberOfImages": 3},
        ),
        (
            "component",
            "component",
            ["magnitude", "phase", "field map"],
            lambda value: {"ImageType": ["ORIGINAL", "PRIMARY", value.upper()]},
        ),
        (
            "label",
            "label",
            ["control", "label"],
            lambda value: {"MRArterialSpinLabelingSequence": [item(ASLContext=value.upper())]},
        ),
    ],
)
def test_named_coordinates(tmp_path, label, name, stated, attributes):
    series = SERIES[: len(stated)]
    (scan,) = mf.read(shuffled(tmp_path, series, lambda at: attributes(stated[at])))
    assert (scan.axis_labels[0], scan.coordinates[name].tolist()) == (label, stated)
    assert_array_equal(scan.data, series)
    assert scan.bvals is None


def test_philips_magnitude_and_phase_share_a_window_that_shows_both(tmp_path):
    def attributes(at):
        kind = ("SW_M", "SW_P")[at]
        window = {"WindowCenter": (500, 0)[at], "WindowWidth": (1000, 6)[at]}
        return {"ImageType": ["ORIGINAL", "PRIMARY", f"{kind}_FFE", kind, "FFE"], **window}

    (scan,) = mf.read(shuffled(tmp_path, SERIES[:2], attributes))
    assert (scan.axis_labels[0], scan.window) == ("component", (-3, 1000))
    assert scan.coordinates["component"].tolist() == ["magnitude", "phase"]


def test_philips_control_and_label_in_each_dynamic(tmp_path):
    datasets = []
    for z, at in np.ndindex(3, 4):
        place = {"ImagePositionPatient": [0, 0, z], "TemporalPositionIdentifier": at // 2 + 1}
        dataset = make_image(SERIES[at, z], "MR", InstanceNumber=4 * z + (at ^ z % 2), **place)
        block = 0x2005, "Philips MR Imaging DD 005"
        datasets.append(add_private(dataset, block, 0x29, "CS", ("CONTROL", "LABEL")[at % 2]))
    (scan,) = mf.read(save_all(datasets, tmp_path))
    assert scan.coordinates["label"].tolist() == ["control", "label"] * 2
    assert_array_equal(scan.data, SERIES)


def test_dimension_indices_outrank_the_order_of_frames_and_their_clocks(tmp_path):
    cells = np.random.default_rng(2).permutation(list(np.ndindex(4, 3))).tolist()
    frames = np.array([SERIES[at, z] for at, z in cells])
    dataset = pydicom.dcmread(write_enhanced(tmp_path / "a", frames, [z for _, z in cells]))
    for groups, (at, z) in zip(dataset.PerFrameFunctionalGroupsSequence, cells, strict=True):
        content = groups.FrameContentSequence[0]
        content.DimensionIndexValues = [1, z + 1, at + 1]
        content.FrameAcquisitionDateTime = f"2020010112000{(at + z) % 4}"
    (scan,) = mf.read(save(dataset, tmp_path / "b"))
    assert_array_equal(scan.data, SERIES - 1024)
    assert scan.coordinates["dimension_index"].ravel().tolist() == [1, 2, 3, 4]


def test_a_fall_back_to_instance_numbers_warns(tmp_path):
    write_series(tmp_path, SERIES.reshape(12, 6, 7), "MR", ImagePositionPatient=lambda n: [0, 0, n % 3])
    with pytest.warns(mf.DicomWarning, match="nothing but their instance numbers"):
        assert_array_equal(mf.read(tmp_path)[0].data, SERIES)


@pytest.mark.parametrize("stagger", [0, 2])
@pytest.mark.parametrize("apart", [400, 200])  # The second overlaps the first by a third.
def test_stations_side_by_side_are_separate_scans(tmp_path, apart, stagger):
    def position(number):
        station, z = divmod(number, 3)
        return [0, 4 * z + stagger * station, -apart * station]

    place = {"ImageOrientationPatient": CORONAL, "ImagePositionPatient": position, "PixelSpacing": [50, 50]}
    write_series(tmp_path, SERIES[:2].reshape(6, 6, 7), "MR", **place)
    scans = mf.read(tmp_path)
    assert [scan.spacing for scan in scans] == [(4, 50, 50)] * 2
    assert_array_equal([scan.data for scan in scans], SERIES[:2])


@pytest.mark.parametrize(
    ("terms", "name"),
    [
        (["FF", "FF"], "fat fraction"),
        (["M", "T2_STAR"], "T2* map"),
        (["T1 MAP"], "T1 map"),
        (["ADC"], "ADC map"),
    ],
)
def test_a_map_is_no_repeat_of_its_magnitude(tmp_path, terms, name):
    kinds = ["T2_STAR", "M"], terms
    files = shuffled(tmp_path, SERIES[:2], lambda at: {"ImageType": ["DERIVED", "PRIMARY", *kinds[at]]})
    assert mf.read(files)[0].coordinates["component"].tolist() == ["magnitude", name]


@pytest.mark.parametrize("thickness", [0.005, None])
def test_slices_microns_apart_are_slices(tmp_path, thickness):
    write_series(tmp_path, SERIES[0], gap=0.005, SliceThickness=thickness, PixelSpacing=[0.005, 0.005])
    (scan,) = mf.read(tmp_path)
    assert scan.axis_labels == ("z", "y", "x")
    assert_allclose(scan.spacing, 0.005)


@pytest.mark.parametrize(
    ("timing", "times"),
    [({"FrameTime": 40}, [0, 0.04, 0.08]), ({"FrameTimeVector": [0, 20, 70]}, [0, 0.02, 0.09])],
)
def test_a_cine_has_the_times_of_its_frames(tmp_path, timing, times):
    (scan,) = mf.read(save(make_image(SERIES[0], "US", AcquisitionTime="1000", **timing), tmp_path / "a"))
    assert_allclose(scan.coordinates["time"], times)


def test_the_frame_reference_time_stands_in_for_a_clock(tmp_path):
    (scan,) = mf.read(shuffled(tmp_path, SERIES[:3], lambda at: {"FrameReferenceTime": 5000 * at}))
    assert scan.coordinates["time"].tolist() == [0, 5, 10]
