"""Small files as the makers of MR scanners write them, private attributes included."""

import math
import struct

import numpy as np
from pydicom import uid

from tests.formats.dicom.builders import AXIAL, item, make_image, save

SIEMENS = 0x0019, "SIEMENS MR HEADER"
PHILIPS = 0x2001, "Philips Imaging DD 001"
PHILIPS_MR = 0x2005, "Philips MR Imaging DD 001"
PHILIPS_PET = 0x7053, "Philips PET Private Group"
UIH = 0x0065, "Image Private Header"
GAP = 4.0
PIXEL = (2.0, 3.0)


def add_private(dataset, block, element, vr, value):
    dataset.private_block(*block, create=True).add_new(element, vr, value)
    return dataset


def csa(**entries):
    """A CSA header of the second kind, from lists of numbers."""
    content = b"SV10\4\3\2\1" + struct.pack("<2I", len(entries), 77)
    for name, numbers in entries.items():
        vr = b"US" if isinstance(numbers[0], int) else b"FD"
        content += struct.pack("<64si4s3i", name.encode(), len(numbers), vr, 4, len(numbers), 77)
        for number in numbers:
            text = f"{number}\0".encode()
            content += struct.pack("<4i", len(text), len(text), 77, len(text)) + text + bytes(-len(text) % 4)
    return content


def tiled(volume, rows, columns):
    height, width = volume.shape[1:]
    plane = np.zeros((rows * height, columns * width), volume.dtype)
    for number, picture in enumerate(volume):
        y, x = divmod(number, columns)
        plane[y * height : (y + 1) * height, x * width : (x + 1) * width] = picture
    return plane


def _epi(plane, number, orientation, position, **attributes):
    return make_image(
        plane,
        "MR",
        ImageOrientationPatient=orientation,
        ImagePositionPatient=np.round(position, 5).tolist(),
        PixelSpacing=list(PIXEL),
        SliceThickness=3,
        SpacingBetweenSlices=GAP,
        ScanningSequence="EP",
        RepetitionTime=2000,
        InstanceNumber=number + 1,
        AcquisitionNumber=number + 1,
        AcquisitionTime=f"1200{2 * number:02d}",
        **attributes,
    )


def siemens_mosaic(volume, number=0, orientation=AXIAL, ahead=1, first=(10, -20, 30), with_csa=True):
    """The first slice's corner is at `first`, and the others follow along the normal times `ahead`."""
    side = math.ceil(math.sqrt(len(volume)))
    across, down = np.reshape(orientation, (2, 3))
    height, width = np.multiply(volume.shape[1:], PIXEL) * (side - 1) / 2
    dataset = _epi(
        tiled(volume, side, side),
        number,
        orientation,
        first - width * across - height * down,
        Manufacturer="SIEMENS",
        ImageType=["ORIGINAL", "PRIMARY", "M", "ND", "MOSAIC"],
    )
    add_private(dataset, SIEMENS, 0x0A, "US", len(volume))
    if with_csa:
        header = csa(
            NumberOfImagesInMosaic=[len(volume)],
            SliceNormalVector=(ahead * np.cross(across, down)).astype(float).tolist(),
            MosaicRefAcqTimes=[100.0 * z for z in range(len(volume))],
        )
        add_private(dataset, (0x0029, "SIEMENS CSA HEADER"), 0x10, "OB", header)
    return dataset


def uih_grid(volume, number=0):
    """Axial, from z = 30 downwards."""
    columns = math.ceil(math.sqrt(len(volume)))
    plane = tiled(volume, math.ceil(len(volume) / columns), columns)
    kind = {"Manufacturer": "UIH", "ImageType": ["ORIGINAL", "PRIMARY", "M", "VFRAME"]}
    dataset = _epi(plane, number, AXIAL, (10, -20, 30), **kind)
    slices = [item(ImagePositionPatient=[10, -20, 30 - GAP * z]) for z in range(len(volume))]
    add_private(dataset, UIH, 0x50, "DS", len(volume))
    return add_private(dataset, UIH, 0x51, "SQ", slices)


def save_all(datasets, folder, implicit=False):
    files = []
    for number, dataset in enumerate(datasets):
        if implicit:
            dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
        files.append(save(dataset, folder / f"{number:03d}.dcm"))
    return files


def _standard(dataset, b_value, direction):
    dataset.DiffusionBValue = b_value
    dataset.DiffusionGradientOrientation = direction


def _siemens(dataset, b_value, direction):
    add_private(dataset, SIEMENS, 0x0C, "IS", int(b_value))
    add_private(dataset, SIEMENS, 0x0E, "FD", direction)


def _philips(dataset, b_value, direction):
    add_private(dataset, PHILIPS, 0x03, "FL", b_value)
    for element, step in zip((0xB0, 0xB1, 0xB2), direction, strict=True):
        add_private(dataset, PHILIPS_MR, element, "FL", step)


def _ge(dataset, b_value, direction):
    """For axial slices, encoded down the columns."""
    add_private(dataset, (0x0043, "GEMS_PARM_01"), 0x39, "IS", [int(b_value), 8, 0, 0])
    for element, step in zip((0xBB, 0xBC, 0xBD), np.multiply(direction, (-1, -1, 1)), strict=True):
        add_private(dataset, (0x0019, "GEMS_ACQU_01"), element, "DS", round(float(step), 6))


DIFFUSION = {"": _standard, "SIEMENS": _siemens, "Philips": _philips, "GE MEDICAL SYSTEMS": _ge}


def diffusion_slices(series, maker, bvals, bvecs, numbers=None, **attributes):
    """One axial image for each slice of `series`, which is (volumes, z, y, x)."""
    datasets = []
    for count, (volume, z) in enumerate(np.ndindex(series.shape[:2])):
        dataset = make_image(
            series[volume, z],
            "MR",
            Manufacturer=maker,
            ScanningSequence=["EP", "SE"],
            InPlanePhaseEncodingDirection="COL",
            ImagePositionPatient=[0, 0, 5 * z],
            InstanceNumber=int(numbers[count]) if numbers is not None else count + 1,
            **attributes,
        )
        DIFFUSION[maker](dataset, float(bvals[volume]), [float(step) for step in bvecs[volume]])
        datasets.append(dataset)
    return datasets
