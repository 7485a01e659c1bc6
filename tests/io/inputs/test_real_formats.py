"""Other projects' sample files, each against a library that amala does not read it with, where one can."""

import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from amala.io.inputs.sources import collect_sources, read_image

LUMA = [0.299, 0.587, 0.114]
NOT_IMAGES = ("test1d_ascii.nrrd", "test_customFields.nrrd", "test_simple4d_raw.nrrd", "s01n3p01.png")
BEYOND_ITK = (
    "derived/nifti2_oblique.nii",
    "derived/oblique.mgz",
    "mgz/test.mgz",
    "nifti/example_nifti2.nii.gz",
)


@pytest.fixture
def formats(real_data):
    return real_data / "formats"


def files(folder, *others):
    found = [path for path in sorted(folder.iterdir()) if path.is_file() and path.suffix != ".raw"]
    found = [path for path in found if path.name not in NOT_IMAGES and path not in others]
    assert found
    return found


@pytest.mark.parametrize("folder", ["nifti", "derived", "nrrd", "metaimage"])
def test_scans_agree_with_itk(formats, folder, itk_matrix):
    for path in files(formats / folder, *(formats / name for name in BEYOND_ITK)):
        expected = sitk.ReadImage(str(path.with_name(path.name.replace("_bz2", ""))))
        values, ndim = sitk.GetArrayFromImage(expected), min(expected.GetDimension(), 3)
        channel = 1 if expected.GetDimension() == 4 else None
        if expected.GetNumberOfComponentsPerPixel() == 3:
            values = values @ LUMA
        image = read_image(path, channel)
        assert_allclose(image.data, (values[1] if channel else values).T, rtol=1e-6, err_msg=path.name)
        assert_allclose(image.grid.grid_to_world, itk_matrix(expected, ndim), atol=1e-4, err_msg=path.name)


@pytest.mark.parametrize("name", BEYOND_ITK)
def test_scans_agree_with_nibabel(formats, name):
    expected = nibabel.load(formats / name)
    values = expected.get_fdata()
    image = read_image(formats / name, 1 if values.ndim == 4 else None)
    assert_allclose(image.data, values[..., 1] if values.ndim == 4 else values)
    assert_allclose(image.grid.grid_to_world, np.diag([-1, -1, 1, 1]) @ expected.affine, atol=1e-4)


def rescaled(file):
    return pydicom.pixels.apply_modality_lut(file.pixel_array, file).T


def test_dicom_files_agree_with_pydicom(formats):
    for path in files(formats / "dicom"):
        file, image = pydicom.dcmread(path), read_image(path)
        assert_array_equal(image.data, rescaled(file))
        assert_allclose(image.grid.spacing, file.PixelSpacing[::-1])
        assert_allclose(image.grid.grid_to_world[:2, 2], file.ImagePositionPatient[:2])
    assert len(collect_sources(formats / "dicom")) == 6


@pytest.mark.parametrize("name", ["ct5_series", "hippocampus_series"])
def test_each_dicom_slice_lies_at_its_position(formats, name):
    image, paths = read_image(formats / "dicom" / name), files(formats / "dicom" / name)
    assert image.grid.shape[2] == len(paths)
    for file in map(pydicom.dcmread, paths):
        index = image.grid.world_to_grid @ [*file.ImagePositionPatient, 1]
        assert_allclose(index[:3], [0, 0, round(index[2])], atol=1e-3)
        assert_array_equal(image.data[..., round(index[2])], rescaled(file))
        steps = np.reshape(file.ImageOrientationPatient, (2, 3)).T * file.PixelSpacing[::-1]
        assert_allclose(image.grid.grid_to_world[:3, :2], steps, atol=1e-6)


def test_png_agrees_with_itk_or_pillow(formats):
    for path in files(formats / "png"):
        data = read_image(path).data
        with Image.open(path) as picture:
            if picture.mode == "P" or path.name == "basn4a08.png":
                assert_allclose(data, picture.convert("RGB").convert("F"), rtol=1e-6, err_msg=path.name)
                continue
            if path.name == "basn4a16.png":  # Pillow keeps the high byte, and ITK cannot read it
                assert_array_equal(data // 256, np.asarray(picture)[..., 0])
                continue
        values = sitk.GetArrayFromImage(sitk.ReadImage(str(path)))
        assert_allclose(data, values[..., :3] @ LUMA if values.ndim == 3 else values, rtol=1e-6)


def test_jpeg_is_upright(formats):
    for path in files(formats / "jpeg"):
        with Image.open(path) as picture:
            expected = np.asarray(ImageOps.exif_transpose(picture).convert("F"))
        assert expected.shape == (1800, 1200)
        assert np.abs(read_image(path).data - expected).max() < 1e-3


@pytest.mark.parametrize(
    ("name", "channel", "pages", "spacing"),
    [
        ("_blobs_3d_fiji_skeleton.tif", None, np.s_[:], [1, 1, 1]),
        ("chessboard_GRAY_U16.tif", None, 0, [1, 1]),
        ("chessboard_GRAY_U16B.tif", None, 0, [1, 1]),
        ("multi-channel.ome.tif", 1, 1, [1, 1]),
        ("multipage.tif", None, np.s_[:], [1, 1, 1]),
        ("multipage_rgb.tif", None, np.s_[:], [1, 1, 1]),
        ("xyz_16bit__spots.tif", None, np.s_[:], [9.41345e-5, 9.41345e-5, 4e-4]),
        ("xyz_8bit__nucleus.tif", None, np.s_[:], [1, 1, 1]),
        ("xyzc_8bit_spheres.tif", 1, np.s_[1::2], [1e-3, 1e-3, 2e-3]),
    ],
)
def test_tiff_agrees_with_its_pages(formats, name, channel, pages, spacing):
    with tifffile.TiffFile(formats / "tiff" / name) as tiff:
        values = np.array([page.asarray() for page in tiff.pages])[pages]
    if values.ndim == 4:
        values = np.moveaxis(values, 1, -1) @ LUMA
    image = read_image(formats / "tiff" / name, channel)
    assert_allclose(image.data, values.T if values.ndim == 3 else values, rtol=1e-6)
    assert_allclose(image.grid.spacing, spacing, rtol=1e-5)


@pytest.mark.parametrize("name", NOT_IMAGES)
def test_a_line_or_a_point_is_no_image(formats, name, refused):
    refused(lambda: read_image(next(formats.glob(f"*/{name}"))), name, "2D or 3D")
