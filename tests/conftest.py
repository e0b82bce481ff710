import os
from pathlib import Path

import pytest


@pytest.fixture
def corpus():
    """The folder of public DICOM files, which is not part of the repository."""
    if not os.environ.get("MEDFILTERS_CORPUS"):
        pytest.skip("MEDFILTERS_CORPUS is not set")
    return Path(os.environ["MEDFILTERS_CORPUS"])
