import shutil

import pydicom
import pytest
import tifffile
from npe2 import PluginManager
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import napari_medfilters as mf
from napari_medfilters.plugin.files.napari_io import get_reader, read_layers, write_like
from napari_medfilters.plugin.launch import make_viewer
from napari_medfilters.plugin.layers.snapshot import LayerSnapshot
from tests.formats.dicom.builders import ramp, write_series
from tests.formats.volumes import assert_same_in_space, in_itk, in_nibabel, oblique, save_nifti

OURS = {"plugin": "napari-medfilters"}
VOLUME = ramp(5, 20, 30)


def test_a_series_is_read_filtered_and_saved(viewer, tmp_path):
    write_series(tmp_path / "in", VOLUME)
    (layer,) = viewer.open(tmp_path / "in", **OURS)
    assert (layer.scale.tolist(), layer.contrast_limits) == (
        [2.5, 0.5, 0.75],
        pytest.approx([-160, 240], abs=1),
    )
    assert "Phantom" not in layer.name + repr(layer.metadata)
    median = mf.filter_layer(mf.filter_layer(layer, "mean_filter"), "median_filter", size=5)
    files = median.save(str(tmp_path / "median.dcm"))
    (saved,) = mf.read_dicom(files)
    assert_array_equal(saved.data, median.data)
    assert saved.units == "HU"
    assert "Mean (size 3), then Median (size 5)" in pydicom.dcmread(files[0]).DerivationDescription
    equalised = mf.filter_layer(median, "equalize_histogram").save(str(tmp_path / "equalised.dcm"))
    assert mf.read_dicom(equalised)[0].units != "HU"
    with pytest.raises(FileExistsError):
        median.save(str(layer.metadata["medfilters"].scan.files[0]), **OURS)


def test_a_plain_layer_becomes_a_secondary_capture(viewer, tmp_path):
    (file,) = viewer.add_image(VOLUME[0], scale=(0.2, 0.4)).save(str(tmp_path / "plain.dcm"))
    assert pydicom.dcmread(file).SOPClassUID == pydicom.uid.SecondaryCaptureImageStorage
    assert_allclose(mf.read_dicom(file)[0].spacing, (0.2, 0.4))


def test_samples_and_polarity(viewer, messages):
    ct, mr, xray = (viewer.open_sample("napari-medfilters", key)[0] for key in ("ct", "mr", "xray"))
    assert (ct.data.min(), mr.data.shape, xray.data.shape) == (-1024, (1024, 1024), (1955, 1841))
    assert (ct.colormap.name, xray.colormap.name) == ("gray", "gray_r")


def test_warnings_are_notifications(viewer, tmp_path, messages):
    write_series(tmp_path, VOLUME)
    sorted(tmp_path.iterdir())[2].write_bytes(sorted(tmp_path.iterdir())[2].read_bytes()[:-99])
    viewer.open(tmp_path, **OURS)
    assert any("Skipped" in message for message in messages())


def test_other_things_are_declined(tmp_path):
    assert get_reader(str(tmp_path)) is None
    Image.new("L", (8, 8)).save(tmp_path / "a.jpg")
    Image.new("L", (8, 8)).save(tmp_path / "b.png")
    assert get_reader(str(tmp_path)) is get_reader(str(tmp_path / "a.jpg")) is None


@pytest.mark.parametrize(
    "name",
    [
        "a.DCM",
        "IM0001",
        "IM1",
        "DICOMDIR",
        "1.2.840.5",
        "a.nii.gz",
        "a.zip",
        "a.dcm.gz",
        "a.png",
        "scan01.tif",
    ],
)
def test_usual_names_reach_the_reader(name):
    PluginManager.instance().discover()
    readers = [reader.plugin_name for reader in PluginManager.instance().iter_compatible_readers([name])]
    assert ("napari-medfilters" in readers) == (name[-3:] not in ("png", "tif"))


def test_the_command_docks_auto_denoise(qtbot, tmp_path):
    write_series(tmp_path, VOLUME)
    for paths, shape in ([], (512, 512)), ([tmp_path], VOLUME.shape):
        viewer = make_viewer(paths)
        assert viewer.window.dock_widgets["Auto denoise (napari-medfilters)"].image.value.data.shape == shape
        viewer.close()


@pytest.mark.parametrize("name", ["b.nii.gz", "b.nrrd", "b.dcm"])
def test_a_nifti_is_read_filtered_and_saved_in_its_place(viewer, tmp_path, name):
    source = save_nifti(tmp_path / "t1.nii.gz", VOLUME, oblique(left_handed=True))
    (layer,) = viewer.open(source, **OURS)
    assert (layer.name, layer.scale.tolist()) == ("t1", [2.5, 0.75, 0.5])
    mf.filter_layer(layer, "median_filter").save(str(tmp_path / name))
    assert_same_in_space(in_itk(tmp_path / name), (mf.median_filter(VOLUME), in_nibabel(source)[1]))


def test_a_zip_opens_without_its_thumbnails_and_the_command_opens_pictures(viewer, tmp_path):
    write_series(tmp_path / "cd", VOLUME)
    Image.new("L", (8, 8)).save(tmp_path / "cd/logo.png")
    (layer,) = viewer.open(shutil.make_archive(tmp_path / "cd", "zip", tmp_path / "cd"), **OURS)
    assert_array_equal(layer.data, VOLUME)
    other = make_viewer([tmp_path / "cd/logo.png"])
    assert other.layers[0].data.shape == (8, 8)
    other.close()


def test_ct_windows_suit_a_nifti(viewer, dock, tmp_path):
    (layer,) = viewer.open(save_nifti(tmp_path / "ct.nii", VOLUME), **OURS)
    dock("CT windows").apply("Soft tissue")
    assert layer.contrast_limits == [-160, 240]


@pytest.mark.parametrize("name", ["a.hdr", "a.img", "a.mgz", "a.mha", "a.mhd", "a.nii (1).gz"])
def test_the_other_formats_are_saved_and_opened(viewer, tmp_path, name):
    (layer,) = viewer.open(save_nifti(tmp_path / "source.nii", VOLUME), **OURS)
    if name.endswith((".img", ".gz")):  # Only opened under such a name.
        mf.write(tmp_path / name, layer.data, layer.metadata["medfilters"].scan)
    else:
        layer.save(str(tmp_path / name), **OURS)
    (again,) = viewer.open(tmp_path / name, **OURS)
    assert_array_equal(again.data, VOLUME)
    assert_allclose(again.scale, layer.scale, rtol=1e-6)


def test_a_stack_of_unknown_depth_is_drawn_a_pixel_apart_but_not_saved_so(viewer, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", VOLUME, resolution=(20, 20), resolutionunit="CENTIMETER")
    ((data, settings, _),) = read_layers(str(tmp_path / "a.tif"))
    layer = mf.filter_layer(viewer.add_image(data, **settings), "median_filter")
    assert (layer.scale.tolist(), LayerSnapshot.of(layer).scan.spacing) == ([0.5] * 3, (0.5, 0.5))
    write_like(str(tmp_path / "b.tif"), *layer.as_layer_data_tuple()[:2], [])
    assert mf.read(tmp_path / "b.tif")[0].spacing == (0.5, 0.5)
