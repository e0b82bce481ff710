"""The CSA header, in which Siemens MR scanners before XA describe an image."""

from contextlib import suppress

from ..headers import Attributes, finite_numbers
from ..vendors import SIEMENS_CSA


def read_csa(attributes: Attributes, *names: str) -> list[tuple[float, ...]]:
    """The numeric values of each named CSA field. A missing or damaged field gives an empty tuple."""
    found: dict[str, tuple[float, ...]] = {}
    if content := attributes.values(SIEMENS_CSA):
        with suppress(Exception):
            from nibabel.nicom import csareader  # Slow to import, and few scans need it.

            tags = csareader.read(content[0])["tags"]
            found = {name: finite_numbers(tags[name]["items"]) for name in names if name in tags}
    return [found.get(name, ()) for name in names]
