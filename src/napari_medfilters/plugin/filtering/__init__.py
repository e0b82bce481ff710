"""The dock widgets. Each declared filter gets its own, named after its function, for the manifest."""

from ...core.filter_catalog import FILTERS
from .filter_dock import FilterWidget


def __getattr__(name: str) -> type[FilterWidget]:
    if name not in FILTERS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = type(name, (FilterWidget,), {"declaration": FILTERS[name], "__module__": __name__})
    return globals()[name]
