"""The figures, the overview, and the record of how a folder was made."""

import base64
import io
import re
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image

import napari_medfilters as mf
from napari_medfilters.batch import jobs
from napari_medfilters.batch.ledger.receipts import QualityFigures, Receipt
from napari_medfilters.batch.review.overview import distributions, findings, overview, peer_groups
from napari_medfilters.batch.review.reports import methods_text
from napari_medfilters.cli import main
from napari_medfilters.core.filter_catalog import STEPS
from tests.batch.batches import STACK, run, summary
from tests.formats.dicom.builders import write_series
from tests.formats.volumes import save_nifti
from tests.noises import blobs, body, brain, white

pytestmark = pytest.mark.usefixtures("folder")


class Page(HTMLParser):
    def __init__(self, path="out/overview.html"):
        super().__init__()
        self.elements, self.source = [], Path(path).read_text("utf-8")
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def values(self, attribute):
        return [attributes[attribute] for _, attributes in self.elements if attribute in attributes]

    @property
    def scans(self):
        return re.findall(r"<article.*?<h3>(.*?)</h3>", self.source, re.DOTALL)

    def panels(self, number=0):
        content = base64.b64decode(self.values("src")[number].partition(",")[2])
        return np.hsplit(np.array(Image.open(io.BytesIO(content)), float), 3)


def use(name, **options):
    mf.Recipe([{"filter": name, **options}]).save("recipe.json")


def figures(folder, out="out"):
    (row,) = summary(folder, out)
    return [float(row[name]) for name in ("noise_before", "noise_after", "mean_shift", "residual_edges")]


def test_the_figures_of_a_known_filter(folder):
    write_series(folder / "in", np.rint(body() + 20 * white((2, 256, 256))).astype(np.int16))
    use("mean_filter")
    assert run("in") == 0
    before, after, shift, _ = figures(folder)
    assert (before, after, shift) == (
        pytest.approx(20, rel=0.1),
        pytest.approx(20 / 3, rel=0.25),  # Small squares miss some of the coarse noise that is left.
        pytest.approx(0, abs=0.1),
    )
    assert (summary(folder)[0]["units"], summary(folder)[0]["unsure"]) == ("HU", "")


def test_a_shift_has_the_sign_of_the_change(folder):
    np.save("in/a.npy", np.where(white((128, 128)) > 1.5, 1100, 100).astype(np.float32))
    use("median_filter", size=5)
    assert run("in") == 0
    shift = np.load("out/a.npy").mean() - np.load("in/a.npy").mean()
    assert float(summary(folder)[0]["mean_shift"]) == pytest.approx(shift, rel=1e-3)
    assert shift < -50


def test_blurring_leaves_anatomy_in_the_residual_and_denoising_does_not(folder):
    np.save("in/a.npy", brain() + 20 * white((256, 256)))
    use("gaussian_filter", sigma=2)
    assert run("in") == main(["denoise", "in", "-o", "denoised"]) == 0
    assert figures(folder, "denoised")[3] < 1.3 < figures(folder)[3]
    assert [
        "The removed part follows" in Page(f"{out}/overview.html").source for out in ("out", "denoised")
    ] == [True, False]


@pytest.mark.parametrize("conversion", ["nifti", "nrrd", "tiff", "dicom"])
@pytest.mark.parametrize("step", [2, -2])
def test_a_large_input_gets_the_figures_of_a_small_one(folder, monkeypatch, conversion, step):
    volume = np.rint(body(64) + np.arange(10, 70, 10)[:, None, None] * white((6, 64, 64))).astype(np.int16)
    save_nifti(folder / "in/a.nii", volume, np.diag([1, 1, step, 1]))
    assert run("in", out="small") == 0
    monkeypatch.setattr(jobs, "LARGE_BYTES", 1000)
    assert run("in", "--format", conversion) == 0
    assert figures(folder) == figures(folder, "small")


def test_an_unsure_estimate_is_in_the_summary_at_any_strength(folder):
    edges = np.kron(1000 * white((12, 12)), np.ones((2, 2))).cumsum(axis=0)
    np.save("in/a.npy", (edges + 5 * white(edges.shape)).astype(np.float32))
    assert main(["denoise", "in", "-o", "out", "--strength", "0.7"]) == 0
    assert summary(folder)[0]["unsure"] == "True"


@pytest.mark.parametrize("command", [["denoise"], ["run", "recipe.json"]])
def test_an_unsure_estimate_is_in_the_summary(folder, command):
    edges = np.kron(1000 * white((12, 12)), np.ones((2, 2))).cumsum(axis=0)  # No patch of it is plain.
    scans = [(edges + 5 * white(edges.shape)).astype(np.float32), body() + 20 * white((256, 256))]
    assert [mf.estimate_noise(scan).unsure for scan in scans] == [True, False]
    np.save("in/a.npy", scans[0]), np.save("in/b.npy", scans[1])
    use("nl_means")
    for _ in "done", "skipped":
        assert main([*command, "in", "-o", "out"]) == 0
        assert [(row["unsure"], "unsure" in row["message"]) for row in summary(folder)] == [
            ("True", True),
            ("False", False),
        ]
    assert summary(folder)[0]["message"].endswith("uniform tissue and give it as sigma in a recipe")
    assert Page().source.count("The noise estimate is unsure") == 1


def test_other_units_leave_only_the_noise_before(folder):
    np.save("in/a.npy", body() + 20 * white((256, 256)))
    use("stretch_contrast")
    assert run("in") == 0
    (row,) = summary(folder)
    assert [bool(row[name]) for name in ("noise_before", "noise_after", "mean_shift")] == [True, False, False]


@pytest.mark.parametrize(
    "values",
    [
        np.zeros((8, 8)),
        np.full((40, 40), np.nan),
        STACK[0, :1],
        STACK[:, :2, :2],
        np.where(STACK > 9, STACK, np.inf),
    ],
    ids=["constant", "NaN", "one row", "tiny", "infinite"],
)
def test_odd_images_are_measured_without_complaint(folder, values):
    np.save("in/a.npy", values.astype(np.float32))
    assert run("in", "--all-pictures") == 0
    assert "could not be measured" not in summary(folder)[0]["message"]
    assert len(Page().panels()) == 3


def test_the_overview_has_outliers_first_and_needs_nothing_else(folder):
    for number, sigma in enumerate([20, 21, 19, 60, 20, 22]):
        mf.write(f"in/p{number}/t1.npy", body(128) + sigma * white((128, 128), number))
    Path("in/bad.png").write_text("not an image")
    assert run("in", "--all-pictures") == 1
    page = Page()
    assert page.scans == [f"p{number}/t1.npy" for number in (3, 0, 1, 2, 4, 5)]
    assert page.source.count("Noise before is unusually high") == 1
    assert "bad.png" in page.source
    assert [tag for tag, _ in page.elements].count("circle") == 6 * 5
    assert {link[1:] for link in page.values("href")} <= set(page.values("id"))
    assert [source[:23] for source in page.values("src")] == ["data:image/jpeg;base64,"] * 6
    before, after, removed = (panel[85:105, 110:140].std() for panel in page.panels())
    assert after < 0.7 * before < removed


def test_the_overview_covers_the_folder_and_not_only_the_last_run(folder):
    np.save("in/a.npy", STACK), np.save("in/b.npy", STACK)
    assert run("in/b.npy") == run("in/a.npy") == 0
    assert (sorted(Page().scans), len(summary(folder))) == (["a.npy", "b.npy"], 1)


def test_the_overview_reads_each_picture_only_when_its_turn_comes():
    receipts = dict.fromkeys("ab", Receipt("1", is_safe_to_show=True))
    Path("a").write_bytes(b"first")
    parts = overview(receipts, [], Path, "")
    assert any(base64.b64encode(b"first").decode() in part for part in parts)
    Path("b").write_bytes(b"second")
    assert base64.b64encode(b"second").decode() in "".join(parts)


def test_peers_are_scans_of_one_protocol_and_trifles_are_no_outliers():
    t1 = QualityFigures("MR", "T1w", noise_before=10.0)
    scans = {f"a{n}": t1 for n in range(9)} | {"a9": replace(t1, noise_before=10.5)}
    scans |= {f"b{n}": replace(t1, protocol="bold", noise_before=90.0 if n else 9.0) for n in range(4)}
    scans |= {"c": replace(t1, protocol="FLAIR"), "d": replace(t1, protocol="T2w", noise_before=500.0)}
    groups = peer_groups(scans)
    assert {title: len(peers) for title, peers in groups.items()} == {"MR T1w": 10, "MR bold": 4, "MR": 2}
    found = {
        name: findings(name, peers[name], distributions(peers)) for peers in groups.values() for name in peers
    }
    assert {name: [*each] for name, each in found.items() if each} == {
        "b0": ["Noise before is unusually low"]
    }


@pytest.mark.parametrize(
    "affine", [np.eye(4), np.diag([-1, -1, 1, 1]), np.eye(4)[[1, 0, 2, 3]]], ids=["RAS", "LPS", "ARS"]
)
def test_a_picture_is_in_radiological_convention(folder, affine):
    indices = np.indices((1, 48, 48))[::-1].reshape(3, -1) - [[24], [24], [0]]
    right, anterior, _ = (affine[:3, :3] @ indices).reshape(3, 1, 48, 48)
    save_nifti(folder / "in/a.nii", (2 * (anterior > 0) + (right > 0) + 1).astype(np.int16), affine)
    assert run("in", "--kind", "mr") == 0
    corners = Page().panels()[0][20::150, 20::150].ravel().tolist()
    assert corners == sorted(set(corners), reverse=True)


def test_pictures_are_warned_of_and_can_be_turned_off_and_on(folder, capsys):
    np.save("in/a.npy", STACK)
    for flag in "--all-pictures", "--no-pictures", "--all-pictures":
        assert run("in", flag) == 0
        page, stored = Page(), list(folder.glob("out/.medfilters/*.jpg"))
        shown = [
            "burned" in capsys.readouterr().err,
            "may show burned" in page.source,
            len(page.values("src")),
            len(stored),
        ]
        assert shown == [flag == "--all-pictures"] * 4
        assert "Noise before" in page.source


def test_names_stay_text_in_the_overview(folder):
    attack = "<b id='x'>&amp;"
    np.save(f"in/{attack}.npy", STACK)
    Path(f"in/{attack}.png").write_text("not an image")
    for number in range(4):
        write_series(folder / f"in/{number}", STACK[:2], SeriesDescription=attack, RescaleType="<b>")
    assert run("in") == 1
    assert "b" not in [tag for tag, _ in Page().elements]
    assert "&lt;b id=&#39;x&#39;&gt;&amp;amp;.npy" in Page().scans


def test_the_users_own_files_keep_the_reports_names(folder):
    save_nifti(folder / "in/recipe.nii", STACK).with_suffix(".json").write_text("{}")
    Path("out").mkdir()
    for name in "overview.html", "methods.txt":
        Path("out", name).write_text("mine")
    assert run("in") == run("in") == 0
    assert Path("out/overview.html").read_text() == Path("out/methods.txt").read_text() == "mine"
    assert sorted(file.name for file in Path("out").glob("*-*")) == [
        "methods-2.txt",
        "overview-2.html",
        "recipe-2.json",
    ]


@pytest.mark.parametrize("conversion", ["nifti", "nrrd", "tiff", "dicom"])
@pytest.mark.parametrize("large_bytes", [1000, 10**9])
def test_every_output_carries_a_record_that_replays(folder, monkeypatch, conversion, large_bytes):
    monkeypatch.setattr(jobs, "LARGE_BYTES", large_bytes)
    write_series(folder / "in", np.rint(blobs(4, size=48) + 15 * white((4, 48, 48))).astype(np.int16), gap=1)
    assert main(["denoise", "in", "-o", "out", "--strength", "0.7", "--format", conversion]) == 0
    (source,), (result,) = mf.read("in"), mf.read("out")
    assert (result.recipe.steps[0]["strength"], result.recipe.steps[0]["axes"]) == (0.7, (-3, -2, -1))
    assert_array_equal(result.recipe(source).data, result.data)


@pytest.mark.parametrize("is_edited", [False, True])
def test_the_folder_s_recipe_is_replaced_with_its_outputs_unless_it_was_edited(folder, is_edited):
    np.save("in/a.npy", STACK)
    assert run("in") == 0
    file = Path("out/recipe.json")
    file.write_bytes(file.read_bytes().replace(b'"size": 3', b'"size": 7' if is_edited else b'"size": 3'))
    Path("out/a.npy").unlink()
    use("median_filter", size=5)
    assert run("in") == 0
    sizes = {each.name: mf.Recipe.load(each).steps[0]["size"] for each in Path("out").glob("*.json")}
    assert sizes == ({"recipe.json": 7, "recipe-2.json": 5} if is_edited else {"recipe.json": 5})


def test_impulses_count_as_noise(folder):
    inside = np.hypot(*np.mgrid[-80:80, -80:80]) < 80
    padded = np.where(inside, body(160) + 20 * white((160, 160)), -3024)
    np.save("in/a.npy", mf.add_salt_and_pepper(padded, 0.1, rng=0))
    assert run("in") == 0
    before, after, *_ = figures(folder)
    assert before > 100 > 20 > after


def test_the_folder_gets_each_form_of_the_recipe_and_a_methods_paragraph(folder):
    noisy = blobs(4, size=48) + 15 * white((4, 48, 48))
    for name, distance in ("a", 1), ("b", 1), ("c", 5):
        save_nifti(folder / f"in/{name}.nii", noisy, np.diag([1, 1, distance, 1]))
    mf.write("in/d_mask.nii", noisy > noisy.mean())
    assert main(["denoise", "in", "-o", "out", "--strength", "0.7"]) == 0
    assert [row["recipe"] for row in summary(folder)] == ["recipe.json", "recipe.json", "recipe-2.json", ""]
    for row in summary(folder)[:3]:
        replayed = mf.Recipe.load(f"out/{row['recipe']}")(mf.read(Path("in", row["source"]))[0])
        assert_array_equal(replayed.data, mf.read(row["output"])[0].data)
    methods = Path("out/methods.txt").read_text("utf-8")
    for words in (
        f"napari-medfilters {mf.__version__}.",
        "To 2 scans we applied Auto denoise in 3-D (strength = 0.7, keep faint = true",
        "To one scan we applied Auto denoise slice by slice",
        "We left one image unchanged",
        "Lebrun, Buades and Morel 2013 (NL-Bayes)",
        "\nLebrun, Buades and Morel 2013, doi:10.5201/ipol.2013.16\n",
    ):
        assert words in methods


@pytest.mark.parametrize(
    "name",
    [
        name
        for name, each in STEPS.items()
        if "References" in each.function.__doc__ and name in mf.__all__ and "mask" not in name
    ],
)
def test_the_methods_cite_all_that_a_filter_s_docstring_does(name):
    section = STEPS[name].function.__doc__.partition("References")[2].partition("\n\n")[0]
    references = methods_text(["1"], [(mf.Recipe([{"filter": name}]), 1)], 0).partition("References")[2]
    years = re.compile(r"[^\W\d]\.? \d{4},")
    assert sorted(years.findall(references)) == sorted(years.findall(section)) != []
