"""Whatever SimpleITK makes of a user's file, the warps lead from it to amala's result, and back."""

from itertools import permutations, product
from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from dicom_files import write_enhanced, write_slices
from PIL import Image
from scipy import linalg, ndimage
from scipy.stats import ortho_group

import amala
from amala.imaging.image import Grid
from amala.imaging.transform import SubjectTransform
from amala.io import export
from amala.io.inputs.sources import collect_sources, read_label_map
from amala.io.views import View

pytestmark = pytest.mark.filterwarnings("ignore:.*(sform|too few iterations)")
SHAPE = (14, 17, 12)


def draw_matrix(rng, ndim=3, shear=0.3):
    """Any direction of either hand, unequal sides, and half of the time a shear of the last axis."""
    steps = np.diag(rng.uniform(0.5, 2, ndim))
    steps[:-1, -1] = rng.uniform(-shear, shear, ndim - 1) * rng.integers(2)
    matrix = np.eye(ndim + 1)
    matrix[:-1] = np.column_stack([ortho_group.rvs(ndim, random_state=rng) @ steps, rng.normal(0, 30, ndim)])
    return matrix


def nifti(path, values, rng):
    matrix = draw_matrix(rng)
    image = nibabel.Nifti1Image(values, matrix)
    image.set_qform(matrix if rng.integers(2) else draw_matrix(rng), 1)
    image.set_sform(matrix, int(rng.integers(1, 3)))
    image.header.set_xyzt_units(rng.choice(["mm", "micron", "meter"]))
    image.to_filename(path)


def analyze(path, values, rng):
    (nibabel.AnalyzeImage, nibabel.Spm2AnalyzeImage)[rng.integers(2)](values, draw_matrix(rng)).to_filename(path)


def nrrd_file(path, values, rng):
    matrix, units = draw_matrix(rng, values.ndim), [rng.choice(["nm", "microns", "mm", "cm"])] * values.ndim
    space = {"space": rng.choice(["RAS", "LAS", "LPS"])} if values.ndim == 3 else {"space dimension": 2}
    header = {"space directions": matrix[:-1, :-1].T, "space origin": matrix[:-1, -1], "space units": units, **space}
    bare = {"spacings": rng.uniform(0.5, 2, values.ndim), "units": units, "axis mins": matrix[:-1, -1]}
    nrrd.write(path, values, header if rng.integers(4) else bare)


def through_itk(path, values, rng):
    matrix, image = draw_matrix(rng, values.ndim), sitk.GetImageFromArray(values.T)
    image.SetSpacing(np.linalg.norm(matrix[:-1, :-1], axis=0))
    image.SetDirection((matrix[:-1, :-1] / image.GetSpacing()).ravel())
    image.SetOrigin(matrix[:-1, -1])
    sitk.WriteImage(image, path)


def tiff(path, values, rng):
    axes, size = "ZYX"[-values.ndim :], rng.uniform(0.5, 2)
    options = [
        {"imagej": True, "metadata": {"axes": axes, "unit": "nm", "spacing": size}},
        {"ome": True, "metadata": {"axes": axes, "PhysicalSizeX": size}},
        {"resolutionunit": "INCH"},
    ][rng.integers(3)]
    orientation = [(274, "H", 1, int(rng.integers(1, 9)))]
    tifffile.imwrite(path, values.T, resolution=tuple(rng.uniform(1, 3, 2)), extratags=orientation, **options)


def photograph(path, values, rng):
    exif = Image.Exif()
    exif[274] = int(rng.integers(1, 9))
    Image.fromarray(values).save(path, exif=exif, dpi=(int(rng.integers(72, 600)), 300), quality=100)


def series(path, values, rng):
    write_slices(path, values, draw_matrix(rng))


def enhanced(path, values, rng):
    write_enhanced(path, values, draw_matrix(rng), range(values.shape[2]))


FILES = [
    ("a.nii", nifti, SHAPE),
    ("flat.nii", nifti, SHAPE[:2]),
    ("slice.nii", nifti, (14, 1, 12)),
    ("a.hdr", analyze, SHAPE),
    ("a.nrrd", nrrd_file, SHAPE),
    ("flat.nrrd", nrrd_file, SHAPE[:2]),
    ("a.mha", through_itk, SHAPE),
    ("flat.mha", through_itk, SHAPE[:2]),
    ("scaled.png", through_itk, SHAPE[:2]),
    ("a.tif", tiff, SHAPE),
    ("flat.tif", tiff, SHAPE[:2]),
    ("a.jpg", photograph, SHAPE[:2]),
    ("a.png", photograph, SHAPE[:2]),
    ("series", series, SHAPE),
    ("slice", series, (14, 17, 1)),
    ("a.dcm", enhanced, SHAPE),
]


def smooth(shape, rng):
    noise = ndimage.gaussian_filter(rng.normal(size=shape), 2)
    return (50 + 200 * (noise - noise.min()) / np.ptp(noise)).astype(np.uint8)


def opened(path):
    """As a user would open it, and take a slice or a channel of it."""
    image = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(path)) if Path(path).is_dir() else path)
    if image.GetNumberOfComponentsPerPixel() > 1:
        image = sitk.VectorIndexSelectionCast(image, 0)
    return sitk.Cast(image[tuple(0 if size == 1 else slice(None) for size in image.GetSize())], sitk.sitkFloat32)


def pulled(moving, warp, reference):
    transform = sitk.DisplacementFieldTransform(sitk.ReadImage(warp, sitk.sitkVectorFloat64))
    return sitk.GetArrayFromImage(sitk.Resample(moving, reference, transform, sitk.sitkLinear, np.nan))


def turns(data, image):
    """The flips and changes of axis order that give an array the shape of ITK's."""
    for order, flips in product(permutations(range(data.ndim)), product([1, -1], repeat=data.ndim)):
        if data.transpose(order).shape == image.GetSize()[::-1]:
            yield lambda array, order=order, flips=flips: array.transpose(order)[tuple(np.s_[::k] for k in flips)]


def assert_close(theirs, ours, tolerance):
    """Grey levels change by about 20 a voxel. ITK does not carry a warp on beyond the centres of the outer voxels."""
    gaps = np.abs(theirs - ours)[(slice(1, -1),) * ours.ndim]
    assert np.isfinite(gaps).mean() > 0.4 and np.nanquantile(gaps, 0.99) < tolerance


def draw_transform(own, kind, rng):
    """To a template somewhere else, whose voxels are of about the subject's size."""
    ndim, unit = own.ndim, own.spacing.mean()
    template = Grid((13, 16, 11)[:ndim], np.diag([*[unit] * ndim, 1]) @ draw_matrix(rng, ndim))
    if kind == "picture":
        template.grid_to_world[:2, :2] = [[0, unit], [1.2 * unit, 0]]
    indices = np.eye(ndim + 1)
    indices[:-1, :-1] = linalg.expm(rng.normal(0, 0.05, (ndim, ndim)))
    bend = ndimage.gaussian_filter(rng.normal(size=(ndim, *template.shape)), (0, *[4] * ndim))
    affine = template.grid_to_world @ indices @ own.world_to_grid
    return SubjectTransform(own, template, affine, (bend / np.abs(bend).max()).astype(np.float32))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(("name", "write", "shape"), FILES, ids=[name for name, *_ in FILES])
def test_the_warps_hold_for_the_users_own_file(name, write, shape, seed, tmp_path):
    path, rng = str(tmp_path / name), np.random.default_rng(seed)
    write(path, smooth(shape, rng), rng)
    [source] = collect_sources([path])
    subject, own = source.read(), opened(path)
    transform = draw_transform(subject.grid, subject.kind, rng)
    views = View.of(transform.template_grid, subject.kind), View.of(subject.grid, subject.kind, source.itk_grid())
    [warp] = export.write_warp(tmp_path / "out_warp", transform, *views)
    [inverse_warp] = export.write_inverse_warp(tmp_path / "out_inverse_warp", transform, *views)
    warped = np.nan_to_num(transform.to_template(subject.data), nan=0.0)
    template = opened(export.write_image(tmp_path / "warped", warped, transform.template_grid, subject.kind)[0])
    assert_close(pulled(own, warp, template), sitk.GetArrayFromImage(template), 0.2)

    # ITK may hold the voxels in another order. On a sheared grid it also interpolates the inverse warp.
    turn = min(
        turns(subject.data, own), key=lambda turn: np.abs(turn(subject.data) - sitk.GetArrayFromImage(own)).sum()
    )
    drawn = smooth(transform.template_grid.shape, rng).astype(np.float32)
    template = opened(export.write_image(tmp_path / "drawn", drawn, transform.template_grid, subject.kind)[0])
    assert_close(pulled(template, inverse_warp, own), turn(transform.to_subject(drawn)), 1.0)


@pytest.mark.parametrize(("name", "write", "shape"), [row for row in FILES if row[0] in ("a.hdr", "a.tif", "series")])
def test_labels_lie_on_the_users_file_in_itk_and_in_amala(name, write, shape, tmp_path):
    paths, images = [str(tmp_path / f"{k}{name}") for k in range(2)], []
    for k, path in enumerate(paths):
        images.append(smooth(shape, np.random.default_rng(0)) + k)
        write(path, images[k], np.random.default_rng(1))
    sources = collect_sources(paths)
    atlas = amala.Atlas(n_iter=2, random_state=0).fit(paths, labels=[one.read().data > 150 for one in sources])
    [result] = atlas.register(paths[:1], output=tmp_path / "out")
    [labels], [warp], [warped] = (tmp_path.glob(f"out/{result.name}_{x}.*") for x in ("labels", "warp", "warped"))
    own = opened(paths[0])
    overlay = sitk.GetArrayFromImage(sitk.Resample(opened(labels), own)) > 0.5
    assert np.mean(overlay == (sitk.GetArrayFromImage(own) > 150)) > 0.95
    assert read_label_map(labels).grid.matches(sources[0].header()[0])
    assert np.nanmedian(np.abs(pulled(own, warp, opened(warped)).T - result.warped)) < 0.1
