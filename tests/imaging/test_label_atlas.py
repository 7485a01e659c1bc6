import pickle
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np
import pytest
from overlap import dice
from scipy import ndimage

from amala._errors import InputError
from amala.imaging.image import Grid, Image
from amala.imaging.labels import MOST_SUBJECTS, LabelAtlas
from amala.imaging.transform import SubjectTransform

VALUES = np.array([0, 2, 1000])
SHAPES = [(20, 24), (9, 12, 10)]


def draw_subject(shape, seed, values=VALUES):
    """Blobs of labels on a grid smaller than the template's, and a transform that shifts and bends them."""
    rng, ndim = np.random.default_rng(seed), len(shape)
    grid = Grid(tuple(length - 2 for length in shape), np.eye(ndim + 1))
    scores = ndimage.gaussian_filter(rng.normal(size=(len(values), *grid.shape)), (0, *[1.5] * ndim))
    shift = np.eye(ndim + 1)
    shift[:-1, -1] = rng.normal(1, 1, ndim)
    bend = ndimage.gaussian_filter(rng.normal(0, 6, (ndim, *shape)), (0, *[3] * ndim)).astype(np.float32)
    transform = SubjectTransform(grid, Grid(shape, np.eye(ndim + 1)), shift, bend)
    return Image(values[scores.argmax(axis=0)], grid, "labels"), transform


def interpolate(maps, warp):
    """SciPy's linear interpolation of each map at x + warp(x); 0 outside. Indices are world coordinates."""
    points = np.indices(warp.shape[1:]) + warp
    inside = ((points.T >= -0.5) & (np.subtract(maps[0].shape, 0.5) > points.T)).T.all(axis=0)
    return np.array([ndimage.map_coordinates(one * 1.0, points, order=1, mode="nearest") for one in maps]) * inside


def dense_votes(labels, transform):
    return interpolate([labels.data == value for value in VALUES], transform.warp())


def assert_most_probable(labels, probabilities):
    """Votes are rounded, so a near tie may go either way."""
    assert np.unique(labels).tolist() == VALUES.tolist()
    chosen = np.take_along_axis(probabilities, np.searchsorted(VALUES, labels)[None], axis=0)[0]
    np.testing.assert_allclose(chosen, probabilities.max(axis=0), atol=1e-3)


@pytest.fixture(scope="module", params=SHAPES, ids=str)
def voted(request):
    """An atlas of three subjects, one of which lacks a label, and each label's share of each voxel."""
    subjects = [draw_subject(request.param, seed) for seed in (0, 1)]
    subjects.append(draw_subject(request.param, 2, VALUES[[0, 2]]))
    votes = sum(dense_votes(*subject) for subject in subjects)
    votes[0] += votes.sum(axis=0) == 0
    return reduce(add, (LabelAtlas.vote(*subject) for subject in subjects)), votes / votes.sum(axis=0)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_vote_is_split_by_linear_weights(shape):
    labels, transform = draw_subject(shape, 0)
    atlas, expected = LabelAtlas.vote(labels, transform), dense_votes(labels, transform)
    assert atlas.values.tolist() == VALUES.tolist()
    votes = atlas.votes.toarray().T.reshape(expected.shape)
    np.testing.assert_allclose(votes / votes.max(), expected, atol=1e-3)
    assert_most_probable(transform.to_template(labels.data, labels=True), expected)


def test_the_atlas_holds_the_most_voted_label(voted):
    atlas, shares = voted
    assert atlas.n_subjects == 3
    assert_most_probable(atlas.hard(), shares)


def test_labels_are_carried_by_their_interpolated_shares(voted):
    atlas, shares = voted
    transforms = [draw_subject(atlas.shape, seed)[1] for seed in (3, 4)]
    expected = np.array([interpolate(shares, transform.inverse_warp()) for transform in transforms])
    expected[:, 0] += 1 - expected.sum(axis=1)
    assert_most_probable(atlas.carry(transforms[0]), expected[0])
    np.testing.assert_allclose(atlas.probabilities(transforms[:1]), expected[0], atol=1e-3)
    np.testing.assert_allclose(atlas.probabilities(iter(transforms)), expected.mean(axis=0), atol=1e-3)


@pytest.mark.parametrize("values", [[0, 2, 1000], [-5, 7, 2**40], [1, 255], [0, 65535]])
def test_labels_come_back_exactly_through_the_identity(values):
    labels, _ = draw_subject((12, 14), 0, np.array(values))
    grid = Grid(labels.grid.shape, np.diag([0.5, -3, 1]))
    identity = SubjectTransform(grid, grid, np.eye(3), np.zeros((2, *grid.shape), np.float32))
    atlas = LabelAtlas.vote(labels, identity)
    np.testing.assert_array_equal(atlas.carry(identity), labels.data)
    np.testing.assert_array_equal(identity.to_subject(labels.data, labels=True), labels.data)
    areas = [1.5 * np.sum(labels.data == value) for value in atlas.values]
    np.testing.assert_allclose(atlas.volumes(identity), areas)


def test_the_order_of_merging_does_not_matter():
    first, second, third = (LabelAtlas.vote(*draw_subject((9, 8), seed, VALUES + seed)) for seed in range(3))
    forwards = first + second + third
    grouped = third + (second + first)
    np.testing.assert_equal(forwards.to_arrays(), grouped.to_arrays())


def test_votes_that_cannot_be_summed_are_refused(voted):
    atlas, _ = voted
    with pytest.raises(ValueError, match="cannot be merged"):
        atlas + LabelAtlas.vote(*draw_subject((9, 8), 0))
    with pytest.raises(InputError, match="subjects can vote"):
        atlas + replace(atlas, n_subjects=MOST_SUBJECTS)


def test_a_used_atlas_survives_saving_and_pickling(voted):
    atlas, _ = voted
    transform = draw_subject(atlas.shape, 3)[1]
    expected = atlas.probabilities([transform])
    for copy in LabelAtlas.from_arrays(atlas.to_arrays()), pickle.loads(pickle.dumps(atlas)):
        np.testing.assert_array_equal(copy.probabilities([transform]), expected)


@pytest.mark.parametrize("name", ["shape", "values", "codes", "counts"])
def test_damaged_arrays_are_refused(voted, name):
    arrays = voted[0].to_arrays()
    with pytest.raises(ValueError):
        LabelAtlas.from_arrays({**arrays, name: arrays[name] + 1})


@pytest.mark.parametrize("shape", [(80, 90), (16, 36, 18)])
def test_one_and_two_threads_give_the_same_bits(shape):
    labels, transform = draw_subject(shape, 0)

    def results(n_threads):
        threaded = replace(transform, n_threads=n_threads)
        atlas = LabelAtlas.vote(labels, threaded)
        images = [threaded.template_pullback().read(labels.data, order=k, n_threads=n_threads) for k in (0, 1, 3)]
        fields = [threaded.warp(), threaded.inverse_warp(), threaded.jacobian()]
        return [atlas.to_arrays(), atlas.carry(threaded), atlas.probabilities([threaded]), images, fields]

    np.testing.assert_equal(results(1), results(2))


def test_dice_scores_the_large_structures_of_the_truth():
    truth = np.array([0, 0, 2, 2, 2, 1000, 1000, 7])
    estimate = np.array([0, 2, 2, 2, 2, 5, 0, 7])
    assert dice(truth, estimate, minimum_voxels=2) == {2: pytest.approx(6 / 7), 1000: 0}
