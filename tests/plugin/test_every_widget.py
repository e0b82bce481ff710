"""A quick check of an installation, for any Qt binding and any supported versions of the dependencies.

It must need no more than pytest, pytest-qt, pydicom-data and the runtime dependencies.
"""

from npe2 import PluginManifest
from numpy.testing import assert_array_equal

import napari_medfilters as mf

PLUGIN = "napari-medfilters"


def test_every_widget_opens_on_a_scan(viewer, dock, qtbot, messages):
    viewer.open_sample(PLUGIN, "ct")
    titles = [
        widget.display_name for widget in PluginManifest.from_distribution(PLUGIN).contributions.widgets
    ]
    assert "Auto denoise" in titles
    for title in titles:
        widget = dock(title)
        qtbot.waitUntil(widget.native.isVisible, timeout=30_000)
        assert not widget.native.grab().isNull(), title  # Grabbing runs its paint events.
    assert messages() == []


def test_a_filter_is_applied_through_its_widget(viewer, dock, apply, messages):
    (scan,) = viewer.open_sample(PLUGIN, "ct")
    result = apply(dock("Mean"), size=5)
    assert messages() == []
    assert result.name == "Mean (size 5) of Abdomen CT"
    assert_array_equal(result.data, mf.mean_filter(scan.data, size=5))
