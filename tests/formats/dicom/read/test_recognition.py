"""Which files are found, skipped or refused."""

import shutil

import numpy as np
import pytest
from PIL import Image
from pydicom import uid
from pydicom.fileset import FileSet

from napari_medfilters import DicomError, DicomWarning, read, read_dicom
from napari_medfilters.formats.file_discovery import holds_scans
from tests.formats.dicom.builders import make_image, ramp, save, write_image, write_series


def write_report(path):
    return write_image(path, ramp(2, 2), "SR", SOPClassUID=uid.BasicTextSRStorage, PixelData=None)


def test_other_formats_are_declined(tmp_path):
    (tmp_path / "empty").mkdir()
    (tmp_path / "pictures").mkdir()
    for name in ("photo.jpg", "photo.tif", "pictures/1.png", "pictures/2.png"):
        Image.fromarray(ramp(32, 32, dtype=np.uint8)).save(tmp_path / name)
    (tmp_path / "zeros").write_bytes(bytes(4096))
    for name in ("photo.jpg", "photo.tif", "empty", "pictures", "zeros", "missing", "null\0"):
        assert not holds_scans(tmp_path / name)
        with pytest.raises(DicomError, match=name):
            read_dicom(tmp_path / name)


def test_read_dicom_skips_other_formats_even_if_damaged(tmp_path):
    write_series(tmp_path, ramp(3, 4, 5))
    np.save(tmp_path / "mask.npy", ramp(3, 4, 5))
    (tmp_path / "converted.nii").write_bytes(b"damaged")
    for given in tmp_path, sorted(tmp_path.iterdir()):
        assert [scan.name for scan in read_dicom(given)] == ["CT 2"]


def test_read_dicom_opens_a_zip_in_a_folder(tmp_path):
    write_series(tmp_path / "series", ramp(3, 4, 5))
    shutil.make_archive(tmp_path / "downloads/series", "zip", tmp_path / "series")
    (scan,) = read_dicom(tmp_path / "downloads")
    np.testing.assert_array_equal(scan.data, ramp(3, 4, 5))


def test_a_damaged_zip_is_a_dicom_error_to_read_dicom(tmp_path):
    (tmp_path / "study.zip").write_bytes(b"damaged")
    for given in tmp_path, tmp_path / "study.zip":
        with pytest.raises(DicomError, match=r"study\.zip: it is not a zip"):
            read_dicom(given)


def test_warnings_point_at_the_caller(tmp_path):
    write_series(tmp_path, ramp(3, 4, 5), PixelSpacing=None)
    for reader in read_dicom, read:
        with pytest.warns(DicomWarning, match="no pixel spacing") as caught:
            reader(tmp_path)
        assert caught[0].filename == __file__


@pytest.mark.parametrize(("implicit", "little"), [(True, True), (False, True), (False, False)])
def test_bare_data_set_without_preamble_or_extension(tmp_path, implicit, little):
    dataset = make_image(ramp(4, 5).astype("<i2" if little else ">i2"))
    del dataset.file_meta
    dataset.save_as(tmp_path / "1234", implicit_vr=implicit, little_endian=little)
    assert holds_scans(tmp_path / "1234")
    np.testing.assert_array_equal(read_dicom(tmp_path)[0].data, ramp(4, 5))


def test_nested_study_skips_strays_and_unfinished_writes(tmp_path):
    write_series(tmp_path / "a/b/c", ramp(3, 4, 5))
    write_series(tmp_path / "hidden/.medfilters-1.partial/series", ramp(9, 4, 5))
    write_report(tmp_path / "a/report.dcm")
    (tmp_path / "a/readme.txt").write_text("Not for diagnosis")
    assert holds_scans(tmp_path)
    assert not holds_scans(tmp_path / "hidden")
    assert [scan.data.shape for scan in read_dicom(tmp_path)] == [(3, 4, 5)]


def test_link_loop_ends(tmp_path):
    write_series(tmp_path, ramp(2, 4, 5))
    try:
        (tmp_path / "loop").symlink_to(tmp_path)
    except OSError:
        pytest.skip("this system makes no symbolic links")
    assert read_dicom(tmp_path)[0].data.shape == (2, 4, 5)


def test_files_give_only_their_own_pixels(tmp_path):
    volume = ramp(4, 4, 5)
    files = write_series(tmp_path, volume)
    np.testing.assert_array_equal(read_dicom(str(files[2]))[0].data, volume[2])
    (scan,) = read_dicom([files[1], files[0], files[1]])
    np.testing.assert_array_equal(scan.data, volume[:2])
    assert scan.files == tuple(files[:2])


def test_copies_count_once_but_a_repeated_uid_hides_nothing(tmp_path):
    write_series(tmp_path / "first", ramp(3, 4, 5))
    shutil.copytree(tmp_path / "first", tmp_path / "backup")
    assert read_dicom(tmp_path)[0].data.shape == (3, 4, 5)
    files = write_series(tmp_path / "other", ramp(2, 40, 50), SOPInstanceUID="2.25.9", gap=0)
    with pytest.warns(DicomWarning, match="instance numbers"):
        assert read_dicom(files)[0].data.shape == (2, 40, 50)


def test_dicomdir_gives_what_it_lists_in_any_case(tmp_path):
    file_set = FileSet()
    for file in write_series(tmp_path / "source", ramp(3, 4, 5)):
        file_set.add(file)
    file_set.write(tmp_path / "cd")
    file_set._stage["t"].cleanup()
    save(make_image(ramp(8, 8)), tmp_path / "cd/unlisted.dcm")
    slices = sorted((tmp_path / "cd").rglob("IM*"))
    slices[0].rename(slices[0].with_name(slices[0].name.lower()))
    assert holds_scans(tmp_path / "cd/DICOMDIR")
    (scan,) = read_dicom(tmp_path / "cd/DICOMDIR")
    np.testing.assert_array_equal(scan.data, ramp(3, 4, 5))
    slices[2].unlink()
    with pytest.warns(DicomWarning, match=f"{slices[2].name}: the DICOMDIR lists it"):
        read_dicom(tmp_path / "cd/DICOMDIR")


def test_report_is_refused_as_what_it_is(tmp_path):
    with pytest.raises(DicomError, match=r"report\.dcm: it is not an image \(Basic Text SR"):
        read_dicom(write_report(tmp_path / "report.dcm"))


@pytest.mark.parametrize(
    ("given", "error"), [([], DicomError), ("", DicomError), (None, TypeError), ([3], TypeError)]
)
def test_bad_paths(given, error):
    with pytest.raises(error, match="path_or_paths"):
        read_dicom(given)


def test_equal_scans_keep_the_order_that_scripts_rely_on(tmp_path):
    for number, place in enumerate([".", "b", "b/c", "a"], 1):
        write_series(tmp_path / "study" / place, ramp(2, 4, 5), SeriesNumber=number)
    for source in tmp_path / "study", shutil.make_archive(tmp_path / "study", "zip", tmp_path / "study"):
        for reader in read_dicom, read:
            assert [scan.name for scan in reader(source)] == ["CT 1", "CT 2", "CT 3", "CT 4"]
