"""Group the plugin's rows in napari's Plugins menu, where a manifest can only list them flat."""

from npe2 import plugin_manager
from qtpy.QtWidgets import QMenu

from .napari_internals import PLUGIN

_FILTERS, _OTHERS = "napari/layers/filter", ("napari/layers/measure", "napari/layers/visualize")


def group_by_job(menu: QMenu) -> None:
    """Arrange the menu's rows as the manifest arranges them under Layers."""
    contributions = plugin_manager.get_manifest(PLUGIN).contributions
    labels = {submenu.id: submenu.label for submenu in contributions.submenus or ()}
    actions = {action.objectName(): action for action in menu.actions()}

    def fill(target: QMenu, name: str) -> None:
        groups: dict[str, list] = {}
        for item in contributions.menus[name]:
            groups.setdefault((item.group or "").partition("@")[0], []).append(item)
        for _, items in sorted(groups.items()):
            for item in items:
                if (submenu := getattr(item, "submenu", None)) is not None:
                    fill(add_submenu(target, labels[submenu]), submenu)
                elif item.command in actions:
                    menu.removeAction(actions[item.command])
                    target.addAction(actions[item.command])
            target.addSeparator()

    def add_submenu(target: QMenu, label: str) -> QMenu:
        target.addMenu(submenu := QMenu(label, target))
        return submenu

    fill(menu, _FILTERS)
    for name in _OTHERS:
        fill(add_submenu(menu, name.rpartition("/")[2].capitalize()), name)
