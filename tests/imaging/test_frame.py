import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits

from amala._core.threads import single_threaded_blas
from amala._errors import InputError
from amala.imaging.alignment.build import build_frame
from amala.imaging.alignment.extent import move, translation
from amala.imaging.alignment.frame import Frame
from amala.imaging.image import Grid, Image

SHAPES = {2: (56, 64), 3: (28, 32, 26)}
SPOTS = np.array([[-0.45, -0.3, 0.1], [0.35, -0.4, -0.2], [0.1, 0.45, 0.25], [-0.3, 0.2, -0.35], [0.5, 0.1, 0.3]])
# In voxels. The 3D phantom is small and nearly round, so its pose is less certain.
SCATTER = {2: 0.4, 3: 1.0}
both_dimensions = pytest.mark.parametrize("ndim", [2, 3])


def phantom(points):
    """An ellipsoid with spots and no symmetry, as a function of points in a ball of radius 1."""
    ndim = points.shape[-1]
    radius = np.linalg.norm(points / [0.85, 1.0, 0.8][:ndim], axis=-1)
    value = np.ones(radius.shape)
    for spot, depth in zip(SPOTS[:, :ndim], (-0.7, 0.5, -0.6, 0.4, -0.5), strict=True):
        value += depth * np.exp(-np.square(points - spot).sum(axis=-1) / 0.05)
    return value * (1 + np.tanh((1 - radius) * 12)) / 2


def population(ndim, n=6, shape=None, motion=1.0, noise=0.01, seed=0):
    """Scans of the phantom in random poses, and the matrices from the phantom to each one's world."""
    rng, shape = np.random.default_rng(seed), shape or SHAPES[ndim]
    grid = Grid(shape, np.eye(ndim + 1))
    voxels = np.moveaxis(np.indices(shape), 0, -1)
    images, poses = [], []
    for number in range(n):
        turn = motion * rng.normal(0, 0.1, 3) * [ndim == 3, ndim == 3, 1]
        stretch = np.exp(motion * rng.normal(0, 0.04, ndim))
        pose = translation((np.array(shape) - 1) / 2 + motion * rng.uniform(-1.5, 1.5, ndim))
        pose[:-1, :-1] = Rotation.from_rotvec(turn).as_matrix()[:ndim, :ndim] * stretch * 0.36 * min(SHAPES[ndim])
        data = phantom(move(np.linalg.inv(pose), voxels)) + rng.normal(0, noise, shape)
        images.append(Image(data.astype(np.float32), grid, f"image {number}", "scan"))
        poses.append(pose)
    return images, poses


def moved(image, matrix):
    return replace(image, grid=Grid(image.grid.shape, matrix @ image.grid.grid_to_world))


def cropped(image, window):
    data = image.data[window]
    start = [part.start or 0 for part in window] + [0] * (data.ndim - len(window))
    return replace(image, data=data, grid=Grid(data.shape, image.grid.grid_to_world @ translation(np.array(start))))


def landmarks(placements, poses):
    """Where the phantom's spots land in the template's world: (images, spots, ndim)."""
    spots = SPOTS[:, : len(poses[0]) - 1]
    return np.array([move(at.subject_to_template @ pose, spots) for at, pose in zip(placements, poses, strict=True)])


def scatter(placements, poses):
    points = landmarks(placements, poses)
    return np.linalg.norm(points - np.median(points, axis=0), axis=-1).max()


def placed(frame, images, placements):
    return np.array([frame.place(*pair) for pair in zip(images, placements, strict=True)])


def mean_of(frame, images, placements):
    return np.ma.masked_invalid(placed(frame, images, placements)).mean(axis=0).filled(0)


def seen_at(frame, data, points):
    return ndimage.map_coordinates(data, move(frame.grid.world_to_grid, points).T, order=1, cval=np.nan)


@both_dimensions
def test_known_poses_are_undone_and_the_template_has_their_average(ndim):
    images, poses = population(ndim)
    frame, placements = build_frame(images)
    assert scatter(placements, poses) < SCATTER[ndim]
    average = np.mean([move(pose, SPOTS[:, :ndim]) for pose in poses], axis=0)
    np.testing.assert_allclose(landmarks(placements, poses).mean(axis=0), average, atol=0.25)
    assert frame.grid.matches(images[0].grid)


def test_images_beyond_those_in_the_mean_count_in_the_average_pose():
    images, poses = population(2, n=31)
    growth = np.diag([1.15, 1.15, 1])
    images[1::2], poses[1::2] = [moved(image, growth) for image in images[1::2]], list(growth @ poses[1::2])
    volumes = [np.linalg.det(at.subject_to_template) for at in build_frame(images)[1]]
    assert abs(np.log(volumes).mean()) < 0.02


@both_dimensions
def test_a_saved_frame_locates_the_pilot_as_building_did_and_new_images_with_it(ndim, tmp_path):
    images, poses = population(ndim, n=8)
    frame, placements = build_frame(images[:5])
    np.savez(tmp_path / "frame.npz", **frame.to_arrays())
    for copy in (Frame.from_arrays(np.load(tmp_path / "frame.npz")), pickle.loads(pickle.dumps(frame))):
        with single_threaded_blas():  # as in a fit: on some processors, BLAS's sums depend on its threads
            again = [copy.locate(image) for image in images]
        np.testing.assert_array_equal(placed(copy, images[:5], again[:5]), placed(frame, images[:5], placements))
        assert scatter(again, poses) < SCATTER[ndim]


def test_threads_do_not_change_a_bit():
    images, _ = population(3, n=3, shape=(60, 60, 60))
    images = [cropped(image, np.s_[number:,]) for number, image in enumerate(images)]
    results = []
    for n_threads in (1, 2):
        with threadpool_limits(n_threads):
            frame, placements = build_frame(images, n_threads=n_threads)
            results.append([frame.place(*pair, n_threads) for pair in zip(images, placements, strict=True)])
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize("align", ["translation", "rigid"])
def test_restricted_alignments_stay_in_their_group(align):
    images, poses = population(2)
    placements = build_frame(images, align=align)[1]
    for placement in placements:
        linear = placement.subject_to_template[:-1, :-1]
        np.testing.assert_allclose(linear.T @ linear if align == "rigid" else linear, np.eye(2), atol=1e-9)
    assert scatter(placements, poses) < 0.8 * scatter(build_frame(images, align="none")[1], poses)


def test_without_alignment_headers_are_trusted():
    image = population(2, n=1)[0][0]
    images = [cropped(image, np.s_[:40, :]), cropped(image, np.s_[10:, 3:])]
    frame, placements = build_frame(images, align="none", normalize=False)
    first, second = placed(frame, images, placements)
    both = np.isfinite(first + second)
    assert both.sum() > 1000
    np.testing.assert_array_equal(first[both], second[both])


@pytest.mark.parametrize("noise", [0.0, 0.5])
def test_tiny_pictures_are_not_aligned(noise):
    images = [replace(image, kind="picture") for image in population(2, shape=(32, 32), noise=noise)[0]]
    for placement in build_frame(images)[1]:
        np.testing.assert_array_equal(placement.subject_to_template, np.eye(3))


@pytest.mark.parametrize("noise", [0.0, 0.5])
def test_a_stack_of_arrays_keeps_its_grid_and_scale(noise):
    images = [replace(image, kind="array") for image in population(2, noise=noise)[0]]
    images[0] = replace(images[0], data=1.5 * images[0].data)
    frame, placements = build_frame(images)
    restored = frame.intensity_offset + frame.intensity_scale * placed(frame, images, placements)
    assert not frame.normalized
    np.testing.assert_allclose(restored, [image.data for image in images], atol=1e-6)


@both_dimensions
def test_a_reference_gives_its_grid_and_pose(ndim):
    images, poses = population(ndim)
    shift = translation(np.full(ndim, 80.0))
    reference = moved(cropped(images[0], np.s_[2:, 1:]), shift)
    frame, placements = build_frame(images[1:], reference=reference)
    assert frame.grid.matches(reference.grid)
    assert np.abs(landmarks(placements, poses[1:]) - move(shift @ poses[0], SPOTS[:, :ndim])).max() < 0.5


def test_a_blank_reference_is_a_grid_with_the_population_at_its_centre():
    images, poses = population(2)
    grid = Grid((41, 41), np.array([[2.0, 0, 100], [0, 2, 100], [0, 0, 1]]))
    frame, placements = build_frame(images, reference=Image(np.zeros(grid.shape, np.float32), grid, "blank"))
    assert frame.grid.matches(grid)
    np.testing.assert_allclose((placements[0].subject_to_template @ poses[0])[:2, 2], 140, atol=1.5)


@pytest.mark.parametrize("spacing", [2.0, 0.5, (1.0, 2.0)])
@pytest.mark.parametrize("align", ["auto", "none"])
def test_spacing_changes_the_resolution_and_not_the_picture(spacing, align):
    images, poses = population(2)
    frame, placements = build_frame(images, spacing=spacing, align=align)
    np.testing.assert_allclose(frame.grid.spacing, np.broadcast_to(spacing, 2))
    np.testing.assert_allclose(frame.grid.spacing * frame.grid.shape, SHAPES[2])
    data = placements[0].offset + placements[0].scale * frame.place(images[0], placements[0])
    np.testing.assert_allclose(seen_at(frame, data, landmarks(placements, poses)[0]), phantom(SPOTS[:, :2]), atol=0.13)


@pytest.mark.parametrize(
    "options",
    [{"align": "elastic"}, {"normalize": "yes"}, {"spacing": 0}, {"spacing": (1, 1, 1)}, {"spacing": "fine"}],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(InputError, match=f"^{next(iter(options))} is"):
        build_frame(population(2, n=2)[0], **options)


def test_an_image_of_another_dimension_is_named():
    frame, _ = build_frame(population(2, n=2)[0])
    with pytest.raises(InputError, match="image 0: the image is 3D, but the template is 2D"):
        frame.locate(population(3, n=1)[0][0])


def restored(image, order, flips):
    """The same voxels at the same world points, with the axes reordered and then flipped."""
    data = np.flip(image.data.transpose(order), flips)
    matrix = image.grid.grid_to_world[:, [*order, -1]]
    for axis in flips:
        matrix[:, -1] += (data.shape[axis] - 1) * matrix[:, axis]
        matrix[:, axis] *= -1
    return replace(image, data=data, grid=Grid(data.shape, matrix))


def test_storage_does_not_change_the_template():
    images, poses = population(3)
    padded = Grid((37, 41, 35), translation(np.full(3, -4.0)))
    finer = Grid((55, 32, 26), np.diag([0.5, 1, 1, 1]))
    stored = [
        restored(images[0], (2, 0, 1), ()),
        restored(images[1], (0, 1, 2), (0,)),
        restored(images[2], (1, 0, 2), (1, 2)),
        replace(images[3], data=np.pad(images[3].data, (4, 5)), grid=padded),
        replace(images[4], data=ndimage.zoom(images[4].data, (55 / 28, 1, 1)), grid=finer),
        images[5],
    ]
    points = move(np.mean(poses, axis=0), np.random.default_rng(0).uniform(-0.7, 0.7, (500, 3)))
    templates = []
    for version in (images, stored):
        frame, placements = build_frame(version)
        grey = frame.intensity_offset + frame.intensity_scale * mean_of(frame, version, placements)
        templates.append(seen_at(frame, grey, points))
        assert scatter(placements, poses) < SCATTER[3]
    np.testing.assert_allclose(frame.grid.spacing, 1)
    assert np.abs(templates[0] - templates[1]).mean() < 0.015


def test_copies_in_other_storage_land_on_the_same_voxels():
    image = population(3, n=1)[0][0]
    images = [image, restored(image, (2, 1, 0), (0,)), moved(image, translation(np.array([50.3, -7, 0.5])))]
    frame, placements = build_frame(images)
    first, *others = placed(frame, images, placements)
    for other in others:
        np.testing.assert_array_equal(other, first)


@both_dimensions
def test_far_origins_and_objects_at_the_edge_are_neither_lost_nor_clipped(ndim):
    images, poses = population(ndim)
    rng = np.random.default_rng(1)
    for row, image in enumerate(images):
        before = 24 * rng.integers(0, 2, ndim)
        data = np.pad(image.data, np.transpose([before, 24 - before]))
        origin = translation(50.0 * rng.integers(-1, 2, ndim))
        images[row] = replace(image, data=data, grid=Grid(data.shape, origin))
        poses[row] = origin @ translation(before) @ poses[row]
    frame, placements = build_frame(images)
    assert scatter(placements, poses) < SCATTER[ndim]
    mean = mean_of(frame, images, placements)
    assert all(np.take(mean, [0, -1], axis).max() < 0.1 for axis in range(ndim))
    assert mean.size < 1.15 * np.prod(SHAPES[ndim]), "the padding is not worth fitting"


@both_dimensions
@pytest.mark.parametrize("keeps_origin", [True, False])
def test_a_third_cropped_off_half_the_images_darkens_nothing(ndim, keeps_origin):
    images, poses = population(ndim, n=8)
    third = SHAPES[ndim][0] // 3
    for row in (0, 2, 4, 6):
        images[row] = cropped(images[row], np.s_[third:,] if row % 4 else np.s_[:-third,])
        if not keeps_origin:
            to_origin = images[row].grid.world_to_grid
            images[row], poses[row] = moved(images[row], to_origin), to_origin @ poses[row]
    frame, placements = build_frame(images)
    assert scatter(placements, poses) < SCATTER[ndim] + 0.4
    grey = frame.intensity_offset + frame.intensity_scale * mean_of(frame, images, placements)
    ends = np.array([[-0.65, 0.1, 0], [0, 0, 0], [0.65, -0.1, 0]])[:, :ndim]
    points = move(placements[1].subject_to_template @ poses[1], ends)
    np.testing.assert_allclose(seen_at(frame, grey, points), phantom(ends), atol=0.06)


def test_masked_voxels_stay_unobserved_and_do_not_steer():
    images, poses = population(2)
    images[0].data[20:32, 10:30] = np.nan
    images[1].data[np.random.default_rng(0).random(SHAPES[2]) < 0.3] = np.nan
    images[2].data[3, 3] = 1e6
    frame, placements = build_frame(images)
    assert scatter(placements, poses) < 0.5
    assert np.isnan(frame.place(images[0], placements[0])[15:40, 5:35]).sum() == pytest.approx(240, rel=0.2)


def test_smooth_bias_does_not_steer():
    images, poses = population(2)
    ramp = np.exp(np.linspace(-0.4, 0.4, SHAPES[2][1], dtype=np.float32))
    images = [replace(image, data=image.data * ramp ** (-1) ** row) for row, image in enumerate(images)]
    assert scatter(build_frame(images)[1], poses) < 0.5


RESCALINGS = [lambda x: x * 1e4, lambda x: x * 1e-4, lambda x: x - 1000, lambda x: (x - x.mean()) / x.std()]


@pytest.mark.parametrize("rescale", RESCALINGS, ids=["large", "small", "shifted", "z-scored"])
@pytest.mark.parametrize("every", [1, 2])
@pytest.mark.parametrize("kind", ["scan", "array"])
def test_the_grey_scale_changes_neither_poses_nor_working_levels(rescale, every, kind):
    images = [replace(image, kind=kind) for image in population(2)[0]]
    changed = images.copy()
    changed[::every] = [replace(image, data=rescale(image.data)) for image in images[::every]]
    (frame, placements), (other, other_placements) = build_frame(images), build_frame(changed)
    for first, second in zip(placements, other_placements, strict=True):
        np.testing.assert_allclose(first.subject_to_template, second.subject_to_template, atol=0.02)
    difference = placed(frame, images, placements) - placed(other, changed, other_placements)
    assert np.nanmax(np.abs(difference)) < 0.08


def test_a_new_scan_on_another_scale_gets_its_own():
    images, _ = population(2)
    frame, placements = build_frame(images)
    assert not frame.normalized
    stray = frame.locate(replace(images[0], data=1000 * images[0].data))
    assert stray.scale == pytest.approx(1000 * placements[0].scale, rel=0.03)


@pytest.mark.parametrize(("value", "cause"), [(7.0, "is constant"), (np.nan, "has no observed voxel")])
def test_an_image_that_shows_nothing_is_named(value, cause):
    images, _ = population(2, n=3)
    images[1].data[:] = value
    with pytest.raises(InputError, match=f"image 1: {cause}"):
        build_frame(images)


@both_dimensions
def test_tiny_voxels_behave_like_millimetres(ndim):
    images = [cropped(image, np.s_[row % 3 :,]) for row, image in enumerate(population(ndim)[0])]
    small = [moved(image, np.diag([0.018] * ndim + [1])) for image in images]
    (frame, placements), (other, other_placements) = build_frame(images), build_frame(small)
    np.testing.assert_allclose(other.grid.spacing, 0.018)
    assert np.nanmax(np.abs(placed(frame, images, placements) - placed(other, small, other_placements))) < 0.01


def test_sheared_and_oblique_headers_give_a_square_grid():
    images, poses = population(3)
    for row in range(len(images)):
        header = np.eye(4)
        header[:3, :3] = Rotation.from_rotvec([0.3, 0.02 * row, 0]).as_matrix()
        header[0, 1] += 0.02
        images[row], poses[row] = moved(images[row], header), header @ poses[row]
    frame, placements = build_frame(images)
    directions = frame.grid.grid_to_world[:3, :3] / frame.grid.spacing
    np.testing.assert_allclose(directions.T @ directions, np.eye(3), atol=1e-9)
    assert scatter(placements, poses) < SCATTER[3]


@pytest.mark.parametrize(
    "shape", [(32, 32, 1), (1, 32, 32), (64, 64, 3), (16, 16, 16), (8, 8), (3, 3), (2, 2, 2), (1, 9)]
)
@pytest.mark.parametrize("kind", ["scan", "array"])
def test_identical_images_of_any_shape_come_back_unchanged(shape, kind):
    data = ndimage.gaussian_filter(np.random.default_rng(0).random(shape, dtype=np.float32), 1)
    images = [Image(data, Grid.of_array(shape), "copy", kind)] * 3
    frame, placements = build_frame(images)
    grey = frame.intensity_offset + frame.intensity_scale * placed(frame, images, placements)
    np.testing.assert_allclose(grey, [data] * 3, atol=1e-6)


@pytest.mark.parametrize("shape", [(32, 32, 1), (64, 64, 3)])
def test_thin_volumes_are_aligned_in_their_plane_alone(shape):
    images, poses = population(3, shape=shape)
    frame, placements = build_frame(images)
    assert frame.grid.shape == shape
    for placement in placements:
        np.testing.assert_allclose(placement.subject_to_template[2], [0, 0, 1, 0], atol=1e-9)
    assert scatter(placements, poses) < scatter(build_frame(images, align="none")[1], poses)


@both_dimensions
@pytest.mark.parametrize("fault", ["upside down", "unrelated"])
def test_a_wrong_image_gets_a_low_similarity_and_spoils_nothing(ndim, fault):
    images, poses = population(ndim, n=8)
    clutter = ndimage.gaussian_filter(np.random.default_rng(0).random(SHAPES[ndim], dtype=np.float32), 2)
    images[0] = replace(images[0], data=images[0].data[::-1] if fault == "upside down" else clutter)
    wrong, *others = build_frame(images)[1]
    similarity = [placement.similarity for placement in others]
    assert wrong.similarity < (1 if fault == "upside down" else 0.8) * min(similarity)
    assert scatter(others, poses[1:]) < SCATTER[ndim]
