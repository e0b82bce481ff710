import gc
import os
import shutil
import subprocess
from pathlib import Path

import pytest

# Or every widget that a test opens would start a process.
os.environ["MEDFILTERS_WARM_UP"] = "0"

gc.set_threshold(50_000)  # Viewers and DICOM headers make many objects, and few of them are garbage.


@pytest.fixture(autouse=True, scope="module")
def _spare_the_collector():
    """Closing a viewer collects garbage, which would search all that Numba and the imports have left."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def corpus():
    """The folder of public DICOM files, which is not part of the repository."""
    if not os.environ.get("MEDFILTERS_CORPUS"):
        pytest.skip("MEDFILTERS_CORPUS is not set")
    return Path(os.environ["MEDFILTERS_CORPUS"])


@pytest.fixture
def validator_errors():
    """A function from a file to the errors that dciodvfy finds in it."""
    if not shutil.which("dciodvfy"):
        pytest.skip("dciodvfy is not installed")

    def errors(path):
        command = ["dciodvfy", path]
        report = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=120).stderr
        # A reference to a source with an illegal UID repeats the source's own error.
        return {line.split(" in (0x")[0] for line in report.splitlines() if line.startswith("Error")}

    return errors
