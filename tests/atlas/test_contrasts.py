"""Images in another contrast than the template's."""

import re

import numpy as np
import pytest
from channels import mean_dice
from common import reference_labels
from contrasts import remapped
from simulated import save_scans, simulate

import amala
from amala.imaging.alignment.consensus import of_another_kind
from amala.models.template.appearance.maps import Maps

pytestmark = pytest.mark.filterwarnings("ignore:Still changing", "ignore:Took", "ignore:The draws mixed")
SHAPE = (56, 60)


def folded(images):
    """The object is inverted, and the ground stays dark."""
    return np.interp(images, [0, 0.2, 1.6], [0, 1.4, 0.3])


def inverted_inside(images, labels):
    """One grey level becomes two, so that no map serves."""
    return np.where((labels > 0) & (np.arange(SHAPE[1]) > SHAPE[1] // 2), 2.2 - images, images)


@pytest.fixture(scope="module")
def atlas():
    truth = simulate(16, SHAPE, 0.03)
    return amala.Atlas(random_state=0).fit(truth.images, labels=truth.labels)


@pytest.fixture(scope="module")
def new():
    return simulate(6, SHAPE, 0.03, seed=1)


def error(found, new):
    """Of the displacements inside the object, over their size."""
    gaps = np.moveaxis([one.inverse_warp[..., ::-1] for one in found], -1, 1) - new.displacements
    return np.sqrt(
        np.square(gaps).sum(axis=1)[new.labels > 0].mean()
        / np.square(new.displacements).sum(axis=1)[new.labels > 0].mean()
    )


@pytest.mark.parametrize("remap", [np.negative, folded, lambda x: 500 * np.exp(2 * x)])
def test_a_remapped_image_is_matched_as_the_original_is(atlas, new, remap):
    plain = atlas.register(new.images)
    with pytest.warns(UserWarning, match="Took 6 of 6 images for another contrast"):
        found = atlas.register(remap(new.images), n_draws=20)
    assert {(one.pose, one.flag) for one in plain} == {("", "")}
    assert {one.pose for one in found} == {"in another contrast"}
    assert remap is folded or not any(one.flag for one in found)  # no map draws the thin rim that a fold makes
    assert mean_dice(new.labels, found, 1) > mean_dice(new.labels, plain, 1) - 0.03
    assert error(found, new) < 2 * error(plain, new) and all(0.05 < one.displacement_sd[28, 30] < 2 for one in found)


def test_edges_serve_where_no_map_does(atlas, new):
    images = inverted_inside(new.images, new.labels)
    found, naive = (atlas.set_params(normalize=how).register(images) for how in ("auto", False))
    atlas.set_params(normalize="auto")
    assert error(found, new) < 0.6 * error(naive, new)


def test_noise_is_flagged_and_not_explained_away(atlas):
    with pytest.warns(UserWarning, match="Flagged 2 of 2"):
        atlas.register(np.random.default_rng(0).random((2, *SHAPE)))


def test_the_maps_undo_a_known_one():
    warped = simulate(1, SHAPE).template.astype(np.float32)
    image = np.exp(2 * (warped + np.random.default_rng(0).normal(0, 0.05, SHAPE)))
    maps = Maps.between(image, warped)
    assert np.std(maps.of_image(image) - warped) < 0.1 and np.std(maps.of_template(warped) - warped) < 0.08


def test_a_population_of_two_contrasts_gives_a_template_in_one(tmp_path):
    truth = simulate(14, SHAPE, 0.06)
    truth.images[::3] = np.interp(truth.images[::3], [0, 0.15, 0.6, 1.5], [0, 0, 1, 0.1])
    files = save_scans(tmp_path, truth.images)
    atlas = amala.Atlas(random_state=0, reference=files[1]).fit(files, labels=truth.labels)
    table = atlas.subjects_
    assert np.flatnonzero(np.char.find(table["pose"], "another contrast") >= 0).tolist() == [0, 3, 6, 9, 12]
    assert table["in_template"].all() and table["voted"].all() and table["label_overlap"].min() > 0.95
    assert np.corrcoef(atlas.template_.ravel(), truth.images[1].ravel())[0, 1] > 0.95


def test_real_scans_with_their_grey_levels_folded(real_data, tmp_path):
    train = real_data / "hippocampus/train"
    atlas = amala.Atlas(random_state=0).fit(train / "images", labels=train / "labels")
    truths = [one.data for one in reference_labels("hippocampus", "test")][:8]
    files = (remapped("hippocampus", "test", [kind], tmp_path)[:8] for kind in ("as it is", "folded"))
    with pytest.warns(UserWarning):
        plain, other = (mean_dice(truths, atlas.register(some)) for some in files)
    assert other > plain - 0.03


def test_a_crop_is_aligned_though_its_brightest_tissue_has_become_as_dark_as_another(real_data, tmp_path):
    train = real_data / "callosum/train"
    atlas = amala.Atlas(random_state=0).fit(train / "images", labels=train / "labels")
    with pytest.warns(UserWarning):
        found = atlas.register(remapped("callosum", "test", ["folded"], tmp_path))
    assert mean_dice([one.data for one in reference_labels("callosum", "test")], found) > 0.86


def test_two_kinds_are_parted_though_the_most_typical_image_lies_between_them():
    kinds = np.arange(8) % 2
    likeness = np.where(np.equal.outer(kinds, kinds), 0.65, 0.28)
    likeness[5, kinds == 0] = likeness[kinds == 0, 5] = 0.45
    assert of_another_kind(likeness).tolist() in ((kinds == 0).tolist(), (kinds == 1).tolist())
    assert not of_another_kind(np.where(likeness < 0.5, 0.55, likeness)).any()


def test_arrays_on_unequal_grey_scales_are_warned_of():
    images = simulate(8, (40, 40)).images * np.linspace(0.6, 1.4, 8)[:, None, None]
    with pytest.warns(UserWarning) as caught:
        amala.Atlas(n_iter=2, random_state=0).fit(images)
    [said] = [str(one.message) for one in caught if "normalize=True" in str(one.message)]
    assert 15 < int(re.search(r"by (\d+)%", said)[1]) < 30  # the median gain is 23 % off
