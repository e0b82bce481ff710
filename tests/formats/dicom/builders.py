"""Small, valid DICOM files for tests and benchmarks."""

from io import BytesIO
from pathlib import Path

import numpy as np
import pydicom
from imagecodecs import jpegls_encode
from PIL import Image
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.encaps import encapsulate

from napari_medfilters import read_dicom, write_dicom

AXIAL = [1, 0, 0, 0, 1, 0]
SAGITTAL = [0, 1, 0, 0, 0, -1]

_COMMON = {
    "PatientName": "Phantom^Test",
    "PatientID": "PH0001",
    "PatientBirthDate": "",
    "PatientSex": "O",
    "StudyInstanceUID": "2.25.1",
    "StudyDate": "20200101",
    "StudyTime": "120000",
    "StudyID": "1",
    "AccessionNumber": "",
    "ReferringPhysicianName": "",
    "Manufacturer": "",
    "BodyPartExamined": "HEAD",
    "SeriesInstanceUID": "2.25.2",
    "SeriesNumber": 2,
    "InstanceNumber": 1,
    "ImageType": ["ORIGINAL", "PRIMARY"],
}
_SLICE = {
    "FrameOfReferenceUID": "2.25.3",
    "PositionReferenceIndicator": "",
    "PatientPosition": "HFS",
    "ImageOrientationPatient": AXIAL,
    "ImagePositionPatient": [0, 0, 0],
    "PixelSpacing": [0.5, 0.75],
    "SliceThickness": 5,
}
_BY_MODALITY = {
    "CT": _SLICE
    | {
        "SOPClassUID": uid.CTImageStorage,
        "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"],
        "KVP": 120,
        "AcquisitionNumber": 1,
        "RescaleSlope": 1,
        "RescaleIntercept": 0,
        "WindowCenter": 40,
        "WindowWidth": 400,
    },
    "MR": _SLICE
    | {
        "SOPClassUID": uid.MRImageStorage,
        "ImageType": ["ORIGINAL", "PRIMARY", "OTHER"],
        "ScanningSequence": "SE",
        "SequenceVariant": "NONE",
        "ScanOptions": "",
        "MRAcquisitionType": "2D",
        "RepetitionTime": 500,
        "EchoTime": 10,
        "EchoTrainLength": 1,
    },
    "PT": _SLICE | {"SOPClassUID": uid.PositronEmissionTomographyImageStorage, "Units": "BQML"},
    "CR": {
        "SOPClassUID": uid.ComputedRadiographyImageStorage,
        "ImagerPixelSpacing": [0.2, 0.2],
        "PatientOrientation": ["L", "F"],
        "ViewPosition": "AP",
    },
    "DX": {
        "SOPClassUID": uid.DigitalXRayImageStorageForPresentation,
        "PresentationIntentType": "FOR PRESENTATION",
        "ImagerPixelSpacing": [0.2, 0.2],
        "RescaleSlope": 1,
        "RescaleIntercept": 0,
        "RescaleType": "US",
        "WindowCenter": 500,
        "WindowWidth": 1000,
    },
    "US": {"SOPClassUID": uid.UltrasoundMultiFrameImageStorage, "PixelSpacing": [0.3, 0.3]},
    "OT": {"SOPClassUID": uid.SecondaryCaptureImageStorage, "ConversionType": "WSD", "PixelSpacing": [1, 1]},
}


def item(**attributes):
    """A data set with these attributes. Those given as None are left out."""
    dataset = Dataset()
    dataset.update({keyword: value for keyword, value in attributes.items() if value is not None})
    return dataset


def ramp(*shape, dtype=np.int16):
    """Values that differ from pixel to pixel and from slice to slice."""
    period = 251 if np.dtype(dtype).itemsize == 1 else 3989
    values = np.arange(np.prod(shape)) % period
    return values.reshape(shape).astype(dtype)


def make_image(stored, modality="CT", *, rgb=False, **attributes):
    """An image with these stored values. A leading axis makes it multi-frame."""
    rows, columns = stored.shape[-3:-1] if rgb else stored.shape[-2:]
    bits = attributes.get("BitsStored") or 8 * stored.itemsize
    pixels = {
        "Modality": modality,
        "SOPInstanceUID": uid.generate_uid(),
        "Rows": rows,
        "Columns": columns,
        "NumberOfFrames": len(stored) if stored.ndim - rgb == 3 else None,
        "SamplesPerPixel": 3 if rgb else 1,
        "PlanarConfiguration": 0 if rgb else None,
        "PhotometricInterpretation": "RGB" if rgb else "MONOCHROME2",
        "BitsAllocated": 8 * stored.itemsize,
        "BitsStored": bits,
        "HighBit": bits - 1,
        "PixelRepresentation": int(stored.dtype.kind == "i"),
        "PixelData": stored.tobytes(),
    }
    dataset = item(**(_COMMON | _BY_MODALITY.get(modality, _BY_MODALITY["OT"]) | pixels | attributes))
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    return dataset


def encapsulated(dataset, syntax, codestreams):
    """The data set, with these compressed frames as its pixel data."""
    dataset.PixelData = encapsulate([bytes(codestream) for codestream in codestreams])
    dataset.file_meta.TransferSyntaxUID = syntax
    return dataset


def compress(dataset, syntax):
    """Compress a grey image in place. pydicom would need pyjpegls for JPEG-LS."""
    if syntax != uid.JPEGLSLossless:
        dataset.compress(syntax)
        return dataset
    stored = np.frombuffer(dataset.PixelData, f"<u{dataset.BitsAllocated // 8}")
    return encapsulated(
        dataset, syntax, map(jpegls_encode, stored.reshape(-1, dataset.Rows, dataset.Columns))
    )


def jpeg_image(pictures, syntax=uid.JPEGBaseline8Bit, fragments=1, **attributes):
    """An ultrasound cine of these pictures, compressed with loss."""
    streams = []
    for picture in pictures:
        stream = BytesIO()
        Image.fromarray(picture).save(stream, "JPEG", quality=98)
        streams.append(stream.getvalue())
    dataset = make_image(
        pictures, "US", PixelData=encapsulate(streams, fragments, has_bot=False), **attributes
    )
    dataset.file_meta.TransferSyntaxUID = syntax
    return dataset


def save(dataset, path):
    """Write a data set as a standard file, and return its path."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)
    return Path(path)


def write_image(path, stored, modality="CT", **attributes):
    """Write one file, and return its path."""
    return save(make_image(stored, modality, **attributes), path)


def write_series(folder, volume, modality="CT", *, gap=2.5, prefix="IM", **attributes):
    """Write the stored values in `volume` as axial slices `gap` mm apart, and return their paths.

    An attribute given as a function is called with the index of each slice.
    """
    defaults = {
        "SeriesInstanceUID": uid.generate_uid(),
        "InstanceNumber": lambda index: index + 1,
        "ImagePositionPatient": lambda index: [0, 0, round(index * gap, 6)],
    }
    files = []
    for index, stored in enumerate(volume):
        own = {
            key: value(index) if callable(value) else value for key, value in (defaults | attributes).items()
        }
        files.append(write_image(Path(folder) / f"{prefix}{index:04d}.dcm", stored, modality, **own))
    return files


def write_enhanced(path, stored, depths, *, times=None, slopes=None, orientations=None, **attributes):
    """Write an Enhanced CT image whose frames lie at `depths`, and return its path."""
    frame_type = ["ORIGINAL", "PRIMARY", "VOLUME", "NONE"]
    per_frame = [
        item(
            FrameContentSequence=[item(TemporalPositionIndex=times[index] if times else None)],
            PlanePositionSequence=[item(ImagePositionPatient=[0, 0, depth])],
            PlaneOrientationSequence=[
                item(ImageOrientationPatient=orientations[index] if orientations else AXIAL)
            ],
            PixelValueTransformationSequence=[
                item(RescaleSlope=slopes[index] if slopes else 1, RescaleIntercept=-1024, RescaleType="HU")
            ],
        )
        for index, depth in enumerate(depths)
    ]
    shared = item(
        PixelMeasuresSequence=[item(PixelSpacing=[0.5, 0.75], SliceThickness=5)],
        FrameVOILUTSequence=[item(WindowCenter=40, WindowWidth=400)],
        CTImageFrameTypeSequence=[item(FrameType=frame_type)],
    )
    classic = "ImageOrientationPatient ImagePositionPatient PixelSpacing SliceThickness KVP"
    classic += " RescaleSlope RescaleIntercept WindowCenter WindowWidth"
    enhanced = dict.fromkeys(classic.split()) | {
        "SOPClassUID": uid.EnhancedCTImageStorage,
        "ImageType": frame_type,
        "SharedFunctionalGroupsSequence": [shared],
        "PerFrameFunctionalGroupsSequence": per_frame,
    }
    return write_image(path, stored, **(enhanced | attributes))


def rewritten(folder, dataset, change=np.copy, **options):
    """The header that results from writing a changed copy of one image."""
    (scan,) = read_dicom(save(dataset, folder / "source"))
    return pydicom.dcmread(write_dicom(folder / "out.dcm", change(scan.data), like=scan, **options)[0])
