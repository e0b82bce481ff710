"""What a user may choose about a batch, besides its recipe, inputs and output folder."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from ..core.engine.image_kinds import Kind


@dataclass(frozen=True)
class BatchOptions:
    conversion: str | None = None  # Another format for the outputs: a key of `CONVERSIONS`.
    kind: Kind | None = None  # Of every input, in place of what is found.
    # Which series get a step's form for series: diffusion and multi-echo scans, or all.
    series: Literal["none", "contrasts", "all"] = "none"
    bids: bool = False
    include: Sequence[str] = ()
    exclude: Sequence[str] = ()
    # Which scans the overview shows. "safe" are those that can be taken to hold no text.
    pictures: Literal["none", "safe", "all"] = "safe"
    dry_run: bool = False

    def shows(self, is_safe: bool) -> bool:
        return self.pictures == "all" or (self.pictures == "safe" and is_safe)
