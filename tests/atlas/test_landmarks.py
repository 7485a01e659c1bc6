"""Landmarks against the known deformations of a simulation, and points against SimpleITK."""

import pickle

import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from simulated import landmarks_of, save_scans, simulate, two_kinds

import amala

pytestmark = pytest.mark.filterwarnings("ignore:Still changing", "ignore:There were too few")
SPOTS = np.array([[11.0, 13], [20, 13], [17, 23], [12, 21]])  # rows and columns of the template
OBLIQUE = np.array([[0, -1.2, 0.1, 30], [0.9, 0, 0, -20], [0, 0.09, 1.5, 5], [0, 0, 0, 1]])
OBLIQUE[:3, 2] = np.cross(OBLIQUE[:3, 0], OBLIQUE[:3, 1])


@pytest.fixture(scope="module")
def truth(population):
    return landmarks_of(population, SPOTS)[..., ::-1]


def fit(images, landmarks, **options):
    return amala.Atlas(random_state=0, n_iter=16).fit(images, landmarks=landmarks, **options)


def places(named):
    return np.array(list(named.values()))


@pytest.fixture(scope="module")
def marked(population, truth):
    return fit(population.images, truth)


def test_the_mean_places_are_the_true_ones_and_steer_nothing(marked, atlas):
    assert_allclose(places(marked.landmarks_), SPOTS[:, ::-1], atol=0.3)
    assert_array_equal(marked.template_, atlas.template_)
    assert atlas.landmarks_ is None and marked.subjects_["landmark_rms"].max() < 0.5


def test_new_images_are_marked(marked):
    new = simulate(6, seed=1)
    true, found = landmarks_of(new, SPOTS)[..., ::-1], [places(one.landmarks) for one in marked.register(new.images)]
    assert np.abs(found - true).mean() < 0.4 * np.abs(SPOTS[:, ::-1] - true).mean()


def test_they_are_saved_and_pickled(marked, tmp_path):
    marked.save(tmp_path)
    for again in (amala.load(tmp_path), pickle.loads(pickle.dumps(marked))):
        np.testing.assert_equal(again.landmarks_, marked.landmarks_)


def test_swapped_points_are_named_and_left_out(population, truth):
    swapped, missing = truth.copy(), truth.copy()
    swapped[3, :2], missing[3, :2] = truth[3, 1::-1], np.nan
    with pytest.warns(UserWarning, match=r"(far from|missing).*image_0003 \(1, 2\)") as caught:
        first, second = (fit(population.images, each) for each in (swapped, missing))
    assert sum("image_0003" in str(warning.message) for warning in caught) == 2
    np.testing.assert_equal(first.landmarks_, second.landmarks_)


def test_a_flagged_subject_does_not_count(population, truth):
    images = population.images.copy()
    images[0] = np.random.default_rng(0).normal(0.5, 0.5, images[0].shape)
    with pytest.warns(UserWarning):
        first, second = fit(images, truth), fit(images, [None, *truth[1:]])
    assert first.subjects_["outlier"][0]
    assert_allclose(places(first.landmarks_), places(second.landmarks_))


def test_each_component_of_a_mixture_has_its_own():
    images, kinds = two_kinds(6)
    given = np.array([[[7.0, 8]], [[12, 11]]])[kinds]
    mixture = amala.AtlasMixture(random_state=0, n_iter=8).fit(images, landmarks=given)
    for row, one in zip((0, -1), mixture.register(images[[0, -1]]), strict=True):
        assert_allclose(places(mixture.components_[one.component].landmarks_), given[row], atol=0.5)
        assert_allclose(places(one.landmarks), given[row], atol=1.5)


@pytest.fixture(scope="module", params=["scans", "pictures"])
def exported(request, tmp_path_factory):
    """Each image has a grid of its own, so the template's is none of theirs."""
    folder = tmp_path_factory.mktemp(request.param)
    if request.param == "scans":
        for number, image in enumerate(simulate(4, (20, 22, 18), size=0.7).images):
            save_scans(folder / "in", [image[number:]], OBLIQUE + np.eye(4, k=3) * number, [f"s{number}.nii"])
    else:
        (folder / "in").mkdir()
        for number, image in enumerate(simulate(5, (40, 44)).images):
            grey = np.pad(100 * image + 30, [(4 * number, 0), (12 - 3 * number, 2)], constant_values=30)
            Image.fromarray(grey.clip(0, 255).astype(np.uint8)).save(folder / f"in/s{number}.png")
    atlas = amala.Atlas(random_state=0, n_iter=4).fit(folder / "in")
    [subject] = atlas.register(next(folder.glob("in/s3.*")), output=folder)
    fields = [sitk.ReadImage(folder / f"s3_{name}.nii.gz", sitk.sitkVectorFloat64) for name in ("warp", "inverse_warp")]
    return subject, fields


@given(st.lists(st.tuples(*[st.floats(0, 1)] * 3), min_size=1, max_size=5))
def test_points_go_where_simpleitk_takes_them(exported, shares):
    subject, fields = exported
    for carry, field in zip((subject.points_to_subject, subject.points_to_template), fields, strict=True):
        indices = np.array(shares)[:, : field.GetDimension()] * np.subtract(field.GetSize(), 1)
        points = [field.TransformContinuousIndexToPhysicalPoint(index) for index in indices]
        transform = sitk.DisplacementFieldTransform(sitk.Image(field))
        assert_allclose(carry(points), [transform.TransformPoint(point) for point in points], atol=1e-3)


def test_names_and_gaps_are_kept_on_the_way_there_and_back(marked, population):
    [subject] = marked.register(population.images[:1])
    points = {"tip": [14.5, 12.25], "lost": [np.nan, np.nan]}
    back = subject.points_to_subject(subject.points_to_template(points))
    assert list(back) == list(points)
    assert_allclose(places(back), places(points), atol=0.05)
    with pytest.raises(amala.InputError, match=r"shape \(2,\)"):
        subject.points_to_template([1, 2])


def test_held_out_wings_are_marked_better_than_by_the_alignment(real_data):
    from landmarks import measure

    with pytest.warns(UserWarning, match="passed over"):
        errors = measure(0)[1]
    assert errors["amala"].mean() < min(1.3, errors["Affine alignment alone"].mean() / 2)
