import numpy as np
import pytest
from overlap import dice
from simulated import round_trip_error, simulate
from sklearn.exceptions import ConvergenceWarning

import amala
from amala.models.template.inference import folded_fractions, without_folds


def error(estimate, truth):
    return np.sqrt(np.mean(np.square(estimate - truth)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("deformation", ["diffeomorphic", "small"])
@pytest.mark.parametrize(("shape", "n", "noise"), [((48, 44), 50, 0.05), ((48, 44), 50, 0.2), ((24, 26, 22), 40, 0.1)])
def test_template_noise_and_modes_come_back(shape, n, noise, deformation):
    truth = simulate(n, shape, noise, size=1.2)
    atlas = amala.Atlas(random_state=0, deformation=deformation).fit(truth.images)
    assert error(atlas.template_, truth.template) < 0.6 * error(truth.images.mean(axis=0), truth.template)
    assert atlas.noise_variance_ == pytest.approx(noise**2, rel=0.05)
    assert atlas.temperature_ < 1.3
    assert atlas.history_["acceptance"][-1] > 0.25

    found = np.moveaxis(atlas.principal_modes(2).displacement, -1, 1)
    found = found[:, ::-1] if len(shape) == 2 else found  # x runs along a picture's columns
    inside = truth.template > 0.2
    for ours, theirs in zip(found[:, :, inside], truth.modes[:, :, inside], strict=True):
        assert abs(np.corrcoef(ours.ravel(), theirs.ravel())[0, 1]) > 0.9
        assert 0.6 < np.linalg.norm(ours) / np.linalg.norm(theirs) < 1.25
    scores = np.tensordot(truth.displacements, truth.modes[0], len(shape) + 1)
    assert abs(np.corrcoef(scores, atlas.subjects_["mode_1"])[0, 1]) > 0.95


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
@pytest.mark.filterwarnings("ignore:.*still changing")
def test_every_sampler_sharpens_the_template_without_the_ascent(options):
    truth = simulate(16, (20, 20), 0.1)
    atlas = amala.Atlas(random_state=0, control_points=3, coarse_to_fine=False, n_iter=50, **options)
    atlas.fit(truth.images)
    assert error(atlas.template_, truth.template) < 0.6 * error(atlas.mean_, truth.template)


def test_a_frozen_chain_and_a_short_run_are_reported(population):
    with pytest.warns(ConvergenceWarning, match="hardly move.*default sampler"):
        frozen = amala.Atlas(random_state=0, n_iter=6, sampler=amala.MALA(step_size=10.0)).fit(population.images)
    with pytest.warns(ConvergenceWarning, match="still changing.*n_iter=18"):
        short = amala.Atlas(random_state=0, n_iter=6, n_steps=1, coarse_to_fine=False).fit(population.images)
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


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "least"), [("callosum", 0.93), ("hippocampus", 0.81)])
def test_overlap_on_real_scans(real_data, name, least, monkeypatch):
    from amala.io.inputs.sources import collect_sources

    train, test = real_data / name / "train", real_data / name / "test"
    atlas = amala.Atlas(random_state=0).fit(train / "images", labels=train / "labels")
    truths = [source.read_labels().data for source in collect_sources(test / "images", labels=test / "labels")]
    flows = []  # the share of each that folds before `register` shortens it

    def counted(resolution, z, n_threads):
        flows.extend(folded_fractions(resolution, z))
        return without_folds(resolution, z, n_threads)

    monkeypatch.setattr("amala.estimators.registration.without_folds", counted)
    registrations = atlas.register(test / "images")
    overlaps = [list(dice(truth, one.labels).values()) for truth, one in zip(truths, registrations, strict=True)]
    assert np.mean(overlaps) >= least
    assert max(one.folded_fraction for one in registrations) == 0
    assert len(flows) == len(registrations) and np.count_nonzero(flows) == 0, "flows that were shortened"
    assert np.mean([round_trip_error(one._transform) for one in registrations]) < 0.1
    assert np.abs(np.diff(atlas.template_)).mean() > 1.1 * np.abs(np.diff(atlas.mean_)).mean(), "sharper"
