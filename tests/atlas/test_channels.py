"""Several channels under one deformation."""

import nibabel
import numpy as np
import pytest
import tifffile
from channels import complementary, mean_dice
from PIL import Image
from scipy import ndimage
from scipy.spatial.transform import Rotation
from simulated import save_scans, simulate, two_kinds

import amala
from amala.cli import main
from amala.estimators.base import fit_of
from amala.imaging.alignment.rigid import rigid_motion
from amala.io.inputs.sources import read_image
from amala.models.template.appearance.temperature import temperature_from

pytestmark = pytest.mark.filterwarnings("ignore:Still changing", "ignore:There were too few")


@pytest.fixture(scope="module")
def pair():
    """The phantom, and a ring along its outline on another grey scale, with their noise SDs of 0.05 and 20."""
    truth = simulate(24, noise=0)
    clean = np.stack([truth.images, 300 + 100 * np.sin(np.pi * truth.images.clip(0, 1.3))], axis=-1)
    return truth, clean + np.random.default_rng(0).normal(0, [0.05, 20], clean.shape)


def test_each_channel_has_its_own_template_and_noise(pair, tmp_path):
    truth, images = pair
    amala.Atlas(channel="all", random_state=0).fit(images).save(tmp_path / "a.npz")
    atlas = amala.load(tmp_path / "a.npz")
    assert atlas.channels_ == ("0", "1")
    np.testing.assert_allclose(np.sqrt(atlas.noise_variance_), [0.05, 20], rtol=0.08)
    true = np.stack([truth.template, 300 + 100 * np.sin(np.pi * truth.template.clip(0, 1.3))], axis=-1)
    ours, plain = (np.std(x - true, axis=(0, 1)) for x in (atlas.template_, images.mean(axis=0)))
    assert (ours < 0.6 * plain).all()
    noisy, clean = (atlas.sample(20, noise=noise, random_state=0) for noise in (True, False))
    np.testing.assert_allclose((noisy - clean).std(axis=(0, 1, 2)), [0.05, 20], rtol=0.1)
    [one] = atlas.register(images[0], n_draws=20)
    assert np.nanstd(one.warped[..., 0] - truth.template) < 0.5 * np.std(images[0, ..., 0] - truth.template)
    assert atlas.score(images[:3]) > atlas.score(np.add(images[:3], [0, 30])) + 100


def test_the_score_is_in_the_units_of_each_channel(pair):
    images = pair[1][:8]
    plain, scaled = (
        amala.Atlas(channel="all", n_iter=6, random_state=0).fit(x).score(x) for x in (images, images * [1, 8])
    )
    assert plain - scaled == pytest.approx(images[0, ..., 0].size * np.log(8), abs=3)


def test_copies_of_a_channel_count_once():
    images = simulate(12, noise=0.2).images
    fits = [amala.Atlas(channel=how, random_state=0).fit(np.stack(3 * [images], axis=-1)) for how in (0, "all")]
    found = [atlas.register(np.stack(3 * [images[:4]], axis=-1), n_draws=30) for atlas in fits]
    one, three = (np.mean([own.displacement_sd[8:-8, 8:-8] for own in some]) for some in found)
    assert three == pytest.approx(one, rel=0.2)


@pytest.mark.parametrize(("slopes", "expected"), [([9, 1], [1, 9]), ([1, 9], [1, 9**0.3])])
def test_a_channel_with_smoother_residuals_than_the_best_counts_by_its_effective_voxels(pair, slopes, expected):
    """With a correlation of 0.5 along each of two axes, nine voxels are worth one."""
    likelihood = fit_of(amala.Atlas(channel="all", n_iter=2).fit(pair[1][:3])).fitted.parameters.likelihood
    sums = [[[1, 1], [weight, weight], [r, 1], [r, 1]] for weight, r in zip(slopes, (0, 0.5), strict=True)]
    temperature, cautions = temperature_from(likelihood, {"residuals": np.array(sums), "forces": np.eye(2)})
    np.testing.assert_allclose(temperature * cautions, expected)


def test_all_channels_are_carried_either_way(pair):
    images = pair[1][:6]
    atlas = amala.Atlas(channel="all", n_iter=4, random_state=0).fit(images)
    [one] = atlas.register(images[0])
    np.testing.assert_array_equal(one.to_template(images[0]), one.warped)
    back = one.to_subject(atlas.template_)
    np.testing.assert_array_equal(back[..., 1], one.to_subject(atlas.template_[..., 1]))
    assert np.nanstd(back[..., 0] - images[0, ..., 0]) < 0.5 * np.std(atlas.template_[..., 0] - images[0, ..., 0])


def test_time_points_are_carried_from_the_command_line(two_scans, tmp_path):
    folder, truth, _ = two_scans
    save_scans(tmp_path / "series", [truth.images[0][..., None] * [1, 2, 4]])
    amala.Atlas(n_iter=2, random_state=0).fit(folder / "t1").save(atlas := tmp_path / "atlas.npz")
    arguments = ["register", atlas, folder / "t1/s0.nii.gz", "--carry", tmp_path / "series", "-o", tmp_path / "out"]
    assert main(list(map(str, arguments))) == 0
    warped, carried = (nibabel.load(tmp_path / f"out/s0_{name}.nii.gz").get_fdata() for name in ("warped", "carried"))
    np.testing.assert_allclose(carried, np.nan_to_num(warped)[..., None] * [1, 2, 4], atol=0.01)


def test_channels_that_each_show_a_part_gain_even_if_most_subjects_lack_one():
    (images, labels), (new, truths) = complementary(18, 0, side=48), complementary(8, 1, side=48)
    gaps = images.copy()
    gaps[::3, ..., 0], gaps[1::3, ..., 1] = np.nan, 0
    one, both = (
        amala.Atlas(channel=how, random_state=0).fit(x, labels=labels) for how, x in ((0, images), ("all", gaps))
    )
    assert both.subjects_["in_template"].all() and not both.subjects_["outlier"].any()
    assert mean_dice(truths, both.register(new), 1) > max(mean_dice(truths, one.register(new), 1) + 0.05, 0.95)
    assert np.isnan(both.register(gaps[:1])[0].warped[..., 0]).all()


def test_a_mixture_and_a_classifier_tell_kinds_by_any_channel():
    kinds, classes = two_kinds(6)
    images = np.stack([simulate(12, (20, 20), size=0.3).images, kinds], axis=-1)
    found = amala.AtlasMixture(channel="all", random_state=0).fit_predict(images)
    assert (found != found[0]).tolist() == classes.tolist()
    classifier = amala.AtlasClassifier(channel="all", random_state=0).fit(images[1:-1], classes[1:-1])
    assert classifier.predict(images[[0, -1]]).tolist() == [0, 1] and classifier.templates_.shape == (2, 20, 20, 2)


def test_colour_is_grey_unless_it_is_asked_for(tmp_path):
    images, labels = complementary(8, 0, noise=0.03)
    colours = (40 + 140 * images[..., [0, 1, 1]] * [1, 1, 0.3]).clip(0, 255).astype(np.uint8)
    for folder, arrays in (("images", colours), ("labels", labels)):
        (tmp_path / folder).mkdir()
        for number, array in enumerate(arrays):
            Image.fromarray(array).save(tmp_path / folder / f"p{number}.png")
    assert amala.Atlas(n_iter=5).fit(tmp_path / "images").template_.ndim == 2
    atlas, out = tmp_path / "atlas", tmp_path / "out"
    assert main(["fit", str(tmp_path), "--channel", "all", "--fusion", "-o", str(atlas)]) == 0
    template, found = np.moveaxis(tifffile.imread(atlas / "template.tif"), 0, -1), amala.load(atlas).label_map_
    for label in (1, 4):
        np.testing.assert_allclose(
            np.median(template[found == label], axis=0), np.median(colours[labels == label], axis=0), atol=12
        )
    assert Image.open(atlas / "template.png").mode == "RGB" and "Template, blue" in (atlas / "report.html").read_text()
    assert main(["register", str(atlas), str(tmp_path / "images/p0.png"), "-o", str(out)]) == 0
    assert tifffile.imread(out / "p0_warped.tif").shape == (3, 64, 64)
    assert np.mean(np.array(Image.open(out / "p0_labels.png")) == labels[0]) > 0.98
    [one] = amala.load(atlas).register(tmp_path / "images/p0.png")
    np.testing.assert_array_equal(one.to_template(tmp_path / "images/p0.png"), one.warped)
    assert one.to_subject(atlas / "template.tif").shape == (64, 64, 3)
    assert main(["sample", str(atlas), "-n", "1", "--noise", "-o", str(out)]) == 0


@pytest.fixture(scope="module")
def two_scans(tmp_path_factory):
    """Each subject's second contrast has thick slices, and a header that is off by a rigid motion."""
    folder, truth, rng = tmp_path_factory.mktemp("scans"), simulate(6, (36, 40, 32), 0.02), np.random.default_rng(0)
    save_scans(folder / "t1", truth.images)
    save_scans(folder / "labels", truth.labels)
    motions = np.tile(np.eye(4), (6, 1, 1))
    motions[:, :3, :3], motions[:, :3, 3] = (
        Rotation.from_rotvec(rng.normal(0, 0.08, (6, 3))).as_matrix(),
        rng.normal(0, 6, (6, 3)),
    )
    for number, (image, motion) in enumerate(zip(truth.images, motions, strict=True)):
        other = np.interp(ndimage.gaussian_filter1d(image, 0.6)[..., ::2], [0, 0.3, 1.5], [0, 900, 200])
        save_scans(folder / "t2", [other], motion @ np.diag([1, 1, 2, 1]), [f"s{number}.nii.gz"])
    return folder, truth, motions


def test_the_rigid_motion_between_contrasts_is_found(two_scans):
    folder, _, motions = two_scans
    to_lps, points = np.diag([-1, -1, 1, 1]), np.array([[8, 10, 8, 1], [28, 30, 24, 1], [8, 30, 16, 1]]).T
    for number, motion in enumerate(motions):
        found = rigid_motion(*(read_image(folder / name / f"s{number}.nii.gz") for name in ("t2", "t1")))
        assert np.abs(found @ to_lps @ motion @ points - to_lps @ points).max() < 0.7


def test_a_file_for_each_contrast_and_a_subject_with_either(two_scans, tmp_path):
    folder, truth, _ = two_scans
    files = {name: sorted((folder / name).iterdir()) for name in ("t1", "t2", "labels")}
    table = {"T1": [None, *files["t1"][1:]], "T2": [*files["t2"][:-1], None], "label": [None, *files["labels"][1:]]}
    atlas = amala.Atlas(channel="all", random_state=0).fit(table)
    assert atlas.channels_ == ("T1", "T2") and atlas.subjects_["in_template"].all()
    first, second = np.moveaxis(atlas.template_, -1, 0)
    assert np.corrcoef(np.interp(first, [0, 0.3, 1.5], [0, 900, 200]).ravel(), second.ravel())[0, 1] > 0.95
    [both], [lone] = atlas.register([files["t1"][0], files["t2"][0]]), atlas.register(files["t2"][0], output=tmp_path)
    assert np.mean(both.labels == truth.labels[0]) > 0.98 and np.mean(lone.labels == truth.labels[0, ..., ::2]) > 0.96
    assert nibabel.load(tmp_path / "s0_warped.nii.gz").shape == atlas.template_.shape and not lone.flag
    [mask] = save_scans(tmp_path / "masks", [np.indices(truth.template.shape)[0] > 17])
    [half] = atlas.register([files["t1"][0], files["t2"][0]], masks=mask)
    assert np.isnan(half.warped[..., 0]).mean() > 0.4 and np.isnan(half.warped[np.isnan(half.warped[..., 0])]).all()


def test_a_channel_that_no_image_shows_is_named(pair):
    images = pair[1][:4] * [1, 0]
    with pytest.raises(amala.InputError, match=r"no image shows anything in channel 1.*--channel"):
        amala.Atlas(channel="all").fit(images)
    images[2] = 0
    with pytest.raises(amala.InputError, match="image 2: is blank or unobserved in every channel"):
        amala.Atlas(channel="all").fit(images)
