"""How the `medfilters` command reads its arguments. What batches do is tested in batch/."""

import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import napari_medfilters as mf
from napari_medfilters.cli import main


def status_of(line):
    try:
        return main(line.split())
    except SystemExit as stop:
        return stop.code


@pytest.fixture
def launcher(monkeypatch):
    """Stands in for the viewer, and records the paths of each launch."""
    opened = []
    module = SimpleNamespace(launch=opened.append, opened=opened)
    monkeypatch.setitem(sys.modules, "napari_medfilters.plugin.launch", module)
    return module


@pytest.mark.parametrize(
    "line", ["", "a.dcm", "a b.zip", "view", "view a", "./run", "a denoise", "-- run -x"]
)
def test_paths_open_in_the_viewer(line, launcher):
    assert status_of(line) == 0
    assert launcher.opened == [[Path(word) for word in line.split() if word != "--"]]


@pytest.mark.parametrize(("error", "status"), [(OSError(), 2), (ValueError(), 2), (KeyboardInterrupt(), 130)])
def test_an_error_becomes_a_message_and_a_status(error, status, launcher, capsys):
    def fail(paths):
        raise error

    launcher.launch = fail
    assert status_of("a.dcm") == status
    assert capsys.readouterr().err.startswith("medfilters: ")


@pytest.mark.parametrize("line", ["--version", "a.dcm --version"])
def test_version(line, capsys):
    assert status_of(line) == 0
    assert capsys.readouterr().out == f"{mf.__version__}\n"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--help", ["[PATH ...]", "--version", "Run Auto denoise", "Apply a recipe"]),
        ("-h", ["[PATH ...]", "COMMAND"]),
        ("a.dcm --help", ["[PATH ...]"]),
        ("denoise --help", ["usage: medfilters denoise", "--strength", "--smooth", "--2d", "--3d", "--out"]),
        ("run -h", ["usage: medfilters run", "RECIPE INPUT", "--format", "--scheduler"]),
    ],
)
def test_help_is_shown_without_importing_numba_or_qt(line, words):
    command = [sys.executable, "-X", "importtime", "-m", "napari_medfilters", *line.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120)
    assert [word for word in words if word not in " ".join(done.stdout.split())] == []
    imported = set(done.stderr.split())
    assert "argparse" in imported
    assert not imported & {"numba", "napari", "qtpy"}


@pytest.mark.parametrize(
    "line",
    [
        "--unknown",
        "denoise",
        "denoise a",
        "denoise a -o out --2d --3d",
        "denoise a -o out --format jpeg",
        "run recipe.json -o out",
        "run recipe.json a -o out --smooth",
    ],
)
def test_wrong_usage_starts_nothing(line, launcher, capsys):
    assert (status_of(line), launcher.opened) == (2, [])
    assert capsys.readouterr().err.startswith("usage: medfilters")


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("run recipe.json a.npy -o out", 0),
        ("run recipe.json --out out a.npy", 0),
        ("run -o out -- recipe.json a.npy", 0),
        ("run recipe.json a.npy missing.npy -o out", 1),
        ("run missing.json a.npy -o out", 2),
    ],
)
def test_a_batch_takes_its_options_anywhere_and_returns_its_status(line, status, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", np.eye(8, dtype="u2"))
    mf.Recipe([{"filter": "median_filter"}]).save("recipe.json")
    assert status_of(line) == status
    assert Path("out/a.npy").exists() == (status != 2)
