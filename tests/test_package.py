"""The package as a whole: its public surface, its layers, its examples and its distribution."""

import ast
import doctest
import inspect
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np
import pytest

import napari_medfilters as mf
from napari_medfilters.core.filter_catalog import STEPS
from tests.scans import real
from tools import reference

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "src/napari_medfilters"
MAY_IMPORT = {
    "core": {"core"},
    "formats": {"core", "formats"},
    "recipes": {"core", "formats", "recipes"},
    "plugin": {"core", "formats", "recipes", "plugin"},
}
TOOLKITS = {"napari", "magicgui", "qtpy", "superqt", "PySide6", "PyQt6"}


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
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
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
    return found


def test_imports_point_toward_the_core_and_form_no_circle():
    imports = imports_by_module()
    for module, imported in imports.items():
        layer = module.split(".")[0]
        if layer in MAY_IMPORT:
            assert {each.split(".")[0] for each in imported & imports.keys()} <= MAY_IMPORT[layer], module
            assert layer == "plugin" or not imported & TOOLKITS, module
    TopologicalSorter(imports).prepare()


def test_the_plugin_knows_no_filter_by_name():
    for file in (PACKAGE / "plugin").rglob("*.py"):
        nodes = ast.walk(ast.parse(file.read_text("utf-8")))
        assert not {node.value for node in nodes if isinstance(node, ast.Constant)} & STEPS.keys(), file


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("from napari_medfilters import median_filter, denoise, Recipe, read_dicom", TOOLKITS),
        ("import napari_medfilters.plugin.files.napari_io", {"numba"}),
    ],
)
def test_imports_stay_light(code, unwanted):
    modules = subprocess.check_output(
        [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], text=True
    )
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
    for page in ROOT / "README.md", *(ROOT / "docs").glob("*.md"):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page, target)


def test_a_built_wheel_runs_outside_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT],
        check=True,
        capture_output=True,
    )
    install = [
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--target",
        tmp_path / "site",
        *tmp_path.glob("*.whl"),
    ]
    subprocess.run([sys.executable, *install], check=True, capture_output=True)
    code = (
        "import sys; sys.path.insert(0, 'site'); import npe2, napari_medfilters as mf;"
        "manifest = npe2.PluginManifest.from_distribution('napari-medfilters'); manifest.validate_imports();"
        "print(mf.__file__, manifest._source_file, mf.median_filter([[1, 9, 1]]).max(), sep='\\n')"
    )
    module, manifest, result = subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path, text=True
    ).splitlines()
    assert all(
        (tmp_path / path).resolve().is_relative_to(tmp_path.resolve() / "site") for path in (module, manifest)
    )
    assert result == "1"
