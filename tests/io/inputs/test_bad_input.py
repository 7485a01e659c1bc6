import gzip
import io
import struct
import zipfile
import zlib
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from hypothesis import given
from hypothesis.extra import numpy as strategies
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from amala import InputError
from amala.io.inputs.sources import check_sources, collect_sources, read_image, read_label_map

ENDINGS = ["nii", "nii.gz", "mgz", "nrrd", "mha", "tif", "png", "jpg", "npy", "npz"]


def write(name):
    data = np.random.default_rng(0).integers(0, 256, (6, 40, 40), np.uint8)
    writers = {
        ("nii", "gz", "mgz"): lambda: nibabel.save(nibabel.Nifti1Image(data, np.eye(4)), name),
        ("nrrd", "mha", "mhd"): lambda: sitk.WriteImage(sitk.GetImageFromArray(data), name, True),
        ("tif",): lambda: tifffile.imwrite(name, data, compression="zlib"),
        ("png", "jpg"): lambda: Image.fromarray(data[0]).save(name),
        ("npy",): lambda: np.save(name, data),
        ("npz",): lambda: np.savez(name, data),
    }
    next(writer for endings, writer in writers.items() if name.endswith(endings))()
    return Path(name)


def checked(*inputs, **options):
    return lambda: check_sources(collect_sources(list(inputs), **options))


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_file_cut_short_or_of_another_kind_is_named(ending, refused):
    path = write(f"scan.{ending}")
    content = path.read_bytes()
    read_image(path)
    for damaged in (b"", content[:30], content[: len(content) * 3 // 4], b"<html>Not found</html>" * 40):
        path.write_bytes(damaged)
        refused(lambda: read_image(path), path.name)


@pytest.mark.parametrize("ending", ["nii.gz", "mgz", "nrrd", "tif", "png", "npz"])
def test_a_changed_byte_fails_the_checksum(ending, refused):
    path = write(f"scan.{ending}")
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 0x10
    path.write_bytes(content)
    refused(lambda: read_image(path), path.name)


def absurd_files():
    header = nibabel.Nifti1Header()
    header.set_data_shape((30000,) * 3)
    header["vox_offset"] = 352
    nifti = header.binaryblock + bytes(100)
    npy, npz, png = io.BytesIO(), io.BytesIO(), io.BytesIO()
    np.lib.format.write_array_header_1_0(npy, {"descr": "<f4", "fortran_order": False, "shape": (30000,) * 3})
    with zipfile.ZipFile(npz, "w") as archive:
        archive.writestr("images.npy", npy.getvalue())
    Image.new("L", (4, 4)).save(png, "PNG")
    start = b"IHDR" + struct.pack(">II", 10**6, 10**6) + png.getvalue()[24:29]
    nrrd = b"NRRD0004\ntype: uint8\ndimension: 3\nsizes: 30000 30000 30000\nencoding: %s\n\n0000"
    return {
        "a.nii": nifti,
        "a.nii.gz": gzip.compress(nifti),
        "a.npy": npy.getvalue(),
        "a.npz": npz.getvalue(),
        "a.png": png.getvalue()[:12] + start + struct.pack(">I", zlib.crc32(start)) + png.getvalue()[33:],
        "a.nrrd": nrrd % b"raw",
        "bzip2.nrrd": nrrd % b"bzip2",
        "a.mha": b"NDims = 3\nDimSize = 30000 30000 30000\nElementType = MET_UCHAR\nElementDataFile = LOCAL\n0",
    }


@pytest.mark.parametrize("name", absurd_files())
def test_an_absurd_size_is_refused_from_the_header_with_an_estimate(name, refused):
    Path(name).write_bytes(absurd_files()[name])
    refused(checked(name), name, "GB" if name == "a.png" else "TB")


@pytest.mark.parametrize("step", [0.0, np.nan])
def test_a_header_that_places_nothing(step, volume, refused):
    image = nibabel.Nifti1Image(volume, None)
    image.header.set_sform(np.diag([1, 1, step, 1]), 2)
    image.to_filename("a.nii")
    refused(checked("a.nii"), "a.nii", "voxel size")


def test_half_of_a_pair_is_missing(volume, refused):
    for lost, kept in (("a.img", "a.hdr"), ("a.hdr", "a.img")):
        nibabel.Nifti1Pair(volume, np.eye(4)).to_filename(kept)
        Path(lost).unlink()
        refused(checked(kept), kept, f"{lost} is missing")
    write("b.mhd")
    Path("b.zraw").unlink()
    refused(checked("b.mhd"), "b.mhd", "b.zraw is missing")


def test_what_cannot_make_an_atlas(save, volume, refused):
    Path("empty").mkdir()
    Path("table.xlsx").write_text("text")
    refused(checked(save("a.nii"), "lost.nii"), "lost.nii", "no such file")
    refused(checked("a.nii", save("b.png")), "b.png is 2D", "a.nii is 3D")
    refused(checked("a.nii"), "a.nii", "at least 2")
    refused(checked("empty"), "empty", "holds no images")
    refused(checked("table.xlsx"), "table.xlsx", "NIfTI")
    save("study/s1/t1.nii")
    refused(checked("study"), "name the folders", "s1")
    refused(checked(), "no images")
    refused(checked(volume, [[1, 2], [3]]), "image 1")
    refused(checked(volume, volume * 1j), "image 1", "complex")
    refused(checked(volume, channel="red"), "channel", "'red'")
    refused(lambda: collect_sources(volume.reshape(6, -1)), "(6, 56)", "reshape")
    refused(lambda: collect_sources(None), "NoneType")


def test_an_image_with_nothing_in_it_is_named(save, volume, refused):
    refused(collect_sources(save("flat.nii", volume * 0 + 7))[0].read, "flat.nii", "constant")
    refused(collect_sources(save("void.nii", volume * np.nan))[0].read, "void.nii", "no observed voxel")
    refused(collect_sources(save("a.nii"), masks=save("m.nii", volume * 0))[0].read, "m.nii", "zero")


def test_labels_that_are_not_labels(save, volume, refused):
    refused(lambda: read_label_map(save("a.nii", volume / 2)), "a.nii", "whole numbers")
    refused(lambda: read_label_map(write("a.jpg")), "a.jpg", "JPEG")
    refused(checked(volume, volume, labels=[volume, volume[1:]]), "label map 1", "(5, 7, 8)")


def test_masked_and_infinite_values_are_unobserved(volume):
    expected = np.where(volume > 100, np.nan, volume)
    assert_array_equal(read_image(np.ma.masked_greater(volume, 100)).data, expected)
    assert_array_equal(read_image(np.where(volume > 100, -np.inf, volume)).data, expected)


@pytest.mark.parametrize(("scale", "offset"), [(1e-60, 0), (1e200, 0), (1, 1e12)])
def test_contrast_survives_single_precision(scale, offset, volume):
    with pytest.warns(UserWarning, match="single precision"):
        data = read_image(volume * float(scale) + offset).data.astype(float)
    assert_allclose((data - data.min()) / np.ptp(data), (volume - volume.min()) / np.ptp(volume), atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*single precision", "error::RuntimeWarning")
@given(strategies.arrays(strategies.scalar_dtypes(), strategies.array_shapes(min_dims=0, max_dims=5, max_side=3)))
def test_any_array_is_read_or_refused(array):
    is_image = array.dtype.kind in "biuf" and array.squeeze().ndim in (2, 3)
    if not is_image:
        with pytest.raises(InputError):
            read_image(array)
        return
    assert_array_equal(np.isfinite(read_image(array).data), np.isfinite(array.squeeze()))
