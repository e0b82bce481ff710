import pytest
from qtpy.QtWidgets import QFileDialog

from napari_medfilters.plugin.parts.small_widgets import save_button


@pytest.mark.parametrize("accepted", [True, False])
def test_a_save_button_saves_only_if_a_path_is_chosen(qtbot, monkeypatch, tmp_path, accepted):
    def answer(dialog):
        dialog.selectFile(str(tmp_path / "scores"))
        return accepted

    monkeypatch.setattr(QFileDialog, "exec", answer)
    saved = []
    control = save_button("Save CSV…", "", "Save the table", "scores.csv", saved.append)
    control.native.click()
    assert saved == ([tmp_path / "scores.csv"] if accepted else [])
