"""What is known of a finished output. The ledger keeps it, so that a resumed batch can report on all."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self, get_type_hints


@dataclass(frozen=True)
class QualityFigures:
    """A scan's figures, each None if it has no meaning or could not be measured. See docs/recipes.md."""

    modality: str = ""
    protocol: str = ""  # Scans of one protocol should have like figures.
    units: str = ""
    noise_before: float | None = None
    noise_after: float | None = None
    mean_shift: float | None = None
    residual_edges: float | None = None
    unsure: bool | None = None

    @property
    def noise_left(self) -> float | None:
        """In per cent."""
        if not self.noise_before or self.noise_after is None:
            return None
        return 100 * self.noise_after / self.noise_before


@dataclass(frozen=True)
class Receipt:
    version: str  # Of the release that made the output.
    steps: list[dict[str, Any]] = field(default_factory=list)  # As fitted to the scan. A copy has none.
    message: str = ""
    checksum: str = ""  # Of the input.
    sizes: dict[str, int] = field(default_factory=dict)  # Of the output and its sidecars, by their names.
    figures: QualityFigures = field(default_factory=QualityFigures)
    # Of the input. Before 0.4.0, these were not found out.
    kind: str = ""
    is_chosen: bool = False
    is_safe_to_show: bool = False

    @classmethod
    def parsed(cls, stored: Mapping[str, Any]) -> Self:
        """Read what `dataclasses.asdict` gave. Keys that a later release has added are ignored."""
        given, types = stored["figures"], get_type_hints(QualityFigures)
        figures = QualityFigures(**{key: given[key] for key in types if isinstance(given[key], types[key])})
        sizes = {str(name): int(size) for name, size in stored["sizes"].items()}
        texts = {key: str(stored[key]) for key in ("version", "message", "checksum")}
        return cls(
            steps=[dict(step) for step in stored["steps"]],
            sizes=sizes,
            figures=figures,
            kind=str(stored.get("kind", "")),
            is_chosen=stored.get("is_chosen") is True,
            is_safe_to_show=stored.get("is_safe_to_show") is True,
            **texts,
        )
