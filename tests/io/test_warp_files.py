"""SimpleITK applies the files that we write to a file that it wrote, and gets what we got."""

from types import SimpleNamespace

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from scipy import linalg, ndimage
from simulated import round_trip_error

from amala.imaging.image import Grid
from amala.imaging.transform import SubjectTransform
from amala.io.export import write_image, write_inverse_warp, write_labels, write_warp
from amala.io.inputs.sources import read_image
from amala.io.views import View

CASES = {
    "picture": (".png", (40, 34)),
    "slice": (".nii.gz", (40, 34)),
    "volume": (".nii.gz", (20, 24, 18)),
    "nrrd": (".nrrd", (20, 24, 18)),
}


def centre(grid):
    return (grid.grid_to_world @ [*(np.array(grid.shape) - 1) / 2, 1])[:-1]


def oblique_axes(rng, ndim):
    generator = rng.normal(size=(ndim, ndim))
    return linalg.expm(generator - generator.T)


def write_subject(path, shape, rng):
    ndim = len(shape)
    noise = ndimage.gaussian_filter(rng.normal(size=shape[::-1]), 2)
    image = sitk.GetImageFromArray(((noise - noise.min()) / np.ptp(noise) * 255).astype(np.uint8))
    if path.suffix != ".png":
        image.SetSpacing([0.8, 1.3, 1.7][:ndim])
        image.SetOrigin([-40, 25, 60][:ndim])
        image.SetDirection((oblique_axes(rng, ndim) * [-1, 1, 1][:ndim]).ravel())
    sitk.WriteImage(image, path)


def draw_transform(subject, rng):
    ndim = subject.grid.ndim
    template = Grid.of_array((36, 44))
    if subject.kind == "scan":
        to_world = np.eye(ndim + 1)
        to_world[:-1] = np.column_stack([oblique_axes(rng, ndim) * [1.2, 0.9, 1.5][:ndim], [7, -30, 9][:ndim]])
        template = Grid((36, 44) if ndim == 2 else (19, 26, 21), to_world)
    affine = np.eye(ndim + 1)
    affine[:-1, :-1] = 1.1 * linalg.expm(rng.normal(0, 0.1, (ndim, ndim)))
    affine[:-1, -1] = centre(template) - affine[:-1, :-1] @ centre(subject.grid)
    bend = ndimage.gaussian_filter(rng.normal(size=(ndim, *template.shape)), (0, *[5] * ndim))
    return SubjectTransform(subject.grid, template, affine, (2 * bend / np.abs(bend).max()).astype(np.float32))


@pytest.fixture(scope="module", params=CASES)
def case(request, tmp_path_factory):
    suffix, shape = CASES[request.param]
    folder, rng = tmp_path_factory.mktemp("warp"), np.random.default_rng(0)
    path = folder / f"subject{suffix}"
    write_subject(path, shape, rng)
    subject = read_image(path)
    transform = draw_transform(subject, rng)
    own, template, kind = subject.grid, transform.template_grid, subject.kind
    warped = np.nan_to_num(transform.to_template(subject.data))
    labels = np.array([0, 2, 1000])[np.digitize(warped, [100, 150])]
    between = transform, View.of(template, kind), View.of(own, kind)
    warps = write_warp(folder / "a_warp", *between) + write_inverse_warp(folder / "a_inverse_warp", *between)
    files = {
        "subject": [path],
        "warped": write_image(folder / "warped", warped, template, kind),
        "back": write_image(folder / "back", np.nan_to_num(transform.to_subject(warped)), own, kind),
        "labels": write_labels(folder / "labels", labels, template, kind),
        "own_labels": write_labels(folder / "own", transform.to_subject(labels, labels=True), own, kind),
        "jacobian": write_image(folder / "jacobian", transform.jacobian(), template, kind),
        "warp": warps[:1],
        "inverse_warp": warps[1:],
    }
    images = {name: sitk.ReadImage(paths[0]) for name, paths in files.items()}
    return SimpleNamespace(transform=transform, warp_path=files["warp"][0], **images)


def transform_of(field):
    return sitk.DisplacementFieldTransform(sitk.Cast(field, sitk.sitkVectorFloat64))


def apply(field, moving, reference, interpolator=sitk.sitkLinear):
    return sitk.Resample(moving, reference, transform_of(field), interpolator, 0, sitk.sitkFloat32)


def assert_same_image(theirs, ours, tolerance):
    """Subtracting raises unless both lie in one place. A voxel on the very edge may fall on either side."""
    gap = np.abs(sitk.GetArrayFromImage(theirs - sitk.Cast(ours, sitk.sitkFloat32)))
    assert np.mean(sitk.GetArrayFromImage(ours) > 0) > 0.3
    assert np.mean(gap > tolerance) < 1e-3


def test_the_warp_pulls_the_subject_onto_the_template(case):
    assert_same_image(apply(case.warp, case.subject, case.warped), case.warped, 0.02)


def test_the_inverse_warp_pulls_the_template_onto_the_subject(case):
    assert_same_image(apply(case.inverse_warp, case.warped, case.subject), case.back, 0.02)


def test_labels_are_carried_as_by_itk(case):
    theirs = apply(case.inverse_warp, case.labels, case.subject, sitk.sitkLabelLinear)
    assert_same_image(theirs, case.own_labels, 0)


def test_the_jacobian_is_that_of_the_warp(case):
    ndim = case.warp.GetDimension()
    direction = np.reshape(case.warp.GetDirection(), (ndim, ndim))
    # ITK's filter ignores the direction of the axes, so it gets the vectors along them.
    along_axes = sitk.GetImageFromArray(sitk.GetArrayFromImage(case.warp) @ direction, isVector=True)
    along_axes.SetSpacing(case.warp.GetSpacing())
    theirs = sitk.GetArrayFromImage(sitk.DisplacementFieldJacobianDeterminant(along_axes))
    ours, inner = sitk.GetArrayFromImage(case.jacobian), (slice(1, -1),) * ndim
    assert np.ptp(ours) > 0.2
    np.testing.assert_allclose(ours[inner], theirs[inner], atol=1e-4)


def test_the_two_files_undo_each_other(case):
    there, back = transform_of(case.warp), transform_of(case.inverse_warp)
    size = np.array(case.warp.GetSize())
    for index in np.random.default_rng(0).uniform(0.4, 0.6, (20, len(size))) * size:
        start = case.warp.TransformContinuousIndexToPhysicalPoint(index)
        np.testing.assert_allclose(back.TransformPoint(there.TransformPoint(start)), start, atol=0.05)


def test_a_warp_has_the_header_and_the_grid_that_itk_expects(case):
    image, size = nibabel.load(case.warp_path), case.warped.GetSize()
    assert image.shape == (*size, *[1] * (4 - len(size)), len(size))
    assert image.header["intent_code"] == 1007
    assert case.warp.IsSameImageGeometryAs(case.warped)
    assert case.inverse_warp.IsSameImageGeometryAs(case.subject)


def test_the_inverse_leads_back(case):
    assert round_trip_error(case.transform) < 0.01


def test_folded_voxels_are_counted():
    grid, field = Grid.of_array((10, 4)), np.zeros((2, 10, 4), np.float32)
    field[0, 5:] = -3  # central differences see the jump from rows 4 and 5
    assert SubjectTransform(grid, grid, np.eye(3), field).folded_fraction() == pytest.approx(0.2)
