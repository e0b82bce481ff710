"""From any format to any other, each thing that a scan knows arrives, or the writer names it in a warning.

Which of the two is read from the table in docs/files.md.
"""

import re
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import napari_medfilters as mf
from napari_medfilters.formats.dicom import with_parameters
from napari_medfilters.formats.file_formats import FORMATS, format_of
from tests.formats.dicom.builders import SAGITTAL, make_image, write_image, write_series
from tests.formats.dicom.makers import PHILIPS_MR, add_private, diffusion_slices, save_all
from tests.formats.volumes import oblique, values

SERIES = values(3, 2, 6, 7)
BVECS = [[0, 0, 0], [0.6, 0.8, 0], [0, -0.6, 0.8]]
SUFFIXES = {
    "DICOM": "",
    "NIfTI": ".nii.gz",
    "Pair": ".hdr",
    "NRRD": ".nrrd",
    "MGH": ".mgz",
    "MetaImage": ".mha",
    "TIFF": ".tif",
    "PNG": ".png",
    ".npy": ".npy",
}


def kept_by_docs():
    """For each row of the table, the formats that it says keep that."""
    page = (Path(__file__).parents[2] / "docs/files.md").read_text("utf-8")
    table = re.search(r"^\| Kept in \|.*?\n\n", page, re.MULTILINE | re.DOTALL)[0].strip().splitlines()
    heading, _rule, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in table)
    kept = {}
    for name, *cells in rows:
        kept[name] = {title for title, cell in zip(heading[1:], cells, strict=True) if cell != "-"}
        if "NIfTI" in kept[name]:
            kept[name].add("Pair")
    return kept


KEPT = kept_by_docs()


def volumes(folder, modality="MR", private=lambda dataset: dataset, **varying):
    datasets = [
        make_image(
            SERIES[t, z],
            modality,
            ImagePositionPatient=[0, 0, 5 * z],
            **{name: each[t] for name, each in varying.items()},
        )
        for t, z in np.ndindex(SERIES.shape[:2])
    ]
    return save_all(map(private, datasets), folder)


def displacements(folder):
    folder.mkdir()
    image = nib.Nifti1Image(SERIES[:, None].T.astype("f4"), oblique())
    image.header.set_intent("vector")
    image.to_filename(folder / "a.nii")
    return folder


def philips(dataset):
    dataset.Manufacturer = "Philips"
    dataset.RescaleSlope = 2
    dataset.RescaleIntercept = 0
    return add_private(dataset, PHILIPS_MR, 0x0E, "FL", 0.25)


def plane(folder, modality, **attributes):
    return write_image(folder / "a.dcm", SERIES[0, 0], modality, **attributes)


def coordinate(name):
    return lambda scan: scan.coordinates.get(name)


def kinds(*letters):
    return [["ORIGINAL", "PRIMARY", letter] for letter in letters]


# For each row of the table: a source that knows it, how to get it from a scan, and its name in a warning.
FACTS = {
    "Place in the patient": (
        lambda folder: write_series(
            folder,
            SERIES[0],
            ImageOrientationPatient=SAGITTAL,
            ImagePositionPatient=lambda z: [7 - 2 * z, 8, 9],
        ),
        lambda scan: scan.affine,
        "place in the patient",
    ),
    "Pixel size": (
        lambda folder: plane(folder, "CT"),
        lambda scan: scan.spacing[-2:] if scan.details.spacing_known else None,
        "pixel size",
    ),
    "Slice spacing": (
        lambda folder: write_series(folder, SERIES[0]),
        lambda scan: scan.spacing[0] if scan.details.spacing_known else None,
        "slice spacing",
    ),
    "Units": (lambda folder: plane(folder, "CT"), lambda scan: scan.units or None, "units"),
    "Philips's scale factors": (
        lambda folder: volumes(folder, private=philips, TemporalPositionIdentifier=[1, 2, 3]),
        lambda scan: with_parameters(scan).details.parameters.get("PhilipsScaleSlope"),
        "scale factors",
    ),
    "Time step": (
        lambda folder: volumes(folder, RepetitionTime=[2500] * 3, TemporalPositionIdentifier=[1, 2, 3]),
        lambda scan: scan.details.time_step,
        "time step",
    ),
    "Uneven frame times": (
        lambda folder: volumes(folder, "PT", AcquisitionTime=["120000", "120010", "120100"]),
        coordinate("time"),
        "frame times",
    ),
    "b-values and directions": (
        lambda folder: save_all(diffusion_slices(SERIES, "", [1.3, 1000, 2000], BVECS), folder),
        lambda scan: None if scan.bvals is None else np.c_[scan.bvals, scan.bvecs],
        "b-values.*diffusion directions",
    ),
    "A vector's components": (
        displacements,
        lambda scan: scan.axis_labels[0] if scan.details.is_vector else None,
        "vector components",
    ),
    "Phase": (
        lambda folder: plane(folder, "MR", ImageType=kinds("P")[0]),
        lambda scan: "phase" if "phase" in scan.coordinates.get("component", np.array("")).ravel() else None,
        "phase",
    ),
    "Each volume's component": (
        lambda folder: volumes(folder, ImageType=kinds("M", "R", "I")),
        lambda scan: scan.coordinates["component"] if scan.axis_labels[0] == "component" else None,
        "component labels",
    ),
    "Each volume's echo time": (
        lambda folder: volumes(folder, EchoTime=[4.5, 9, 20]),
        coordinate("echo_time"),
        "echo times",
    ),
    "Polarity": (
        lambda folder: plane(folder, "CR", PhotometricInterpretation="MONOCHROME1"),
        lambda scan: scan.inverted or None,
        "polarity",
    ),
}


def converted(scan, path):
    """The scan as it is read back, and the writer's warnings. None if the format refuses it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            mf.write(path, scan.data, scan)
        except ValueError:
            assert path.suffix == ".png"  # It holds one plane, with low values black.
            return None, ""
        said = " ".join(str(each.message) for each in caught)
        return mf.read(path)[0], said


def test_the_table_is_complete():
    assert KEPT.keys() == FACTS.keys()
    assert {format_of(Path(f"a{suffix}")) for suffix in SUFFIXES.values()} == {
        None,
        *(kind for kind in FORMATS if kind.suffixes),
    }


@pytest.mark.parametrize("fact", FACTS)
def test_every_pair_of_formats(tmp_path, fact):
    make, value_of, words = FACTS[fact]
    (origin,) = mf.read(make(tmp_path / "in"))
    expected = np.asarray(value_of(origin))
    sources = {"DICOM" if format_of(origin.files[0]) is None else "NIfTI": origin}
    for title in KEPT[fact] - {"DICOM", *sources}:
        sources[title] = converted(origin, tmp_path / f"source-{len(sources)}{SUFFIXES[title]}")[0]
    for number, (source, target) in enumerate((a, b) for a in sources for b in SUFFIXES):
        result, said = converted(sources[source], tmp_path / f"{number}{SUFFIXES[target]}")
        if result is None:
            continue
        arrives = target in KEPT[fact] or (source == target == "DICOM")
        if target == "MGH" and fact in ("Pixel size", "Slice spacing"):
            arrives = sources[source].affine is not None
        assert_array_equal(np.ravel(result.data), np.ravel(origin.data))
        assert bool(re.search(f"its .*{words}.* lost in", said)) != arrives, (source, target, said)
        if arrives and expected.dtype.kind == "f":
            assert_allclose(value_of(result), expected, rtol=1e-3, atol=1e-5, err_msg=f"{source} to {target}")
        elif arrives:
            assert_array_equal(value_of(result), expected, err_msg=f"{source} to {target}")


@pytest.mark.parametrize("source", ["a.jpg", "a.bmp"])
@pytest.mark.parametrize("target", SUFFIXES)
def test_the_pixel_size_of_formats_that_are_only_read(tmp_path, source, target):
    Image.fromarray(SERIES[0, 0].astype("u1")).save(tmp_path / source, dpi=(254, 127))
    result, said = converted(mf.read(tmp_path / source)[0], tmp_path / f"b{SUFFIXES[target]}")
    if target in ("MGH", ".npy"):  # MGH has a size only together with a place.
        assert "its pixel size is lost" in said
    else:
        assert (result.spacing[-2:], said) == (pytest.approx((0.2, 0.1)), "")


@pytest.mark.parametrize("target", SUFFIXES)
def test_an_unknown_pixel_size_stays_unknown_or_is_warned_of(tmp_path, target):
    Image.fromarray(SERIES[0, 0].astype("u1")).save(tmp_path / "a.png")
    result, said = converted(mf.read(tmp_path / "a.png")[0], tmp_path / f"b{SUFFIXES[target]}")
    is_invented = target in ("NIfTI", "Pair", "NRRD", "MetaImage")
    assert (result.details.spacing_known, "pixel size is unknown" in said) == (is_invented, is_invented)
