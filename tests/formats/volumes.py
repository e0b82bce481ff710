"""Small files that other software wrote, and where other software says that a file's voxels lie."""

import nibabel as nib
import numpy as np
import SimpleITK as sitk
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import napari_medfilters as mf

RAS = np.diag([-1.0, -1, 1, 1])


def values(*shape, dtype="i2", seed=0):
    return np.random.default_rng(seed).integers(1, 120, shape).astype(dtype)


def oblique(left_handed=False, steps=(0.5, 0.75, 2.5)):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", [20, -35, 100], degrees=True).as_matrix() * steps
    if left_handed:
        affine[:3, 0] *= -1
    affine[:3, 3] = 11, -22, 33
    return affine


def save_nifti(path, data, affine=None, kind=nib.Nifti1Image, order="<", **fields):
    """`data` is in a scan's order. `fields` go into the header afterwards, as nibabel would reset some."""
    header = kind.header_class(endianness=order)
    header.set_data_dtype(data.dtype)
    image = kind(data.T, oblique() if affine is None else affine, header)
    image.set_qform(image.affine, 1)
    image.to_filename(path)
    with nib.openers.ImageOpener(path) as file:
        content = file.read()
    header = raw_header(path)
    for name, value in fields.items():
        header[name] = value
    with nib.openers.ImageOpener(path, "wb") as file:
        file.write(header.binaryblock + content[header.sizeof_hdr :])
    return path


def raw_header(path):
    with nib.openers.ImageOpener(path) as file:
        head = file.read(540)
    kind = nib.Nifti1Header if head[344:347] == b"n+1" else nib.Nifti2Header
    return kind(head[: kind.sizeof_hdr], check=False)


def in_nibabel(path):
    """The voxels as (..., z, y, x), and the matrix from (z, y, x, 1) to left, posterior and superior."""
    image = nib.load(path)
    return np.asarray(image.dataobj).T, (RAS @ image.affine)[:, [2, 1, 0, 3]]


def in_itk(path):
    if path.is_dir():
        image = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(path)))
    else:
        image = sitk.ReadImage(str(path))
    size = image.GetDimension()
    affine = np.eye(4)
    affine[:3, :3] = (np.reshape(image.GetDirection(), (size, size)) * image.GetSpacing())[:3, 2::-1]
    affine[:3, 3] = image.GetOrigin()[:3]
    return sitk.GetArrayFromImage(image), affine


def in_ours(path):
    (scan,) = mf.read(path)
    return scan.data, scan.affine


def assert_same_in_space(first, second, **tolerance):
    """Each voxel has its value at the same place, however the two are stored."""
    data, affine = first
    other, other_affine = second
    indices = np.indices(data.shape[-3:]).reshape(3, -1)
    there = (np.linalg.solve(other_affine, affine) @ np.r_[indices, np.ones((1, indices.shape[1]))])[:3]
    assert data.size == other.size
    assert_allclose(there, np.rint(there), atol=0.03)
    assert there.min() > -0.5
    assert_allclose(other[..., *np.rint(there).astype(int)], data[..., *indices], **tolerance)


def in_patient(nifti):
    """Its .bvec towards left, posterior and superior, by the rule in FSL's manual."""
    axes = nib.load(nifti).affine[:3, :3]
    vectors = np.loadtxt(nifti.with_suffix(".bvec"))
    if np.linalg.det(axes) > 0:
        vectors[0] *= -1
    return (RAS[:3, :3] @ (axes / np.linalg.norm(axes, axis=0)) @ vectors).T
