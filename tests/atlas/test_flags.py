"""An image that could not be matched is named, and no other."""

import numpy as np
import pytest
from paper_model import PaperModel
from scipy import ndimage
from simulated import save_scans, simulate

import amala

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning", "error:Flagged")
QUICK = {"random_state": 0, "n_iter": 6}


@pytest.fixture(scope="module")
def truth():
    return simulate(10, (48, 44))


@pytest.fixture(scope="module")
def clutter():
    return 20 * ndimage.gaussian_filter(np.random.default_rng(0).random((48, 44), np.float32), 2) - 9.6


def test_a_stranger_is_left_out_unless_the_user_objects(truth, clutter):
    clean, errors = amala.Atlas(**QUICK).fit(truth.images[:5]).template_, []
    for excludes, outcome in ((True, "left 1 out of the template"), (False, "kept them")):
        with pytest.warns(UserWarning, match=f"Flagged 1 of 6 images, and {outcome}.*\nimage_0005: "):
            atlas = amala.Atlas(exclude_outliers=excludes, **QUICK).fit([*truth.images[:5], clutter])
        assert atlas.subjects_["outlier"].tolist() == [False] * 5 + [True]
        assert atlas.subjects_["quality"][5] < 0.5 < 0.9 < atlas.subjects_["quality"][:5].min()
        errors.append(np.abs(atlas.template_ - clean).mean())
    assert errors[0] < errors[1] / 3


def test_a_loaded_atlas_flags_as_the_fitted_one_does(truth, clutter, tmp_path):
    atlas = amala.Atlas(**QUICK).fit(save_scans(tmp_path / "train", truth.images[2:]))
    atlas.save(tmp_path)
    files, found = save_scans(tmp_path / "new", [truth.images[0], clutter, truth.images[1]]), []
    for model in (atlas, amala.load(tmp_path)):
        with pytest.warns(UserWarning, match="Flagged 1 of 3 images, whose labels.*\ns1: "):
            found.append([(bool(one.flag), one.quality) for one in model.register(files)])
    assert found[0] == found[1] and [is_flagged for is_flagged, _ in found[0]] == [False, True, False]


def test_a_noisier_second_site_is_not_flagged(truth):
    images = truth.images.copy()
    images[:3] += np.random.default_rng(0).normal(0, 0.2, images[:3].shape).astype("f4")
    assert not amala.Atlas(**QUICK).fit(images).subjects_["outlier"].any()


def test_an_image_that_is_only_deformed_far_stays_in():
    images = PaperModel((20, 20, 20), 0.3).draw(20, 1)[0]
    table = amala.Atlas(deformation="small", random_state=1).fit(images).subjects_
    assert table["quality"].min() < 0.7 and table["in_template"].all()


def test_labels_that_belong_elsewhere_are_flagged_and_do_not_vote(truth):
    labels = truth.labels.copy()
    labels[4] = np.select([labels[4] == 2, labels[4] == 1000], [1000, 7])
    with pytest.warns(UserWarning, match="image_0004: its labels disagree"):
        atlas = amala.Atlas(**QUICK).fit(truth.images, labels=labels)
    overlap = atlas.subjects_["label_overlap"]
    assert overlap[4] < 0.05 and np.delete(overlap, 4).min() > 0.95
    assert set(atlas.register(truth.images[:1])[0].volumes) == {2, 1000}


def test_empty_label_maps_do_not_outvote_the_others(truth):
    labels = truth.labels * (np.arange(10) >= 6)[:, None, None]
    with pytest.warns(UserWarning, match="left 6 out of the vote.*\n.*image_0005: its label map is empty"):
        atlas = amala.Atlas(**QUICK).fit(truth.images, labels=labels)
    assert atlas.subjects_["in_template"].all() and atlas.subjects_["label_overlap"][6:].min() > 0.95


def test_transform_and_a_classifier_name_a_stranger_too(truth, clutter):
    with pytest.warns(UserWarning, match="coordinates are not to be trusted.\nimage_0001: "):
        amala.Atlas(**QUICK).fit(truth.images).transform([truth.images[0], clutter])
    images = [*truth.images[:, ::-1], *truth.images, clutter]
    with pytest.warns(UserWarning, match="left them out of the templates.*\nimage_0020: "):
        amala.AtlasClassifier(**QUICK).fit(images, [1] * 10 + [0] * 11)


def test_samples_say_when_they_vary_less_than_the_labels(truth):
    radii = np.linspace(4, 12, 10)[:, None, None]  # which the images do not show
    atlas = amala.Atlas(**QUICK).fit(truth.images, labels=np.hypot(*(np.indices((48, 44)) - 22)) < radii)
    with pytest.warns(UserWarning, match="vary too little"):
        atlas.sample()


def test_the_overlap_is_that_of_the_carried_labels(truth):
    atlas = amala.Atlas(**QUICK).fit(truth.images, labels=truth.labels)
    carried = np.array([one.labels for one in atlas.register(truth.images)])
    both, sizes = (carried == truth.labels) & (carried > 0), (carried > 0).astype(int) + (truth.labels > 0)
    expected = 2 * both.sum(axis=(1, 2)) / sizes.sum(axis=(1, 2))
    np.testing.assert_allclose(atlas.subjects_["label_overlap"], expected, atol=0.01)


def test_images_that_were_each_z_scored_get_scales_of_their_own(tmp_path):
    truth = simulate(6, (36, 40), noise=0.005, size=1.5)
    files = save_scans(tmp_path, [(image - image.mean()) / image.std() for image in truth.images])
    assert amala.Atlas(**QUICK).fit(files)._fit.fitted.frame.normalized
