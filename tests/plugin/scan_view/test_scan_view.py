import pytest
from qtpy.QtCore import Qt

import napari_medfilters as mf
from napari_medfilters.plugin.viewer.napari_internals import canvas_widget
from tests.formats.dicom.builders import write_series
from tests.formats.volumes import save_nifti, values
from tests.plugin.screen import OURS, drag

VOLUME = values(5, 20, 30)


def test_a_window_is_shared_by_results_in_the_same_units(viewer, dock, tmp_path):
    write_series(tmp_path, VOLUME)
    (other,), (ct,) = viewer.open(tmp_path, **OURS), viewer.open(tmp_path, **OURS)
    median, equalised = mf.filter_layer(ct, "median_filter"), mf.filter_layer(ct, "equalize_histogram")
    untouched, widget = (other.contrast_limits, equalised.contrast_limits), dock("Scan view")
    widget.image.value = median
    widget.preset.value = "Lung"
    assert ct.contrast_limits == median.contrast_limits == [-1350, 150]
    widget.level.value, widget.window.value = 50, 100
    assert (ct.contrast_limits, widget.preset.value) == ([0, 100], "Custom")

    drag(canvas_widget(viewer), (0.5, 0.5), (0.7, 0.6), Qt.MouseButton.RightButton)
    assert (widget.level.value > 50, widget.window.value > 100) == (True, True)
    assert ct.contrast_limits == median.contrast_limits
    assert sum(ct.contrast_limits) / 2 == pytest.approx(widget.level.value, abs=0.1)
    assert (other.contrast_limits, equalised.contrast_limits) == untouched
    widget.image.value = equalised
    assert "Lung" not in widget.preset.choices


def test_the_header_is_searched_and_follows_the_slice(viewer, dock, qtbot, tmp_path):
    write_series(tmp_path / "ct", VOLUME)
    viewer.open(tmp_path / "ct", **OURS)
    header = dock("Scan view").header

    def found():
        return [header.view.topLevelItem(row).text(1) for row in range(header.view.topLevelItemCount())]

    header.search.value = "InstanceNumber"
    qtbot.waitUntil(lambda: found() == ["3"])
    viewer.dims.set_current_step(0, 4)
    qtbot.waitUntil(lambda: found() == ["5"])
    header.search.value = "0018,0060"
    assert found() == ["120.0"]
    viewer.open(save_nifti(tmp_path / "a.nii", VOLUME, descrip="TE=30"), **OURS)
    header.search.value = "descrip"
    qtbot.waitUntil(lambda: found() == ["TE=30"])
    viewer.layers.clear()
    qtbot.waitUntil(lambda: found() == [])
