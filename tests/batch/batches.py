"""What the tests of batches share."""

import csv
from pathlib import Path

import napari_medfilters as mf
from napari_medfilters.cli import main
from tests.formats.dicom.builders import write_series
from tests.scans import random_image

STACK = random_image((6, 30, 40), "u2", levels=4000)
MEDIAN = mf.median_filter(STACK)
REPORTS = ("methods.txt", "overview.html", "recipe.json", "summary.csv")


def run(*inputs, out="out"):
    return main(["run", "recipe.json", *map(str, inputs), "-o", out])


def summary(folder, out="out"):
    with (folder / out / "summary.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def statuses(folder, out="out"):
    """By the outputs' names, or the inputs' where there is none."""
    return {
        Path(row["output"]).relative_to(out).as_posix() if row["output"] else row["input"]: row["status"]
        for row in summary(folder, out)
    }


def outputs(folder, out="out"):
    """The files in the output folder, without the ledger and the reports."""
    files = (file.relative_to(folder / out) for file in (folder / out).rglob("*") if file.is_file())
    return sorted(file.as_posix() for file in files if file.parts[0] not in (".medfilters", *REPORTS))


def write_patient(folder, number, **attributes):
    """A series named "2 Chest", whose voxels are `STACK` plus the patient's number."""
    patient = {
        "PatientID": f"ID77{number}",
        "PatientName": f"Secret^No{number}",
        "SeriesDescription": "Chest",
    }
    return write_series(folder, STACK + number, **patient | attributes)
