"""The kinds of image, and the sets of them that filters declare as suitable."""

from typing import Literal, get_args

Kind = Literal[
    "mr", "ct", "emission", "xray", "ultrasound", "phase", "map", "screenshot", "labels", "unknown"
]

KINDS: tuple[Kind, ...] = get_args(Kind)

ANY_KIND = frozenset(KINDS)
# Smoothing would blur the wraps of a phase, and make up labels that lie between two others.
INTENSITIES = ANY_KIND - {"phase", "labels"}
INTENSITIES_AND_PHASE = ANY_KIND - {"labels"}
MR_MAGNITUDES: frozenset[Kind] = frozenset({"mr", "unknown"})
