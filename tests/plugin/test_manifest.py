from pathlib import Path

from npe2 import PluginManifest
from qtpy.QtWidgets import QMenu

from napari_medfilters.core.engine.declare import DECLARED
from napari_medfilters.core.filter_catalog import FILTERS, STEPS
from napari_medfilters.plugin.viewer.napari_internals import plugin_menu

MANIFEST = PluginManifest.from_file(Path(__file__).parents[2] / "napari.yaml")
WIDGETS = {widget.command: widget.display_name for widget in MANIFEST.contributions.widgets}


def commands_in(menu):
    for item in MANIFEST.contributions.menus[menu]:
        yield from commands_in(item.submenu) if hasattr(item, "submenu") else [item.command]


def test_manifest_and_code_agree():
    MANIFEST.validate_imports()
    listed = {command: WIDGETS[command] for command in commands_in("napari/layers/filter")}
    assert listed.items() >= {f"napari-medfilters.{n}": each.title for n, each in FILTERS.items()}.items()
    detectors = {each.detector.__name__ for each in FILTERS.values() if each.detector}
    maps = {each.companion_map.name for each in FILTERS.values() if each.companion_map}
    assert set(DECLARED) - set(STEPS) == detectors | maps | {"noise_map"}
    menus = [menu for menu in MANIFEST.contributions.menus if menu.startswith("napari/layers")]
    assert sorted(WIDGETS) == sorted(command for menu in menus for command in commands_in(menu))


def test_the_plugins_menu_is_grouped_by_job(viewer, dock):
    def rows(menu):
        return [action for action in menu.actions() if not action.isSeparator()]

    dock("Mean")
    menu = plugin_menu(viewer)
    titles = [action.text().removesuffix(" (napari-medfilters)") for action in rows(menu)]
    assert len(titles) < len(WIDGETS) / 2 + 2
    assert titles[titles.index("Recipe") + 1] == "Batch"
    actions = [action for each in (menu, *menu.findChildren(QMenu)) for action in rows(each)]
    assert sorted(filter(None, (action.objectName() for action in actions))) == sorted(WIDGETS)
