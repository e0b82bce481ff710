"""Small files of each kind of image, and of each arrangement of axes."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import tifffile
from PIL import Image

from tests.noises import white

_Z, _Y, _X = np.ogrid[:6, :48, :48]
BALL = np.broadcast_to(np.hypot(_Y - 24, _X - 22) + 0 * _Z < 17, (6, 48, 48))
MR = (40 + BALL * (400 + 4 * _X) + 15 * white(BALL.shape)).astype(np.float32)
CT = (np.where(BALL, 40, -1000) + 15 * white(BALL.shape)).astype(np.int16)
LABELS = (17 * BALL * (1 + (_X > 20) + 2 * (_Y > 26))).astype(np.uint8)
PHASE = np.angle(np.exp(1j * (_X / 3 + 0.1 * white(BALL.shape)))).astype(np.float32)
SERIES = np.stack([40 + BALL * 400 / (1 + echo) for echo in range(5)]) + 15 * white((5, *BALL.shape))
SERIES = SERIES.astype(np.float32)
COLOUR = np.clip(np.moveaxis(MR[:3], 0, -1) / [3, 4, 6], 0, 255).astype(np.uint8)


def nifti(path, data, spacing=(1, 1, 1), intent=None, **sidecar):
    """`data` and `spacing` have x last."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(data.T, np.diag([*spacing[::-1], 1]))
    if intent:
        image.header.set_intent(intent)
    image.to_filename(path)
    if sidecar:
        path.with_name(path.name.partition(".")[0] + ".json").write_text(json.dumps(sidecar))
    return path


def frames(path, data):
    """A MetaImage of ultrasound frames, as the PLUS toolkit writes it."""
    depth, height, width = data.shape
    header = (
        f"ObjectType = Image\nNDims = 3\nDimSize = {width} {height} {depth}\nElementSpacing = 1 1 1\n"
        "Offset = 0 0 0\nElementType = MET_FLOAT\nUltrasoundImageOrientation = MFA\n"
        "Kinds = domain domain list\nElementDataFile = LOCAL\n"
    )
    Path(path).write_bytes(header.encode() + data.astype("<f4").tobytes())
    return Path(path)


def channels(path, data):
    tifffile.imwrite(path, data, imagej=True, metadata={"axes": "CYX"})
    return Path(path)


def picture(path, data):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(data).save(path)
    return Path(path)


# For each case its kind, and what writes it into a folder.
CASES = {
    "mr": ("mr", lambda folder: nifti(folder / "a.nii", MR, Modality="MR")),
    "ct": ("ct", lambda folder: nifti(folder / "a.nii", CT, (5, 1, 1))),
    "emission": ("emission", lambda folder: nifti(folder / "a.nii", MR, Modality="PT")),
    "xray": ("xray", lambda folder: nifti(folder / "a.nii", MR[0], Modality="DX")),
    "ultrasound": ("ultrasound", lambda folder: frames(folder / "a.mha", MR)),
    "phase": ("phase", lambda folder: nifti(folder / "a_ph.nii", PHASE)),
    "map": ("map", lambda folder: nifti(folder / "zstat1.nii", MR)),
    "screenshot": (
        "screenshot",
        lambda folder: nifti(folder / "a.nii", MR[0], ImageType=["DERIVED", "SECONDARY", "SCREEN SAVE"]),
    ),
    "labels": ("labels", lambda folder: nifti(folder / "a.nii", LABELS)),
    "thick along x": ("unknown", lambda folder: nifti(folder / "a.nii", MR.transpose(1, 2, 0), (1, 1, 5))),
    "series": ("unknown", lambda folder: nifti(folder / "a.nii", SERIES)),
    "channels": ("unknown", lambda folder: channels(folder / "a.tif", MR[:3])),
    "colour": ("unknown", lambda folder: picture(folder / "a.png", COLOUR)),
}
