import re
from pathlib import Path

import napari_medfilters as mf
from tests.formats.dicom.builders import write_series
from tests.scans import real


def test_every_example_runs(viewer, tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/scripting.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    write_series(tmp_path / "study", [real("ct")[150:278, 150:278]] * 6)
    names = {"viewer": viewer}
    for example in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(example, names)
    assert mf.read_dicom("denoised")[0].data.shape == (6, 128, 128)
    assert len(viewer.layers) == 3
