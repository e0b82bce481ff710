"""A folder of all kinds of image: what is filtered, what is copied, and what the reports give away."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pydicom import uid

import napari_medfilters as mf
from napari_medfilters.cli import main
from tests.batch.batches import run, summary
from tests.formats.dicom.builders import write_image, write_series
from tests.kinds import CT, LABELS, MR, PHASE, SERIES, nifti, picture

pytestmark = pytest.mark.usefixtures("folder")

SLICE = MR[0].astype("u2")
CAPTURE = {"SOPClassUID": uid.SecondaryCaptureImageStorage}


def use(*names):
    mf.Recipe({"filter": name} for name in names).save("recipe.json")


def rows(folder, out="out"):
    return {row["source"]: row for row in summary(folder, out)}


def pictured():
    page = Path("out/overview.html").read_text("utf-8")
    names = [re.search("<h3>(.*?)</h3>", each)[1] for each in page.split("<article")[1:] if "<img" in each]
    assert len(list(Path("out/.medfilters").glob("*.jpg"))) == len(names)
    return sorted(names)


def test_the_mr_recipe_does_to_each_scan_what_suits_it(folder):
    nifti("in/t1.nii", MR), nifti("in/a.nii", CT), nifti("in/b.nii", MR, Modality="PT")
    nifti("in/atlas.nii.gz", LABELS), nifti("in/zstat1.nii.gz", MR), nifti("in/x_ph.nii", PHASE)
    write_image("in/adc.dcm", SLICE, "MR", ImageType=["DERIVED", "PRIMARY", "DIFFUSION", "ADC"])
    write_image("in/summary.dcm", SLICE, **CAPTURE)
    use("denoise", "remove_ringing", "correct_bias")
    assert run("in") == 0
    found = rows(folder)
    assert_array_equal(
        mf.read("out/t1.nii")[0].data, mf.Recipe.load("recipe.json")(mf.read("in/t1.nii")[0]).data
    )
    for name, kind in ("a.nii", "ct"), ("b.nii", "emission"), ("x_ph.nii", "phase"):
        assert_array_equal(mf.read(f"out/{name}")[0].data, mf.denoise(mf.read(f"in/{name}")[0]).data)
        assert found[name]["kind"] == kind
        assert "without Remove ringing and Correct shading: it is a" in found[name]["message"]
    copies = {"atlas.nii.gz": "labels", "zstat1.nii.gz": "map", "adc.dcm": "map", "summary.dcm": "screenshot"}
    for name, kind in copies.items():
        assert Path("out", name).read_bytes() == Path("in", name).read_bytes()
        assert (found[name]["kind"], found[name]["message"][:24]) == (kind, "copied unchanged: it is ")
    assert "Copied (4)" in Path("out/overview.html").read_text("utf-8")


@pytest.mark.parametrize("again", [["in/zstat1.nii"], ["in", "--kind", "mr"]])
def test_a_map_is_filtered_once_it_is_named_or_overruled(folder, again):
    nifti("in/zstat1.nii", MR)
    assert run("in") == 0
    assert_array_equal(mf.read("out/zstat1.nii")[0].data, MR)
    for status in "done", "skipped":
        assert run(*again) == 0
        assert summary(folder)[0]["status"] == status
        assert_array_equal(mf.read("out/zstat1.nii")[0].data, mf.median_filter(MR))
    assert run("in") == 0
    assert run("in", "--kind", "ct") == 1


def test_phase_and_maps_beside_a_magnitude_are_left_alone(folder):
    data = np.stack([MR, PHASE, MR + 1])
    nifti("in/a.nii", data, ComplexImageComponent=["MAGNITUDE", "PHASE", "FIELD MAP"])
    use("remove_ringing", "gaussian_filter")
    assert run("in") == 0
    assert_array_equal(mf.read("out/a.nii")[0].data, [mf.gaussian_filter(mf.remove_ringing(MR)), *data[1:]])
    assert "phase" in summary(folder)[0]["message"]


@pytest.mark.parametrize("layout", ["diffusion", "multi-echo", "fMRI"])
def test_denoise_takes_a_series_together_unless_it_is_of_time(folder, layout):
    nifti(
        "in/a.nii", SERIES, **({"EchoTime": [0.01, 0.02, 0.03, 0.04, 0.05]} if layout == "multi-echo" else {})
    )
    if layout == "diffusion":
        Path("in/a.bval").write_text("0 1000 1000 1000 1000")
    assert main(["denoise", "in", "-o", "out"]) == 0
    function = mf.denoise if layout == "fMRI" else mf.denoise_series
    assert_array_equal(mf.read("out/a.nii")[0].data, function(SERIES, axes=(1, 2, 3)))


def test_only_scans_without_text_are_pictured(folder):
    write_image("in/ct.dcm", SLICE, SeriesInstanceUID="2.25.1")
    write_image("in/burned.dcm", SLICE, SeriesInstanceUID="2.25.2", BurnedInAnnotation="YES")
    write_image("in/derived.dcm", SLICE, SeriesInstanceUID="2.25.3", ImageType=["DERIVED", "SECONDARY"])
    write_image("in/us.dcm", SLICE, "US", SeriesInstanceUID="2.25.4")
    write_image("in/capture.dcm", SLICE, "CR", SeriesInstanceUID="2.25.5", **CAPTURE)
    picture("in/ct.png", SLICE), nifti("in/sub-1_T1w.nii", MR)
    for flags, count in ([], 2), (["--all-pictures"], 7), ([], 2):
        assert run("in", *flags) == 0
        assert len(pictured()) == count
    assert pictured() == ["ct.dcm", "sub-1_T1w.nii"]
    assert run("in/us.dcm", "--kind", "ct", out="other") == 0
    assert not list(Path("other/.medfilters").glob("*.jpg"))


def test_a_converted_result_is_not_pictured(folder):
    write_image("in/ct.dcm", CT[0], BurnedInAnnotation="YES")
    assert run("in", "--format", "nrrd", out="first") == run("first") == 0
    assert pictured() == []


def test_a_folder_of_0_3_0_loses_its_unsafe_pictures_and_names_its_wrong_results(folder):
    write_image("in/ct.dcm", SLICE, SeriesInstanceUID="2.25.1")
    write_image("in/us.dcm", SLICE, "US", SeriesInstanceUID="2.25.4")
    nifti("in/zstat1.nii", MR)
    assert run("in/ct.dcm", "in/us.dcm", "in/zstat1.nii", "--all-pictures") == 0
    for file in Path("out/.medfilters").glob("*.json"):
        claim = json.loads(file.read_text())
        for key in "kind", "is_chosen", "is_safe_to_show":
            del claim["receipt"][key]
        claim["version"] = claim["receipt"]["version"] = "0.3.0"
        file.write_text(json.dumps(claim))
    assert run("in") == 0
    assert pictured() == ["ct.dcm"]
    assert {(row["status"], row["version"]) for row in summary(folder)} == {("skipped", "0.3.0")}
    assert (
        "an earlier release has filtered it, though it is a quantitative map"
        in rows(folder)["zstat1.nii"]["message"]
    )


def test_the_reports_hold_no_path_above_the_input(folder):
    study = folder / "Doe_Jane"
    files = write_series(study / "ct", CT)
    files[-1].write_bytes(files[-1].read_bytes()[:-99])
    nifti(study / "t1.nii", MR)
    (study / "bad.nii").write_text("damaged")
    (study / "t1.json").write_text("damaged")
    for _ in range(2):
        assert run(study) == 1
        for file in "overview.html", "summary.csv", "methods.txt", *Path("out/.medfilters").glob("*.json"):
            text = Path("out", file if isinstance(file, str) else file.relative_to("out")).read_text("utf-8")
            assert "Doe_Jane" not in text
            assert folder.name not in text
    assert sorted(rows(folder)) == ["bad.nii", f"ct/{files[0].name}", f"ct/{files[-1].name}", "t1.nii"]
