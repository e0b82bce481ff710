"""Real scanner noise with a truth. It is not part of the repository; docs/quality.md says what it holds."""

import json
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

FOLDER = Path(os.environ.get("MEDFILTERS_NOISE") or Path(__file__).parents[2] / "shared/noise")
ANCHORS = json.loads((FOLDER / "anchors.json").read_text()) if (FOLDER / "anchors.json").exists() else {}

# These phantoms are the same in every slice, so they can only be scored slice by slice.
SLICE_PAIRS = ["pet_nema_sharp", "pet_nema_smooth", "ct_catphan_low_contrast"] if ANCHORS else []


@dataclass(frozen=True)
class Pair:
    noisy: np.ndarray
    reference: np.ndarray
    mask: np.ndarray
    floor: float  # The reference's own noise variance.
    sigma: float
    bm3d_db: float

    def gain(self, result):
        """In dB, over the noisy image."""

        def error(image):
            return np.mean((image - self.reference)[self.mask] ** 2) - self.floor

        return float(10 * np.log10(error(self.noisy) / error(result)))


def load_pair(name):
    with np.load(FOLDER / f"{name}.npz") as file:
        arrays = file["noisy"], file["reference"].astype(float), file["mask"]
        floor = float(file["floor"])
    sigma = np.sqrt(np.mean((arrays[0] - arrays[1])[arrays[2]] ** 2) - floor)
    return Pair(*arrays, floor, float(sigma), ANCHORS.get(name, {}).get("bm3d_db", np.nan))


def brainweb(share, rician=False):
    """The middle of the simulated T1, clean and with noise of this share of 255."""
    with np.load(FOLDER / "brainweb_t1.npz") as file:
        clean = file["clean"][60:124, 40:136, 20:116].astype(np.float32)
    real, imaginary = np.random.default_rng(0).normal(0, share * 255, (2, *clean.shape)).astype(np.float32)
    return clean, np.hypot(clean + real, imaginary) if rician else clean + real
