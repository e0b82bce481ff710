"""Layers that hold only part of a scan, or what napari made of it."""

import numpy as np
import pydicom
import pytest
from napari.layers import _layer_actions as actions
from numpy.testing import assert_allclose, assert_array_equal

import napari_medfilters as mf
from tests.formats.dicom.builders import SAGITTAL, make_image, write_series
from tests.formats.dicom.makers import PHILIPS_PET, add_private, save_all, siemens_mosaic
from tests.formats.volumes import assert_same_in_space, in_ours, save_nifti, values

OURS = {"plugin": "napari-medfilters"}
VOLUME = values(5, 20, 30)


def projected(viewer, source, mode="max"):
    viewer.open(source, **OURS)
    actions._project(viewer.layers, mode=mode)
    return viewer.layers[-1]


@pytest.mark.parametrize(("mode", "units"), [("max", "HU"), ("mean", "HU"), ("sum", ""), ("std", "")])
def test_a_projection_joins_its_study(viewer, tmp_path, validator_errors, mode, units):
    place = {"ImageOrientationPatient": SAGITTAL, "ImagePositionPatient": lambda z: [-z, 0, 0]}
    write_series(tmp_path / "in", VOLUME, **place)
    (file,) = projected(viewer, tmp_path / "in", mode).save(str(tmp_path / "a.dcm"))
    (scan,), saved = mf.read(file), pydicom.dcmread(file)
    assert_allclose(scan.data, getattr(np, mode)(VOLUME, axis=0), atol=0.01)
    assert (scan.spacing, scan.units, scan.affine) == ((0.5, 0.75), units, None)
    assert (saved.PatientID, saved.StudyInstanceUID, saved.PatientOrientation) == (
        "PH0001",
        "2.25.1",
        ["P", "F"],
    )
    assert saved.SeriesDescription == f"{mode} projection"
    assert not validator_errors(file)


@pytest.mark.parametrize("name", ["a.dcm", "a.nii", "a.nrrd"])
def test_a_mean_over_time_stays_in_its_place(viewer, tmp_path, name):
    save_all([siemens_mosaic(VOLUME + number, number) for number in (0, 2)], tmp_path / "in")
    layer = projected(viewer, tmp_path / "in", "mean")
    layer.save(str(tmp_path / name))
    assert_same_in_space(in_ours(tmp_path / name), (VOLUME + 1, in_ours(tmp_path / "in")[1]))


def test_a_filtered_projection_of_a_nifti(viewer, tmp_path):
    layer = mf.filter_layer(projected(viewer, save_nifti(tmp_path / "a.nii", VOLUME)), "median_filter")
    (scan,) = mf.read(layer.save(str(tmp_path / "b.nii")))
    assert_array_equal(scan.data, mf.median_filter(VOLUME.max(axis=0)))
    assert scan.spacing == (0.75, 0.5)


def test_split_and_cropped_layers_claim_no_position(viewer, tmp_path):
    write_series(tmp_path / "in", VOLUME)
    (layer,) = viewer.open(tmp_path / "in", **OURS)
    layer.data = VOLUME[1:4, 2:, 3:]
    (cropped,) = mf.read(layer.save(str(tmp_path / "a.dcm")))
    assert (cropped.spacing, cropped.affine, cropped.units) == ((2.5, 0.5, 0.75), None, "HU")
    actions._split_stack(viewer.layers)
    (plane,) = mf.read(viewer.layers[1].save(str(tmp_path / "b.dcm")))
    assert_array_equal(plane.data, cropped.data[1])
    assert plane.spacing == (0.5, 0.75)


def test_magnitude_and_phase_each_get_a_layer_and_a_window(viewer, tmp_path):
    datasets = [
        make_image(
            VOLUME[z], "MR", ImageType=["ORIGINAL", "PRIMARY", kind], ImagePositionPatient=[0, 0, z], **scale
        )
        for kind, scale in [("P", {"RescaleSlope": 0.05, "RescaleIntercept": -3}), ("M", {})]
        for z in range(5)
    ]
    phase, magnitude = viewer.open(save_all(datasets, tmp_path / "in")[0].parent, **OURS)
    assert (phase.name, magnitude.name) == ("Phase of MR 2", "Magnitude of MR 2")
    assert [*phase.contrast_limits, *magnitude.contrast_limits] == pytest.approx([-2.95, 2.95, 1, 119])
    assert (phase.visible, magnitude.visible) == (True, True)
    with pytest.raises(ValueError, match="it is a phase image"):
        mf.filter_layer(phase, "median_filter")
    (saved,) = mf.read(mf.filter_layer(phase, "median_filter", kind="mr").save(str(tmp_path / "a.dcm")))
    assert saved.coordinates["component"] == "phase"
    assert_allclose(saved.data, mf.median_filter(phase.data), atol=1e-4)


def test_three_magnitudes_and_one_phase_are_two_layers(viewer, tmp_path):
    datasets = [
        make_image(VOLUME[z] + echo, "MR", ImageType=["ORIGINAL", "PRIMARY", kind], EchoTime=echo, **place)
        for kind, echo in [("M", 5), ("M", 10), ("M", 20), ("P", 20)]
        for z, place in enumerate({"ImagePositionPatient": [0, 0, z]} for z in range(5))
    ]
    phase, magnitude = viewer.open(save_all(datasets, tmp_path / "in")[0].parent, **OURS)
    assert (phase.name, magnitude.axis_labels[0]) == ("Phase of MR 2", "echo")
    assert_array_equal(magnitude.data, [VOLUME + echo for echo in (5, 10, 20)])
    assert_array_equal(mf.read(phase.save(str(tmp_path / "a.dcm")))[0].data, VOLUME + 20)


@pytest.mark.parametrize("mode", ["max", "mean", "sum"])
def test_a_projection_of_a_pet_gives_suv_unless_it_is_a_sum(viewer, tmp_path, mode):
    datasets = [
        make_image(
            VOLUME[z], "PT", ImagePositionPatient=[0, 0, z], RescaleSlope=1.37, DecayCorrection="START"
        )
        for z in range(5)
    ]
    save_all([add_private(each, PHILIPS_PET, 0x00, "DS", "0.003") for each in datasets], tmp_path / "in")
    saved = pydicom.dcmread(projected(viewer, tmp_path / "in", mode).save(str(tmp_path / "a.dcm"))[0])
    if mode == "sum":
        assert not {"Units", 0x70531000} & {key for each in saved for key in (each.keyword, each.tag)}
    else:
        suv = saved.pixel_array * float(saved[0x70531000].value)
        assert_allclose(suv, getattr(np, mode)(VOLUME, axis=0) * 0.003, atol=1e-5)
        assert (saved.Units, saved.DecayCorrection) == ("BQML", "START")
