"""The filters' dock widgets. The manifest finds each here, under its function's name."""

from ...core.engine.declare import Declaration
from ...core.filter_catalog import FILTERS
from .filter_dock import FilterWidget


def _widget_class(filter_declaration: Declaration) -> type[FilterWidget]:
    class OneFilterWidget(FilterWidget):
        declaration = filter_declaration

    return OneFilterWidget


# A loop, so that a filter needs to be declared only once.
for _name, _declaration in FILTERS.items():
    globals()[_name] = _widget_class(_declaration)
