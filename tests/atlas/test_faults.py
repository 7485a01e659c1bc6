"""What goes wrong in other atlas tools, from the files to the fitted template."""

import multiprocessing

import nibabel
import numpy as np
import pytest
from scipy import ndimage
from simulated import save_scans, simulate

import amala

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def fit(images, *, labels=None, masks=None, **options):
    return amala.Atlas(**{"random_state": 0, "n_iter": 6, **options}).fit(images, labels=labels, masks=masks)


def scans(arrays, affine=None):
    return [nibabel.Nifti1Image(array, np.eye(4) if affine is None else affine) for array in arrays]


def shift(*offset):
    return nibabel.affines.from_matvec(np.eye(3), offset)


def at(atlas, points):
    """The template at RAS points, (3, n)."""
    indices = nibabel.affines.apply_affine(np.linalg.inv(atlas.affine_), points.T).T
    return ndimage.map_coordinates(atlas.template_, indices, order=1, mode="nearest")


@pytest.fixture(scope="module")
def volumes():
    return simulate(8, (26, 28, 24), noise=0.02, size=0.7)


@pytest.fixture(scope="module")
def plain(volumes):
    return fit(scans(volumes.images))


@pytest.fixture(scope="module")
def inside(volumes):
    return np.argwhere(volumes.labels[0] > 0).T.astype(float)


def test_storage_does_not_change_the_template(volumes, plain, inside):
    stored = scans(volumes.images)
    stored[0] = stored[0].as_reoriented([[2, 1], [0, 1], [1, 1]])
    stored[1] = stored[1].as_reoriented([[0, -1], [1, 1], [2, 1]])
    stored[2] = nibabel.Nifti1Image(np.pad(volumes.images[2], (3, 6)), shift(-3, -3, -3))
    stored[3] = nibabel.Nifti1Image(ndimage.zoom(volumes.images[3], (51 / 26, 1, 1)), np.diag([0.5, 1, 1, 1]))
    assert np.abs(at(fit(stored), inside) - at(plain, inside)).mean() < 0.025


def test_far_origins_and_objects_at_the_edge_are_not_clipped(volumes, plain):
    rng, moved = np.random.default_rng(0), []
    for image in volumes.images:
        before = 16 * rng.integers(0, 2, 3)
        padded = np.pad(image, np.transpose([before, 16 - before]))
        moved.append(nibabel.Nifti1Image(padded, shift(*50 * rng.integers(-1, 2, 3))))
    template = fit(moved).template_
    assert np.count_nonzero(template > 0.5) == pytest.approx(np.count_nonzero(plain.template_ > 0.5), rel=0.04)
    assert max(np.take(template, [0, -1], axis).max() for axis in range(3)) < 0.25


def test_a_long_run_does_not_drift():
    truth = simulate(12, (24, 24))
    template = fit(truth.images, n_iter=500).template_
    np.testing.assert_allclose(*(ndimage.center_of_mass(x > 0.5) for x in (template, truth.template)), atol=0.4)
    assert np.count_nonzero(template > 0.5) == pytest.approx(np.count_nonzero(truth.template > 0.5), rel=0.08)


def test_cropping_half_the_images_darkens_nothing(volumes, plain, inside):
    cropped = [scan.slicer[9:] if number % 2 else scan for number, scan in enumerate(scans(volumes.images))]
    core = np.argwhere(ndimage.binary_erosion(volumes.template > 0.3, iterations=2)).T.astype(float)
    there = core[:, core[0] < 9]
    assert at(fit(cropped), there).mean() == pytest.approx(at(plain, there).mean(), rel=0.05)


@pytest.mark.parametrize(
    "rescale",
    [lambda x: x * 1e4, lambda x: x * 1e-4, lambda x: x - 1000, lambda x: (x - x.mean()) / x.std()],
    ids=["large", "small", "shifted", "z-scored"],
)
def test_the_grey_scale_does_not_change_the_deformations(volumes, plain, rescale):
    changed = scans(map(rescale, volumes.images))
    ours, theirs = fit(changed).register(changed[:1])[0], plain.register(scans(volumes.images[:1]))[0]
    inside = volumes.labels[0] > 0
    assert np.abs(ours.inverse_warp - theirs.inverse_warp)[inside].mean() < 0.1
    assert np.abs(theirs.inverse_warp)[inside].mean() > 0.25


def test_a_constant_image_is_named(volumes, tmp_path):
    save_scans(tmp_path, [*volumes.images[:2], np.full_like(volumes.images[0], 7)])
    with pytest.raises(amala.InputError, match=r"s2\.nii\.gz.*constant"):
        fit(tmp_path)


def test_tiny_voxels_and_a_sheared_header_behave_like_millimetres(volumes, plain, inside):
    tiny = fit(scans(volumes.images, np.diag([0.018, 0.018, 0.018, 1])))
    assert np.abs(tiny.template_ - plain.template_).mean() < 0.005
    np.testing.assert_allclose(tiny.variability_.mean(), 0.018 * plain.variability_.mean(), rtol=0.05)
    sheared = np.eye(4)
    sheared[0, 1] = 0.01
    assert np.abs(fit(scans(volumes.images, sheared)).template_ - plain.template_).mean() < 0.01


@pytest.mark.parametrize("shape", [(32, 32, 1), (16, 16, 16, 1), (64, 64, 3), (8, 8), (3, 3), (2, 2, 2)])
@pytest.mark.parametrize("as_files", [False, True])
def test_identical_images_of_any_shape_give_that_image(shape, as_files, tmp_path):
    image = np.random.default_rng(0).random(shape, np.float32)
    images = save_scans(tmp_path, [image] * 3) if as_files else [image] * 3
    atlas = fit(images, n_iter=None)
    np.testing.assert_allclose(atlas.template_.squeeze(), image.squeeze(), atol=0.02 * np.ptp(image))
    assert np.isfinite(atlas.sample(1)).all() and np.isfinite(atlas.score(images))
    assert np.isfinite(atlas.register(images[:1])[0].jacobian).all()


def test_a_mask_must_lie_on_its_image_and_then_hides(volumes, plain, tmp_path):
    spoilt, masks = volumes.images.copy(), np.ones(volumes.images.shape, int)
    spoilt[:4, 10:16, 10:16], masks[:4, 10:16, 10:16] = 5, 0
    save_scans(tmp_path / "images", spoilt)
    save_scans(tmp_path / "near", masks, shift(1e-7, 0, 0))
    save_scans(tmp_path / "far", masks, shift(5, 0, 0))
    assert np.abs(fit(tmp_path / "images", masks=tmp_path / "near").template_ - plain.template_).mean() < 0.02
    with pytest.raises(amala.InputError, match=r"far.s0\.nii\.gz.*5 mm apart"):
        fit(tmp_path / "images", masks=tmp_path / "far")


def test_scaled_labels_come_out_exact_under_distinct_and_odd_names(volumes, tmp_path):
    names = ["a/t1.nii", "b/t1.nii", "é, v1.2/my scan.v2.nii"]
    images = save_scans(tmp_path / "images", volumes.images[:3], names=names)
    labels = save_scans(tmp_path / "labels", volumes.labels[:3], names=names)
    for path, values in zip(labels, volumes.labels, strict=False):
        nibabel.save(nibabel.Nifti1Image(values.astype(float), np.eye(4), dtype=np.int16), path)
    assert nibabel.load(labels[0]).dataobj.slope != 1
    fit(images, labels=labels).register(images, output=tmp_path / "out")
    for name in ("a_t1", "b_t1", "my scan.v2"):
        written = np.asarray(nibabel.load(tmp_path / "out" / f"{name}_labels.nii.gz").dataobj)
        assert written.dtype.kind in "iu" and np.unique(written).tolist() == [0, 2, 1000]


@pytest.mark.parametrize("fault", ["upside down", "unrelated"])
@pytest.mark.parametrize("as_scans", [False, True])
def test_a_wrong_image_is_flagged_and_spoils_nothing(fault, as_scans):
    truth = simulate(10, (48, 44))
    clutter = ndimage.gaussian_filter(np.random.default_rng(0).random((48, 44), np.float32), 2)
    images = [*truth.images, truth.images[0, ::-1] if fault == "upside down" else 20 * (clutter - 0.48)]
    with pytest.warns(UserWarning, match="left 1 out.*\nimage_0010: "):
        spoilt, clean = (fit(scans(some) if as_scans else some) for some in (images, images[:-1]))
    assert spoilt.subjects_["outlier"].tolist() == [False] * 10 + [True]
    assert np.abs(spoilt.template_ - clean.template_).mean() < 0.025


def fit_template(images):
    return fit(images, n_jobs=2).template_


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_fits_after_its_parent(volumes):
    parents = fit_template(volumes.images)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(fit_template, [volumes.images]).get(timeout=120), parents)
