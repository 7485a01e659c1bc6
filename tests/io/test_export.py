import gzip
import time

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from PIL import Image
from scipy.spatial.transform import Rotation

from amala._errors import InputError
from amala.imaging.image import Grid
from amala.io.export import write_image, write_labels, write_stack
from amala.io.inputs.sources import read_image, read_label_map
from amala.io.views import nifti_affine

PICTURE, VOLUME = Grid.of_array((5, 7)), Grid.of_array((5, 6, 7))
OBLIQUE = np.eye(4)
OBLIQUE[:3] = np.column_stack([Rotation.from_rotvec([0.5, -0.6, 0.2]).as_matrix() * [-0.5, 2, 3], [10, -20, 5]])


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


def test_a_scan_keeps_its_values_and_both_forms_of_its_place(tmp_path):
    data = noise(5, 6, 7)
    data[1, 2, 3] = np.nan
    grid = Grid(data.shape, np.diag([-1, -1, 1, 1]) @ OBLIQUE)
    assert write_image(tmp_path / "é 1.5T", data, grid, "scan") == [tmp_path / "é 1.5T.nii.gz"]
    image = nibabel.load(tmp_path / "é 1.5T.nii.gz")
    np.testing.assert_array_equal(image.dataobj, data, strict=True)
    for form, code in image.get_qform(coded=True), image.get_sform(coded=True):
        assert code == 1
        np.testing.assert_allclose(form, OBLIQUE, atol=1e-5)
    np.testing.assert_allclose(nifti_affine(grid), OBLIQUE)


@pytest.mark.parametrize("flip", [1, -1])
def test_a_tilted_slice_lies_where_itk_placed_its_source(tmp_path, flip):
    source = nibabel.Nifti1Image(noise(5, 7), OBLIQUE * [flip, 1, 1, 1])
    source.set_sform(source.affine, code="scanner")
    nibabel.save(source, tmp_path / "source.nii")
    image = read_image(tmp_path / "source.nii")
    [path] = write_image(tmp_path / "copy", image.data, image.grid, "scan")
    assert read_image(path).grid.matches(image.grid, tolerance=1e-4)
    assert sitk.ReadImage(path).IsSameImageGeometryAs(sitk.ReadImage(tmp_path / "source.nii"), 1e-4, 1e-4)


def test_an_axis_too_long_for_nifti_1_is_written(tmp_path):
    data = noise(40000, 2)
    [path] = write_image(tmp_path / "long", data, Grid(data.shape, np.eye(3)), "scan")
    np.testing.assert_array_equal(nibabel.load(path).dataobj, data)


@pytest.mark.parametrize("spacing", [(1, 1), (0.018, 0.0004)])
def test_a_picture_keeps_its_values_and_its_spacing(tmp_path, spacing):
    data, grid = noise(5, 7), Grid((5, 7), np.diag([*spacing, 1]) @ PICTURE.grid_to_world)
    [path] = write_image(tmp_path / "a.b", data, grid, "picture")
    assert path.name == "a.b.tif"
    theirs = sitk.ReadImage(path)
    np.testing.assert_array_equal(sitk.GetArrayFromImage(theirs), data, strict=True)
    np.testing.assert_allclose(theirs.GetSpacing(), spacing, rtol=1e-6)
    assert read_image(path).grid.matches(grid, tolerance=1e-5)


@pytest.mark.parametrize(
    ("row", "levels"), [([-1, 0, 4, np.nan], [0, 51, 255, 0]), ([3] * 4, [0] * 4), ([np.nan] * 4, [0] * 4)]
)
def test_a_preview_spans_black_to_white(tmp_path, row, levels):
    paths = write_image(tmp_path / "a", np.array([row, row]), Grid.of_array((2, 4)), "array", preview=True)
    assert [path.name for path in paths] == ["a.tif", "a.png"]
    with Image.open(paths[1]) as preview:
        assert np.asarray(preview).tolist() == [levels, levels]


@pytest.mark.parametrize(
    ("grid", "kind", "values", "name"),
    [
        (PICTURE, "picture", [0, 1], "a.png"),
        (PICTURE, "array", [0, 2, 1000], "a.png"),
        (PICTURE, "picture", [0, 65535], "a.png"),
        (PICTURE, "picture", [-1, 0, 2], "a.tif"),
        (PICTURE, "picture", [0, 2**24 + 1], "a.tif"),
        (PICTURE, "scan", [0, 2, 1000], "a.nii.gz"),
        (VOLUME, "array", [0, 2, 2**24 + 1], "a.nii.gz"),
    ],
)
def test_labels_are_exact(tmp_path, grid, kind, values, name):
    labels = np.resize(values, grid.shape)
    assert write_labels(tmp_path / "a", labels, grid, kind) == [tmp_path / name]
    theirs = sitk.GetArrayFromImage(sitk.ReadImage(tmp_path / name))
    assert theirs.dtype.kind in "iu"
    np.testing.assert_array_equal(theirs.T if name.endswith(".nii.gz") else theirs, labels)
    np.testing.assert_array_equal(read_label_map(tmp_path / name).data, labels)


@pytest.mark.parametrize(("grid", "shape"), [(PICTURE, (5, 7, 1, 3)), (VOLUME, (5, 6, 7, 3))])
def test_a_stack_of_scans_runs_along_the_fourth_axis(tmp_path, grid, shape):
    data = noise(3, *grid.shape)
    [path] = write_stack(tmp_path / "a", data, grid, "scan")
    np.testing.assert_array_equal(nibabel.load(path).dataobj, np.moveaxis(data, 0, -1).reshape(shape))


def test_a_stack_of_three_pictures_is_neither_colour_nor_a_volume(tmp_path):
    data = noise(3, 5, 7)
    [path] = write_stack(tmp_path / "a", data, PICTURE, "picture")
    with tifffile.TiffFile(path) as tiff:
        np.testing.assert_array_equal([page.asarray() for page in tiff.pages], data)
    np.testing.assert_array_equal(read_image(path, channel=1).data, data[1])


def test_the_same_content_gives_the_same_bytes(tmp_path, monkeypatch):
    def contents(stem):
        paths = write_image(stem, noise(5, 7), PICTURE, "picture", preview=True)
        return [path.read_bytes() for path in paths + write_image(stem, noise(5, 6, 7), VOLUME, "scan")]

    first = contents(tmp_path / "first")
    monkeypatch.setattr(time, "time", lambda: 1e9)
    assert contents(tmp_path / "second") == first


def test_a_mostly_empty_volume_is_compressed(tmp_path):
    data = noise(20, 20, 20)
    data[:, :14] = 0
    [path] = write_image(tmp_path / "a", data, Grid.of_array(data.shape), "scan")
    assert path.stat().st_size < 0.4 * len(gzip.decompress(path.read_bytes()))


def test_nothing_is_written_on_an_error(tmp_path):
    with pytest.raises(ValueError, match="its grid calls for"):
        write_stack(tmp_path / "a", noise(5, 7, 2), PICTURE, "scan")
    with pytest.raises(ValueError, match="must be integers"):
        write_labels(tmp_path / "a", noise(5, 7), PICTURE, "picture")
    with pytest.raises(InputError, match="does not exist"):
        write_image(tmp_path / "missing" / "a", noise(5, 7), PICTURE, "scan")
    assert not list(tmp_path.iterdir())
