from pathlib import Path

from npe2 import PluginManifest

from napari_medfilters.core.filter_catalog import FILTERS, NOISES, STEPS

MANIFEST = PluginManifest.from_file(Path(__file__).parents[2] / "napari.yaml")
WIDGETS = {widget.command: widget.display_name for widget in MANIFEST.contributions.widgets}


def test_manifest_and_code_agree():
    MANIFEST.validate_imports()
    menu = [item.command for item in MANIFEST.contributions.menus["napari/layers/filter"]]
    assert [(command, WIDGETS[command]) for command in menu[: len(FILTERS)]] == [
        (f"napari-medfilters.{name}", declaration.title) for name, declaration in FILTERS.items()
    ]
    assert set(STEPS) - set(FILTERS) - set(NOISES) == {"fuzzy_noise_mask", "series_noise_map", "bias_field"}
    assert set(WIDGETS) <= {item.command for items in MANIFEST.contributions.menus.values() for item in items}
