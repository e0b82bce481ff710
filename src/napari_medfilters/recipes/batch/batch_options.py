"""What a user may choose about a batch, besides its recipe, inputs and output folder."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from ..recipe import Recipe

# How steps use a third axis. "as given": 3-D steps take whatever axis comes before the rows.
# "z only": they take it only if it is z. "if thin": steps become 3-D on a scan whose slices are thin.
Depth = Literal["as given", "z only", "if thin"]


@dataclass(frozen=True)
class BatchOptions:
    conversion: str | None = None  # Another format for the outputs: a key of `CONVERSIONS`.
    depth: Depth = "as given"
    series: bool = False  # Whether a scan with a series axis gets each step's form for series.
    bids: bool = False
    include: Sequence[str] = ()
    exclude: Sequence[str] = ()
    pictures: bool = True  # In the overview.
    dry_run: bool = False
    # What the same command ran in earlier releases, keyed by the flags that now run it.
    former: Mapping[str, Recipe] = field(default_factory=dict)
