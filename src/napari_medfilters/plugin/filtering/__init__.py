"""The filters' dock widgets. Each is created on demand, under its function's name, for the manifest."""

from ...core.filter_catalog import FILTERS
from .filter_dock import FilterWidget


def __getattr__(name: str) -> type[FilterWidget]:
    if name not in FILTERS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = type(name, (FilterWidget,), {"declaration": FILTERS[name], "__module__": __name__})
    return globals()[name]
