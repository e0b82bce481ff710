import pytest

import napari_medfilters as mf


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with an empty `in` and a median's `recipe.json`."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    mf.Recipe([{"filter": "median_filter"}]).save("recipe.json")
    return tmp_path
