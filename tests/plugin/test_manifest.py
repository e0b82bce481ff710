from pathlib import Path

import pytest
from npe2 import PluginManifest

from napari_medfilters.core.catalog import FILTERS, NOISES, STEPS

MANIFEST = PluginManifest.from_file(Path(__file__).parents[2] / "napari.yaml")
WIDGETS = {widget.command: widget.display_name for widget in MANIFEST.contributions.widgets}


def test_manifest_and_code_agree():
    MANIFEST.validate_imports()
    menu = [item.command for item in MANIFEST.contributions.menus["napari/layers/filter"]]
    assert [(command, WIDGETS[command]) for command in menu[: len(FILTERS)]] == [
        (f"napari-medfilters.{name}", declaration.title) for name, declaration in FILTERS.items()
    ]
    assert set(STEPS) - set(FILTERS) - set(NOISES) == {"fuzzy_noise_mask"}
    assert set(WIDGETS) <= {item.command for items in MANIFEST.contributions.menus.values() for item in items}


@pytest.mark.parametrize("theme", ["dark", "light"])
def test_no_widget_needs_a_wide_dock(viewer, dock, qtbot, theme):
    viewer.theme = theme
    viewer.open_sample("napari-medfilters", "ct")[0].name = "A very long name " * 20
    for title in WIDGETS.values():
        widget = dock(title)
        if hasattr(getattr(widget, "_form", None), "_fold"):
            widget._form._fold.native.click()
        qtbot.wait(10)
        assert widget.native.minimumSizeHint().width() <= 440, title
        viewer.window.remove_dock_widget(widget.native)
