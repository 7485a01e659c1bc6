"""Files written by each format's own library come back with their values and geometry."""

import subprocess
import sys
from pathlib import Path

import imagecodecs
import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import ExifTags, Image, ImageOps

from amala.io.inputs.sources import read_image, read_label_map

LPS = np.diag([-1.0, -1, 1, 1])
LUMA = [0.299, 0.587, 0.114]


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.hdr", "a.nrrd", "a.nhdr", "a.mha", "a.mhd"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_what_itk_writes_lies_where_itk_put_it(name, ndim, volume, oblique, itk_matrix):
    data = volume if ndim == 3 else volume[0]
    spacing = np.linalg.norm(oblique[:3, :3], axis=0)
    written = sitk.GetImageFromArray(data.T)
    written.SetSpacing(spacing[:ndim])
    written.SetOrigin(oblique[:ndim, 3])
    written.SetDirection((oblique[:3, :3] / spacing).ravel() if ndim == 3 else (0.6, 0.8, 0.8, -0.6))
    sitk.WriteImage(written, name, useCompression=ndim == 3 and name != "a.hdr")
    image = read_image(name)
    assert image.data.dtype == np.float32 and image.data.flags.c_contiguous and image.kind == "scan"
    assert_array_equal(image.data, data)
    assert_allclose(image.grid.grid_to_world, itk_matrix(written, ndim), atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("Nifti2Image", "a.nii.gz"),
        ("MGHImage", "a.mgz"),
        ("Spm2AnalyzeImage", "a.img"),
        ("Nifti1Pair", "a.img"),
    ],
)
def test_what_nibabel_writes_lies_where_nibabel_put_it(kind, name, volume, oblique):
    written = getattr(nibabel, kind)(volume, oblique)
    written.to_filename(name)
    for given in (name, written, nibabel.load(name)):
        image = read_image(given)
        assert_array_equal(image.data, volume)
        assert_allclose(image.grid.grid_to_world, LPS @ oblique, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*qform and sform disagree")
@pytest.mark.parametrize("qform_code", [0, 1, 2])
@pytest.mark.parametrize("sform_code", [0, 1, 2])
def test_qform_or_sform_is_chosen_as_itk_chooses(qform_code, sform_code, volume, oblique, itk_matrix):
    written = nibabel.Nifti1Image(volume, None)
    written.set_qform(oblique, qform_code)
    written.set_sform(LPS @ oblique, sform_code)
    written.to_filename("a.nii")
    assert_allclose(read_image("a.nii").grid.grid_to_world, itk_matrix(sitk.ReadImage("a.nii")), atol=1e-5)


def test_tiny_voxels_and_a_slight_shear_are_kept(save, oblique):
    oblique[0, 1] += 0.01
    oblique[:3] *= 0.018
    assert_allclose(read_image(save("a.nii", affine=oblique)).grid.grid_to_world, LPS @ oblique, rtol=1e-6)


def test_microns_become_millimetres(volume):
    written = nibabel.Nifti1Image(volume, np.diag([18.0, 18, 36, 1]))
    written.header.set_xyzt_units("micron")
    header = {"space": "RAS", "space directions": np.diag([18, 18, 36]), "space units": ["um"] * 3}
    nrrd.write("a.nrrd", volume, header)
    for given in (written, "a.nrrd"):
        assert_allclose(read_image(given).grid.grid_to_world, np.diag([-0.018, -0.018, 0.036, 1]))


@pytest.mark.parametrize("name", ["A.NII", "A.NII.GZ", "a.Nii.gz", "A.PNG", "é, 1.5 T/sujet n°1.v2.nii.gz"])
def test_any_spelling_of_a_name(name, save, volume):
    assert_array_equal(read_image(save(name)).data, volume[0] if name == "A.PNG" else volume)


@pytest.mark.parametrize(
    ("shape", "read_as"),
    [
        ((32, 32, 1), (32, 32)),
        ((32, 1, 20), (32, 20)),
        ((16, 16, 16, 1), (16, 16, 16)),
        ((64, 64, 3), (64, 64, 3)),
        ((3, 3), (3, 3)),
    ],
)
def test_axes_one_voxel_long_are_dropped(shape, read_as, save):
    data = np.random.default_rng(0).random(shape, np.float32)
    for given in (data, save("a.nii", data)):
        assert_array_equal(read_image(given).data, data.reshape(read_as), strict=True)


@pytest.mark.parametrize("name", ["a.nii.gz", "a.nrrd", "a.mha", "a.tif", "a.npy"])
def test_a_time_point_must_be_chosen(name, volume, save, refused):
    series = np.stack([volume, volume + 1, volume * 2, volume + 3], axis=-1)
    if name == "a.tif":
        tifffile.imwrite(name, series.T, imagej=True, metadata={"axes": "TZYX"})
    elif name == "a.npy":
        np.save(name, series[None])
    else:
        sitk.WriteImage(sitk.GetImageFromArray(series.T, isVector=False), name)
    assert_array_equal(read_image(name, channel=2).data, volume * 2)
    refused(lambda: read_image(name), name, "--channel")
    refused(lambda: read_image(name, channel=4), name, "0 to 3")


@pytest.mark.parametrize("name", ["a.png", "a.bmp", "a.tif"])
def test_colour_becomes_grey_unless_a_channel_is_chosen(name):
    colours = np.random.default_rng(0).integers(0, 256, (9, 7, 3), np.uint8)
    Image.fromarray(colours).save(name)
    assert_allclose(read_image(name).data, Image.fromarray(colours).convert("F"), rtol=1e-6)
    assert_array_equal(read_image(name, channel=1).data, colours[..., 1])


@pytest.mark.parametrize("n_samples", [1, 2, 3, 4])
def test_png_keeps_sixteen_bits(n_samples):
    samples = np.random.default_rng(0).integers(0, 2**16, (9, 7, n_samples), np.uint16)
    Path("a.png").write_bytes(imagecodecs.png_encode(samples.squeeze()))
    grey = samples[..., 0] if n_samples < 3 else samples[..., :3] @ LUMA
    assert_allclose(read_image("a.png").data, grey, rtol=1e-6)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_pictures_are_turned_upright(orientation, volume):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    data = volume[0].astype(np.uint8)
    Image.fromarray(data).save("a.png", exif=exif)
    tifffile.imwrite("a.tif", data, extratags=[(274, "H", 1, orientation)])
    with Image.open("a.png") as picture:
        upright = np.asarray(ImageOps.exif_transpose(picture))
    assert_array_equal(read_image("a.png").data, upright)
    assert_array_equal(read_image("a.tif").data, upright)


def test_tiff_stacks_have_the_spacing_of_imagej_or_ome(volume):
    pages = volume.T.astype(np.uint16)
    settings = {"axes": "ZYX", "spacing": 2.0, "unit": "um"}
    tifffile.imwrite("imagej.tif", pages, imagej=True, resolution=(2, 4), metadata=settings)
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.25, "PhysicalSizeZ": 2000, "PhysicalSizeZUnit": "nm"}
    tifffile.imwrite("a.ome.tif", pages, compression="lzw", metadata={"axes": "ZYX", **sizes})
    for page in pages:
        tifffile.imwrite("paged.tif", page, append=True, resolution=(300, 300))
    in_mm = [5e-4, 2.5e-4, 2e-3]
    for name, spacing in {"imagej.tif": in_mm, "a.ome.tif": in_mm, "paged.tif": [1, 1, 1]}.items():
        image = read_image(name)
        assert_array_equal(image.data, volume)
        assert_allclose(image.grid.grid_to_world, np.diag([*spacing, 1]))


def test_labels_from_a_scaled_file_are_exact(save, volume):
    labels = np.array([0, 2, 1000])[volume % 3]
    name = save("a.nii", labels.astype(float), dtype=np.int16)
    assert not np.array_equal(nibabel.load(name).get_fdata(), labels)
    assert_array_equal(read_label_map(name).data, labels.astype(np.int32), strict=True)


def test_labels_in_pictures(volume):
    labels = (volume[0] % 3).astype(np.uint8)
    indexed = Image.fromarray(labels)
    indexed.putpalette([0, 0, 0, 255, 0, 0, 0, 128, 0])
    for picture, expected in [
        (indexed, labels),
        (indexed.convert("RGB"), np.array([0, 0xFF0000, 0x008000])[labels]),
        (Image.fromarray(labels).convert("RGB"), labels),
        (Image.fromarray(labels > 0), labels > 0),
    ]:
        picture.save("a.png")
        assert_array_equal(read_label_map("a.png").data, expected)


def test_png_and_nifti_need_no_itk(save):
    names = [save("a.png"), save("a.nii.gz")]
    code = (
        "import sys; sys.modules['pydicom'] = None; from amala.io.inputs.sources import read_image; "
        f"[read_image(name) for name in {names}]; sys.exit('SimpleITK' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
