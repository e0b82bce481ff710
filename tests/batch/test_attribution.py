"""Whose each output is."""

import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal
from PIL import Image

import napari_medfilters as mf
from tests.batch.batches import MEDIAN, REPORTS, STACK, run, statuses, summary, write_patient

pytestmark = pytest.mark.usefixtures("folder")

ANONYMISED = {
    "named": lambda number: {},
    "blank": lambda number: {"PatientID": "", "PatientName": "", "StudyInstanceUID": f"2.25.5{number}"},
    "all alike": lambda number: {
        "PatientID": "0",
        "PatientName": "Anonymous",
        "StudyInstanceUID": f"2.25.5{number}",
    },
    "one series UID": lambda number: {"SeriesInstanceUID": "2.25.7"},
}


def assert_mirrored(folder, numbers):
    assert statuses(folder) == {f"p0{number}/ct/CT_2_Chest": "done" for number in numbers}
    for number in numbers:
        assert_array_equal(mf.read(f"out/p0{number}/ct")[0].data, MEDIAN + number)


@pytest.mark.parametrize("kind", ANONYMISED)
def test_a_cohort_s_outputs_mirror_its_folders(folder, kind):
    for number in range(1, 5):
        write_patient(f"in/p0{number}/ct", number, **ANONYMISED[kind](number))
    assert run("in") == 0
    assert_mirrored(folder, range(1, 5))
    assert [Path(row["source"]) for row in summary(folder)] == [Path(f"p0{n}/ct/IM0000.dcm") for n in "1234"]


@pytest.mark.parametrize("given", ["zip", "files", "absolute", "dots"])
def test_however_the_cohort_is_named(folder, given):
    files = [file for number in (1, 2) for file in write_patient(f"in/p0{number}/ct", number)]
    shutil.make_archive("cohort", "zip", "in")
    inputs = {"zip": ["cohort.zip"], "files": files, "absolute": [folder / "in"], "dots": ["in/p01/.."]}
    assert run(*inputs[given]) == 0
    assert_mirrored(folder, (1, 2))


def test_one_patient_s_names_stay_flat_and_the_summary_names_a_file(folder):
    write_patient("in/a", 1)
    write_patient("in/b", 1, SeriesNumber=3, StudyInstanceUID="2.25.9")
    assert run("in") == 0
    assert {Path(row["output"]).name: Path(row["source"]) for row in summary(folder)} == {
        "CT_2_Chest": Path("a/IM0000.dcm"),
        "CT_3_Chest": Path("b/IM0000.dcm"),
    }


def test_studies_that_name_no_patient_stay_flat_while_their_names_differ(folder):
    for number in 2, 3:
        write_patient(f"in/{number}", 1, SeriesNumber=number, **ANONYMISED["blank"](number))
    assert run("in") == 0
    assert statuses(folder) == {"CT_2_Chest": "done", "CT_3_Chest": "done"}


def test_patients_in_one_folder_are_numbered_in_the_order_of_their_files(folder, capsys):
    for number, prefix in enumerate("ABC"):
        write_patient("in", number, prefix=prefix)
    assert run("in") == 0
    assert "several patients" in capsys.readouterr().out
    assert [(Path(row["source"]).name[0], Path(row["output"]).name) for row in summary(folder)] == [
        ("A", "CT_2_Chest"),
        ("B", "CT_2_Chest-2"),
        ("C", "CT_2_Chest-3"),
    ]


def test_no_patient_detail_reaches_a_name_a_report_or_the_console(folder, capsys):
    for number in 1, 2:
        write_patient(f"in/{number}", number, SeriesDescription="Chest of Secret")
    assert run("in") == 0
    files = [*(folder / "out" / name for name in REPORTS), *folder.glob("out/.medfilters/*.json")]
    texts = [
        *capsys.readouterr(),
        *map(str, Path("out").rglob("*")),
        *(file.read_text("utf-8") for file in files),
    ]
    assert not any("Secret" in text or "ID771" in text for text in texts)


@pytest.mark.parametrize("name", ["bad: scan.zip", "a: b/c: d.zip", "bad: scan.nii", "bad: scan.dcm"])
@pytest.mark.parametrize("is_named", [False, True])
def test_a_damaged_file_with_a_colon_is_listed_by_its_name(folder, name, is_named):
    (file := Path("in", name)).parent.mkdir(exist_ok=True)
    file.write_text("damaged")
    assert run(file if is_named else "in") == 1
    (row,) = summary(folder)
    expected = name if not is_named else "the input" if file.suffix == ".zip" else file.name
    assert row["source"] == row["input"] == expected
    assert row["message"].startswith("it is not a")


def test_a_converted_file_does_not_take_the_name_of_another_input(folder):
    mf.write("in/a.png", STACK[0])
    Image.fromarray(STACK[1].astype("u1")).save("in/a.jpg")
    assert run("in") == 0
    pairs = {(Path(row["source"]).name, Path(row["output"]).name) for row in summary(folder)}
    assert pairs == {("a.png", "a.png"), ("a.jpg", "a-2.png")}
    assert_array_equal(mf.read("out/a.png")[0].data, MEDIAN[0])
