"""The package as a whole: its public surface, its layers, its examples and its distribution."""

import ast
import doctest
import inspect
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.metadata import distributions
from pathlib import Path

import numpy as np
import pytest
import yaml

import napari_medfilters as mf
from napari_medfilters.core.filter_catalog import STEPS
from tests.scans import real
from tools import reference

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "src/napari_medfilters"
# Each folder's parts in order. A part imports only from earlier ones, and those that share a place not from
# each other.
LAYERS = {
    "": ["_version", "core", "scan", "formats", "pipeline", "batch", "plugin", "cli", "__main__"],
    "core": ["engine", "noise", "filters", "measure", "filter_catalog"],
    "formats": [
        *(
            "file_formats",
            "storage",
            "arrays",
            "metadata",
            "dicom nifti nrrd mgh metaimage tiff png jpeg_bmp npy",
        ),
        *("library_images", "file_discovery header_listing writing", "reading"),
    ],
    "formats.dicom": ["errors grouping vendors", "headers", "read", "write"],
    "pipeline": ["steps", "fitting recording", "processing", "recipe filters", "precompiler"],
    "plugin": [
        *("layers", "parts console", "viewer", "files figure", "dock launch"),
        *("filtering compare check recipe scan_view", "sweep"),
    ],
}
TOOLKITS = {"napari", "magicgui", "qtpy", "superqt", "PySide6", "PyQt6"}


def python(*arguments, folder=ROOT):
    """Run Python with these arguments, and return what it prints."""
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def public_surface():
    def signature(function):
        parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
        return str(inspect.Signature(parameters))

    for name in mf.__all__:
        thing = getattr(mf, name)
        if not inspect.isclass(thing):
            yield name + signature(thing)
            continue
        yield name
        for member, value in (inspect.get_annotations(thing) | vars(thing)).items():
            if not member.startswith("_"):
                is_method = inspect.isfunction(value) or isinstance(value, classmethod)
                yield f"{name}.{member}" + (signature(getattr(thing, member)) if is_method else "")


def test_the_public_surface_changes_only_on_purpose():
    """Released programs must keep working: add to that file, but take nothing away."""
    assert sorted(public_surface()) == (ROOT / "tests/public_api.txt").read_text().splitlines()


def imports_by_module():
    """Ours in full, also those inside functions; and of the others, their packages."""
    files = {
        ".".join(file.relative_to(PACKAGE).with_suffix("").parts): file for file in PACKAGE.rglob("*.py")
    }
    found = {module: set() for module in files}
    for module, file in files.items():
        tree = ast.parse(file.read_text("utf-8"))
        tree.body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING")]
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = ".".join(filter(None, [*module.split(".")[: -node.level], node.module]))
                for name in node.names:
                    candidates = f"{base}.{name.name}", base, f"{base}.__init__"
                    found[module].add(
                        next(each.lstrip(".") for each in candidates if each.lstrip(".") in files)
                    )
            elif isinstance(node, ast.Import | ast.ImportFrom):
                name = node.module if isinstance(node, ast.ImportFrom) else node.names[0].name
                found[module].add(name.split(".")[0])
    found["scan.model"].remove("pipeline.recipe")  # `Scan.recipe` gives a recipe, which is called on a scan.
    return found


@pytest.mark.parametrize("folder", LAYERS)
def test_imports_point_one_way(folder):
    imports, prefix = imports_by_module(), f"{folder}." if folder else ""
    place = {part: number for number, parts in enumerate(LAYERS[folder]) for part in parts.split()}
    part_of = {each: each.removeprefix(prefix).split(".")[0] for each in imports if each.startswith(prefix)}
    for module, part in part_of.items():
        others = {part_of[each] for each in imports[module] & part_of.keys()} - {part}
        assert part == "__init__" or all(place[other] < place[part] for other in others), module


def test_imports_form_no_circle_and_only_the_plugin_knows_a_toolkit():
    imports = imports_by_module()
    TopologicalSorter(imports).prepare()
    assert {module.split(".")[0] for module, imported in imports.items() if imported & TOOLKITS} == {"plugin"}


def test_a_type_checker_sees_arrays_come_back(tmp_path):
    calls = "mf.denoise(np.ones((9, 9)))", "mf.median_filter([[1]])", "mf.read('a')[0].data"
    lines = [
        "import numpy as np",
        "import napari_medfilters as mf",
        *(f"reveal_type({each})" for each in (*calls, "mf.__version__")),
    ]
    (tmp_path / "user.py").write_text("\n".join(lines))
    found = python("-m", "mypy", "--follow-imports=silent", "--cache-dir", tmp_path, tmp_path / "user.py")
    assert found.count('Revealed type is "numpy.ndarray') == len(calls)
    assert re.search(r'Revealed type is "(builtins\.)?str"', found)


def test_the_plugin_knows_no_filter_by_name():
    for file in (PACKAGE / "plugin").rglob("*.py"):
        nodes = ast.walk(ast.parse(file.read_text("utf-8")))
        assert not {node.value for node in nodes if isinstance(node, ast.Constant)} & STEPS.keys(), file


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("from napari_medfilters import median_filter, denoise, Recipe, read_dicom", TOOLKITS),
        ("import napari_medfilters.plugin.files.napari_io", {"numba"}),
        ("import napari_medfilters.formats.header_listing", {"nibabel", "nrrd"}),
        ("from napari_medfilters import __version__", {"numba", "numpy"}),
    ],
)
def test_imports_stay_light(code, unwanted):
    modules = python("-c", f"{code}; import sys; print(*sys.modules)")
    assert not unwanted & set(modules.split())


@pytest.mark.parametrize("name", [name for name in mf.__all__ if ">>>" in getattr(mf, name).__doc__])
def test_docstring_examples(name):
    names = {"mf": mf, "np": np, "image": real("ct")}
    example = doctest.DocTestParser().get_doctest(getattr(mf, name).__doc__, names, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_api_reference_is_current():
    """If this fails, run: python run.py reference"""
    text = reference.PAGE.read_text("utf-8")
    assert text == reference.page()
    assert set(re.findall(r"^### (\w+)$", text, re.MULTILINE)) == set(mf.__all__)


def test_links_in_the_docs_lead_somewhere():
    for page in *ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md"):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page, target)


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A folder whose `site` holds the installed wheel, built by way of the source distribution."""
    folder = tmp_path_factory.mktemp("wheel")
    python("-m", "build", "--no-isolation", "--outdir", folder, ROOT)
    python(
        "-m", "pip", "install", "--no-deps", "--no-index", "--target", folder / "site", *folder.glob("*.whl")
    )
    return folder


def test_the_version_is_the_same_everywhere(installed):
    (wheel,) = distributions(path=[str(installed / "site")])
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    newest = re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.MULTILINE)[1]
    assert wheel.version == citation["version"] == newest == mf.__version__


def test_a_built_wheel_runs_outside_the_checkout(installed):
    code = (
        "import sys; sys.path.insert(0, 'site'); import npe2, napari_medfilters as mf;"
        "manifest = npe2.PluginManifest.from_distribution('napari-medfilters'); manifest.validate_imports();"
        "print(mf.__file__, manifest._source_file, mf.median_filter([[1, 9, 1]]).max(), sep='\\n')"
    )
    module, manifest, result = python("-c", code, folder=installed).splitlines()
    for path in module, manifest:
        assert (installed / path).resolve().is_relative_to(installed.resolve() / "site")
    assert result == "1"
