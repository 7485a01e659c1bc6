"""The two promises: nothing public disappears, and what was stored opens. Never edit the recorded files."""

import gzip
import pickle
import shutil
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from release import cases
from release.surface import surface

import amala
from amala.execution import population
from amala.imaging.defaults import Preparation
from amala.models import defaults
from amala.models.template import plan, settings
from amala.models.template.inference import log_evidence
from amala.models.template.posterior import gauss_newton_metric, posterior
from amala.models.template.resolution import Resolution
from amala.pipeline import matching, migration

RECORDS = Path(__file__).parent / "release"
MODELS = [*cases.ATLASES, "components", "classes"]
# Root mean square differences, over that of the recorded values. Between instruction sets and builds of BLAS,
# what follows from stored numbers differs by under 1e-6. A search forks where rounding decides on which side of a
# kink of the interpolation it lands, so it is repeated with the images' last bits changed until it takes a near path.
EXACT, SEARCHED, N_ROUNDINGS = 1e-5, 2e-2, 8
SEARCHED_SUMS = {"score": 1e-4, "residual_rms": 1e-3, "log_probabilities": 1e-3}
# Under the learnt priors of later versions a search ends on a flat ridge. Another BLAS moves its coordinates by up to
# 0.2, its warp by 0.08 and its residual by 2e-3.
ON_A_RIDGE, RIDGE_OTHERS = 0.15, {"coordinates": 0.4, "score": 1e-2, "residual_rms": 1e-2, "log_probabilities": 1e-2}
# Chains that have parted give the template of another seed, which is about half as far off as the plain mean.
OTHER_SEED = 0.7
# The verdict of version 0.1 passed fits that were far from settled.
CORRECTED = {"version1": ("converged_",)}
pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:.*bit for bit"),
]


@pytest.fixture(params=sorted(RECORDS.glob("version*")), ids=lambda folder: folder.name)
def folder(request):
    return request.param


@pytest.fixture
def inputs(folder):
    return dict(np.load(folder / "inputs.npz"))


def recorded(folder, name, part):
    with np.load(folder / f"{name}.expected.npz") as file:
        keys = (key for key in file if key.startswith(f"{part}/") and not key.endswith(CORRECTED.get(folder.name, ())))
        return {key.removeprefix(f"{part}/"): file[key] for key in keys}


def assert_close(found, expected, tolerance, **tolerances):
    assert expected
    for name, theirs in expected.items():
        ours = cases.thinned(found[name])
        assert ours.shape == theirs.shape, name
        if not theirs.size:
            continue
        if theirs.dtype.kind == "f":
            assert np.mean(np.isnan(ours) != np.isnan(theirs)) <= tolerance / 10, name
            gap, size = (np.sqrt(np.nansum(np.square(x, dtype=float))) for x in (ours - theirs, theirs))
            assert gap <= tolerances.get(name, tolerance) * size, f"{name} is off by {gap / size:.1e}"
        else:
            assert np.mean(ours != theirs) <= tolerance / 10, name


def tempered_evidence(parameters, modes, n_threads):
    """The score of version 0.1. It took the tempered mode and curvature, which is wrong, but pins the search."""
    evidence = posterior(parameters.at_temperature(1.0), modes.images)(modes.z)[0]
    evidence -= 0.5 * modes.n_observed * np.log(2 * np.pi * parameters.likelihood.noise_variance)
    metric = gauss_newton_metric(parameters, modes.images, modes.z, per_image=True)
    return evidence - 0.5 * (parameters.prior.covariance.log_determinant() + metric.log_determinant())


def assert_resumed_as_released(model, folder, name):
    """But for the noise that aligning had smoothed away, which version 0.1 left out. The history has the rest."""
    expected = {key: x for key, x in recorded(folder, name, "stored").items() if not key.endswith("noise_variance_")}
    assert_close(cases.stored_values(model), expected, 1e-3)


def assert_as_released(model, folder, name, inputs):
    assert_close(cases.stored_values(model), recorded(folder, name, "stored"), EXACT)
    if name in cases.ATLASES:
        assert_close(cases.deformed_values(model), recorded(folder, name, "deformed"), EXACT)
    try:
        assert_search_as_released(model, folder, name, inputs)
    except AssertionError:
        for seed in range(N_ROUNDINGS):
            with suppress(AssertionError):
                assert_search_as_released(model, folder, name, rounded_otherwise(inputs, seed))
                return
        raise


def rounded_otherwise(inputs, seed):
    rng = np.random.default_rng(seed)
    return {key: x * (1 + np.finfo(np.float32).eps * rng.standard_normal(x.shape)) for key, x in inputs.items()}


def assert_search_as_released(model, folder, name, inputs):
    with mock.patch.object(matching, "log_evidence", tempered_evidence if folder.name == "version1" else log_evidence):
        found = cases.registered_values(model, cases.new_images(inputs, name))
    tolerance, others = (SEARCHED, SEARCHED_SUMS) if folder.name == "version1" else (ON_A_RIDGE, RIDGE_OTHERS)
    assert_close(found, recorded(folder, name, "registered"), tolerance, **others)


def unpickle(folder, name):
    return pickle.loads(gzip.decompress((folder / f"{name}.pickle.gz").read_bytes()))


def resume(folder, name, inputs, tmp_path):
    checkpoint = shutil.copy(folder / f"{name}.zip", tmp_path)
    return cases.checkpoint_fit(inputs, name, checkpoint=checkpoint, resume=True)


def test_the_public_surface_is_the_recorded_one():
    promised, current = set((RECORDS / "surface.txt").read_text().splitlines()), surface()
    assert not promised - current, "something public has gone or changed"
    assert not current - promised, "to promise this for good, run tests/release/record.py"


@pytest.mark.parametrize("name", MODELS)
def test_a_stored_model_means_what_it_meant(folder, name, inputs):
    assert_as_released(amala.load(folder / f"{name}.npz"), folder, name, inputs)


@pytest.mark.parametrize("name", MODELS)
def test_it_still_does_when_saved_again(folder, name, inputs, tmp_path):
    amala.load(folder / f"{name}.npz").save(tmp_path / "again.npz")
    assert_as_released(amala.load(tmp_path / "again.npz"), folder, name, inputs)


@pytest.mark.parametrize("name", ["flow", "components", "classes"])
def test_a_pickled_model_means_what_it_meant(folder, name, inputs):
    model = unpickle(folder, name)
    assert_as_released(model, folder, name, inputs)
    assert_as_released(pickle.loads(pickle.dumps(model)), folder, name, inputs)


@pytest.mark.parametrize("name", ["study", "channels"])
@pytest.mark.parametrize("folder", sorted(RECORDS.glob("version*"))[1:], ids=lambda folder: folder.name)
def test_fusion_covariates_landmarks_and_channels_mean_what_they_meant(folder, name, inputs):
    for atlas in (amala.load(folder / f"{name}.npz"), unpickle(folder, name)):
        assert_close(cases.stored_values(atlas), recorded(folder, name, "stored"), EXACT)
        found, expected = cases.study_values(atlas, inputs), recorded(folder, name, "registered")
        assert_close(found, expected, SEARCHED, template_at=EXACT)


@pytest.mark.parametrize("folder", sorted(RECORDS.glob("version*"))[1:], ids=lambda folder: folder.name)
def test_a_pickled_study_is_saved_and_reported(folder, tmp_path):
    result = unpickle(folder, "morphometry")
    assert_close(cases.stored_values(result), recorded(folder, "morphometry", "stored"), EXACT)
    amala.write_report(result, tmp_path / "study.html")
    assert tmp_path / "age_t.tif" in result.save(tmp_path) and "age" in (tmp_path / "study.html").read_text("utf-8")


def test_a_pickled_atlas_keeps_its_pictures_of_subjects(folder):
    assert len(amala.plot_subjects(unpickle(folder, "flow"), 3).axes) == 6
    assert len(amala.plot_subjects(unpickle(folder, "components").components_[1], 2).axes) == 4


def test_a_pickled_registration_gives_the_same_warps(folder):
    registration = pickle.loads(pickle.dumps(unpickle(folder, "registration")))
    assert_close(cases.stored_values(registration), recorded(folder, "registration", "stored"), EXACT)
    assert_close(cases.warp_values(registration), recorded(folder, "registration", "deformed"), EXACT)


@pytest.mark.parametrize("name", ["mixed_effects", "saem", "modes", "draws", "unfitted"])
def test_other_pickles_hold_what_they_held(folder, name):
    assert_close(cases.stored_values(unpickle(folder, name)), recorded(folder, name, "stored"), EXACT)


def test_pickled_estimators_go_on_working(folder, inputs):
    mixed = unpickle(folder, "mixed_effects")
    slopes = [mixed.individual_parameters_["slope"][2], mixed.parameters_["slope"]]
    assert_allclose(mixed.predict([3.0, 3.0], groups=[2, 99]), np.multiply(3, slopes))
    assert f"{mixed.parameters_['slope']:.5g}" in mixed.summary()
    saem = unpickle(folder, "saem").set_params(n_iter=200).fit(cases.NoisyMeans())
    assert saem.parameters_["mean"] == pytest.approx(cases.NoisyMeans.y.mean(), abs=0.15)
    mixture = unpickle(folder, "unfitted").set_params(n_iter=1, n_steps=1, control_points=2, spacing=None)
    assert len(mixture.fit(inputs["kinds"]).components_) == 3


@pytest.mark.parametrize("name", ["sampling", "mixing"])
def test_a_checkpoint_near_the_end_resumes_to_the_same_fit(folder, name, inputs, tmp_path):
    assert_resumed_as_released(resume(folder, name, inputs, tmp_path), folder, name)


def test_an_early_checkpoint_resumes_to_the_same_ascent(folder, inputs, tmp_path):
    """The Markov chains that follow it amplify the last bits."""
    atlas, expected = resume(folder, "ascending", inputs, tmp_path), recorded(folder, "ascending", "stored")
    assert_array_equal(atlas.history_["phase"], expected["history_.phase"])
    for name in ("noise_variance", "temperature", "deformation_sd"):
        assert_allclose(atlas.history_[name][:7], expected[f"history_.{name}"][:7], rtol=5e-3)
    ours, plain = (np.std(image - expected["template_"]) for image in (atlas.template_, atlas.mean_))
    assert ours < OTHER_SEED * plain


def test_the_smallest_stored_files_open(tmp_path):
    folder = RECORDS / "version1"
    expected, atlas = dict(np.load(folder / "expected.npz")), amala.load(folder / "atlas.npz")
    images = expected["images"]
    mixture, classifier = amala.load(folder / "mixture.npz"), amala.load(folder / "classifier.npz")
    found = {
        "images": images,
        "template": atlas.template_,
        "covariance": atlas.covariance_,
        "label_map": atlas.label_map_,
        "deformed": atlas.inverse_transform(expected["z"]),
        "mixture_templates": mixture.templates_,
        "components": mixture.predict(images),
        "classifier_templates": classifier.templates_,
    }
    assert_close(found, {name: cases.thinned(expected[name]) for name in found}, EXACT)
    assert_close({"z": atlas.transform(images[:4])}, {"z": expected["z"]}, SEARCHED)
    assert "".join(classifier.predict(images)) == "aaaabbbb"
    resumed = amala.Atlas(random_state=0, control_points=3, n_iter=10)
    resumed.fit(images[:4], checkpoint=shutil.copy(folder / "checkpoint.zip", tmp_path), resume=True)
    ours, plain = (np.std(image - expected["resumed"]) for image in (resumed.template_, resumed.mean_))
    assert ours < OTHER_SEED * plain


SETTINGS = {"shape": [80, 84], "voxel": [1, 1], "control_points": [23, 24]}
# These shape a fit but not a fitted model, or matter only for wild voxels, a cluttered border or a large volume.
UNSEEN = {"prior_widths", "lowest", "highest", "plain_share", "survey_3d", "hides_overlays", "mends_hot_voxels"}
UNSEEN |= {"least_shading_width", "temperature_power", "most_temperature", "last_shading_width", "channels"}
UNSEEN |= {"longest_kernel_axis", "most_exact_voxels"}


def changed(value):
    if isinstance(value, list):
        return value[1:]
    return value + max(value // 4, 1) if isinstance(value, int) else 1.25 * value or 1.0


@pytest.mark.parametrize(
    "name", sorted({*migration.complete_settings(SETTINGS), *Preparation._fields} - {*SETTINGS, *UNSEEN})
)
def test_a_changed_constant_would_be_noticed(name, monkeypatch):
    folder, complete = RECORDS / "version1", migration.complete_settings
    if name in Preparation._fields:
        other = {name: changed(getattr(migration.PREPARATION_1, name))}
        monkeypatch.setattr(migration, "PREPARATION_1", migration.PREPARATION_1._replace(**other))
    else:
        monkeypatch.setattr(migration, "complete_settings", lambda x: complete(x) | {name: changed(complete(x)[name])})
    with pytest.raises((AssertionError, ValueError)):
        for model in cases.ATLASES:
            assert_as_released(amala.load(folder / f"{model}.npz"), folder, model, np.load(folder / "inputs.npz"))


def test_other_defaults_change_no_stored_model_and_no_resumed_fit(inputs, folder, tmp_path, monkeypatch):
    for module in (settings, plan):
        for name in vars(module).keys() & vars(defaults).keys():
            if name.isupper():
                monkeypatch.setattr(module, name, changed(getattr(module, name)))
    monkeypatch.setattr(population, "MOST_IMAGES", 2)
    assert amala.Atlas(**cases.SMALL).fit(inputs["icon"]).history_["phase"].size != 17
    for name in cases.ATLASES:
        assert_as_released(amala.load(folder / f"{name}.npz"), folder, name, inputs)
    assert_resumed_as_released(resume(folder, "sampling", inputs, tmp_path), folder, "sampling")


@pytest.mark.parametrize(
    ("shape", "control_points", "expected"),
    [
        ((120, 120, 90), (34, 34, 26), [(15, 687, 480), (30, 4665, 480), (60, 34503, 480), (120, 49800, 480)]),
        ((400, 300), (48, 36), [(25, 208, 208), (50, 784, 480), (100, 2786, 480), (200, 2786, 480), (400, 2786, 480)]),
        ((32, 32), (18, 19), [(8, 34, 34), (16, 116, 116), (32, 684, 684)]),
        ((191, 95), (27, 13), [(24, 126, 126), (48, 476, 202), (96, 584, 202), (191, 584, 202)]),
    ],
)
def test_models_too_large_to_record_keep_their_coordinates(shape, control_points, expected):
    """For each level of 0.1.0: its first axis, the number of coordinates, and those on which Gamma is dense."""
    stored = asdict(settings.choose_settings(shape, np.ones(len(shape)), 0, 1, control_points=control_points))
    migrated = settings.Settings.from_dict(migration.complete_settings(stored))
    levels = [Resolution(migrated, shrink) for shrink in (*migrated.shrinks, 1)]
    assert [(level.shape[0], level.dim, level.n_dense) for level in levels] == expected
