import copy
import pickle
import pickletools
import zipfile

import numpy as np
import pytest
from overlap import dice
from scipy import ndimage
from simulated import simulate
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import amala
from amala.estimators.base import fit_of
from amala.pipeline import formats


@pytest.fixture(scope="module")
def new():
    return simulate(n=4, seed=1)


def test_scikit_learn_can_clone_pickle_search_and_chain_it(atlas, population, new):
    assert repr(clone(atlas)) == "Atlas(n_iter=16, random_state=0)"
    with pytest.raises(NotFittedError):
        clone(atlas).transform(new.images)
    with pytest.raises(ValueError, match="no parameter 'colour'"):
        clone(atlas).set_params(colour=1)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(atlas)).transform(new.images), atlas.transform(new.images))
    search = GridSearchCV(clone(atlas), {"control_points": [1, 6]}, cv=2, refit=False).fit(population.images)
    assert search.best_params_ == {"control_points": 6}
    stretch = [np.tensordot(one.displacements, one.modes[0], 3) for one in (population, new)]
    pipeline = make_pipeline(clone(atlas), LinearRegression()).fit(population.images, stretch[0])
    assert pipeline.score(new.images, stretch[1]) > 0.8


def test_a_saved_atlas_gives_the_same_results(atlas, new, tmp_path):
    atlas.save(tmp_path / "atlas.npz")
    loaded = amala.load(tmp_path)
    assert loaded.get_params() == atlas.get_params()
    for name in (name for name in dir(atlas) if name.endswith("_") and not name.startswith("_")):
        np.testing.assert_equal(getattr(loaded, name), getattr(atlas, name))
    np.testing.assert_array_equal(loaded.sample(2), atlas.sample(2))
    np.testing.assert_array_equal(loaded.register(new.images)[0].labels, atlas.register(new.images)[0].labels)


def test_a_damaged_or_newer_file_says_so(atlas, tmp_path, monkeypatch):
    path = tmp_path / "a.npz"
    atlas.save(path)
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(amala.InputError, match=r"a\.npz.*damaged"):
        amala.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(formats, "FORMAT_VERSION", 99)
        atlas.save(path)
    with pytest.raises(amala.InputError, match="newer amala"):
        amala.load(path)
    with zipfile.ZipFile(path, "a") as archive, archive.open("extra.npy", "w") as member:
        np.save(member, np.array([print], dtype=object))
    with pytest.raises(amala.InputError, match="could run code"):
        amala.load(path)


def test_registration_carries_labels_and_its_warps_say_how(atlas, new):
    for image, truth, found in zip(new.images, new.labels, atlas.register(new.images), strict=True):
        assert dice(truth, found.labels)[2] > 0.95
        counts = {label: np.count_nonzero(found.labels == label) for label in (2, 1000)}
        assert found.volumes == pytest.approx(counts, rel=0.08)  # less the atlas's bias
        points = np.indices(image.shape) + np.moveaxis(found.warp, -1, 0)[::-1]
        inner = np.s_[4:-4, 4:-4]
        expected = ndimage.map_coordinates(image, points, order=1, mode="nearest")
        np.testing.assert_allclose(found.warped[inner], expected[inner], atol=1e-4)
        assert np.std((found.warped - atlas.template_)[inner]) < 0.08
        assert found.jacobian[atlas.label_map_ > 0].sum() == pytest.approx(np.count_nonzero(truth), rel=0.05)
        assert dice(atlas.label_map_, found.to_template(truth, labels=True))[2] > 0.95


def test_coordinates_explain_the_image_whatever_its_company(atlas, new):
    z = atlas.transform(new.images)
    assert np.std(atlas.inverse_transform(z) - new.images) < 0.06
    np.testing.assert_allclose(atlas.transform(new.images[2:3]), z[2:3], atol=0.02)


def test_foreign_images_score_lower(atlas, new):
    assert atlas.score_samples(new.images).min() > atlas.score_samples(new.images[:, ::-1]).max() + 100


def test_samples_have_the_models_noise_pairs_and_labels(atlas):
    images, labels = atlas.sample(6, paired=True, return_labels=True)
    assert np.var(atlas.sample(6, paired=True, noise=True) - images) == pytest.approx(atlas.noise_variance_, rel=0.1)
    z = atlas.transform(images)
    assert np.corrcoef(z[::2].ravel(), z[1::2].ravel())[0, 1] < -0.9
    assert np.mean((images > 0.5) == (labels == 2)) > 0.93


def test_lengths_are_in_the_files_units(population):
    import nibabel

    def fit(side):
        scans = [nibabel.Nifti1Image(image, np.diag([side, side, 1, 1])) for image in population.images]
        options = {"control_spacing": 8 * side, "deformation_sd": side, "template_width": side}
        return amala.Atlas(random_state=0, n_iter=6, align="none", **options).fit(scans)

    unit, double = fit(1.0), fit(2.0)
    assert len(unit.variances_) == 2 * 4 * 5
    np.testing.assert_allclose(double.variability_, 2 * unit.variability_, rtol=1e-3)
    np.testing.assert_allclose(double.principal_modes().variance, 4 * unit.principal_modes().variance, rtol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"deformation": "elastic"},
        {"temperature": -1},
        {"temperature": np.nan},
        {"n_iter": 0},
        {"control_points": (2, 2, 2)},
        {"sampler": "nuts"},
        {"random_state": -1},
        {"spacing": 0},
    ],
    ids=str,
)
def test_a_bad_option_is_named(population, options):
    with pytest.raises(amala.InputError, match=f"^{next(iter(options))} "):
        amala.Atlas(**options).fit(population.images)


def test_a_pickle_holds_arrays_and_names_no_private_class(atlas):
    names = {text for _, text, _ in pickletools.genops(pickle.dumps(atlas)) if str(text).startswith("amala.")}
    assert names == {"amala.estimators.atlas"}


def test_a_saved_atlas_holds_no_picture_of_a_subject(atlas, tmp_path):
    atlas.save(tmp_path)
    n_subjects, shape = len(atlas.subjects_["name"]), atlas.template_.shape
    assert fit_of(atlas).previews.before.shape == (n_subjects, *shape)
    with np.load(tmp_path / "atlas.npz") as file:
        assert [name for name in file if file[name].shape == (n_subjects, *shape)] == []


@pytest.mark.parametrize("method", ["fit", "fit_transform"])
def test_a_warning_points_at_the_callers_line(population, method):
    with pytest.warns(ConvergenceWarning) as caught:
        getattr(amala.Atlas(n_iter=2, coarse_to_fine=False, random_state=0), method)(population.images)
    assert {warning.filename for warning in caught} == {__file__}


def test_a_copy_keeps_what_the_user_added(atlas):
    edited = copy.deepcopy(atlas)
    edited.subjects_ = edited.subjects_ | {"age": np.arange(12)}
    assert copy.deepcopy(edited).subjects_["age"][5] == 5
