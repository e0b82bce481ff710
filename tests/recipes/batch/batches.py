"""What the tests of batches share."""

import csv

import napari_medfilters as mf
from napari_medfilters.cli import main
from tests.scans import random_image

STACK = random_image((6, 30, 40), "u2", levels=4000)
MEDIAN = mf.median_filter(STACK)


def run(*inputs, out="out"):
    return main(["run", "recipe.json", *map(str, inputs), "-o", out])


def summary(folder):
    with (folder / "out/summary.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))
