import numpy as np
import pytest
from simulated import simulate
from sklearn.exceptions import ConvergenceWarning

import amala


def error(estimate, truth):
    return np.sqrt(np.mean(np.square(estimate - truth)))


def likeness(several, one):
    """The correlation of one array with the closest sum of several."""
    design = several.reshape(len(several), -1).T
    return np.corrcoef(design @ np.linalg.lstsq(design, one.ravel())[0], one.ravel())[0, 1]


@pytest.mark.filterwarnings("ignore:Still changing")
@pytest.mark.parametrize(
    ("shape", "n", "noise", "deformation"),
    [((48, 44), 50, 0.05, "diffeomorphic"), ((48, 44), 50, 0.2, "small"), ((24, 26, 22), 40, 0.1, "diffeomorphic")],
)
def test_an_object_on_a_flat_ground_comes_back(shape, n, noise, deformation):
    truth = simulate(n, shape, noise, size=1.2)
    atlas = amala.Atlas(random_state=0, deformation=deformation).fit(truth.images)
    assert error(atlas.template_, truth.template) < 0.6 * error(truth.images.mean(axis=0), truth.template)
    assert atlas.noise_variance_ == pytest.approx(noise**2, rel=0.05)
    assert atlas.temperature_ < 1.3
    assert atlas.history_["acceptance"][-1] > 0.25

    inside = truth.template > 0.2
    true = np.square(truth.displacements).sum(axis=1).mean(axis=0)
    assert np.mean(atlas.variability_[inside] ** 2) == pytest.approx(true[inside].mean(), rel=0.2)
    found = np.moveaxis(atlas.principal_modes(2).displacement, -1, 1)
    found = found[:, ::-1] if len(shape) == 2 else found  # x runs along a picture's columns
    true_scores = np.tensordot(truth.displacements, truth.modes[0], len(shape) + 1)
    scores = np.array([atlas.subjects_["mode_1"], atlas.subjects_["mode_2"]])
    # Over the object the two are about as large, so that any two in their plane would do.
    assert min(likeness(found[:, :, inside], mode[:, inside]) for mode in truth.modes) > 0.9
    assert likeness(scores, true_scores) > 0.95


@pytest.mark.parametrize(
    "options",
    [
        {"sampler": "mala"},
        {"sampler": "adaptive-mala"},
        {"sampler": "gibbs", "n_steps": 1},
        {"sampler": "fam"},
        {"metric": "per-image"},
        {"metric": "shared"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:Still changing")
def test_every_sampler_sharpens_the_template_without_the_ascent(options):
    truth = simulate(16, (20, 20), 0.1)
    atlas = amala.Atlas(random_state=0, control_points=3, coarse_to_fine=False, n_iter=50, **options)
    atlas.fit(truth.images)
    assert error(atlas.template_, truth.template) < 0.6 * error(atlas.mean_, truth.template)


def test_a_frozen_chain_and_a_short_run_are_reported(population):
    with pytest.warns(ConvergenceWarning, match="hardly move.*default sampler"):
        frozen = amala.Atlas(random_state=0, n_iter=6, sampler=amala.MALA(step_size=10.0)).fit(population.images)
    with pytest.warns(ConvergenceWarning, match="Still changing.*template and its labels may still change.*n_iter=24"):
        short = amala.Atlas(random_state=0, n_iter=6, n_steps=2, control_points=5, coarse_to_fine=False)
        short.fit(simulate(size=2).images)
    assert not frozen.converged_ and not short.converged_


@pytest.mark.filterwarnings("ignore:There were too few")
@pytest.mark.parametrize(("n", "shape"), [(300, (12, 12)), (3, (44, 40, 36))])
def test_threads_change_no_bit(n, shape):
    truth = simulate(n, shape)
    fits = [amala.Atlas(random_state=0, n_iter=4, n_jobs=count, bias_correction=True) for count in (1, 2)]
    one, two = (atlas.fit(truth.images, labels=truth.labels) for atlas in fits)
    for name in ("template_", "covariance_", "noise_variance_", "label_map_"):
        np.testing.assert_array_equal(getattr(one, name), getattr(two, name))
    np.testing.assert_array_equal(one.transform(truth.images[:3]), two.transform(truth.images[:3]))


def test_labels_never_steer_and_the_seed_does(population, atlas):
    same, other = (amala.Atlas(random_state=seed, n_iter=16).fit(population.images) for seed in (0, 1))
    np.testing.assert_array_equal(same.template_, atlas.template_)
    assert not np.array_equal(other.template_, atlas.template_)
