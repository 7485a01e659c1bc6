import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import amala
from amala.estimators.base import fit_of
from amala.models.template import inference
from amala.models.template.folds import unfolded
from amala.pipeline import matching


@pytest.fixture(scope="module")
def drawn(population):
    atlas = amala.Atlas(random_state=0, control_points=4, temperature=1, n_iter=16)
    atlas.fit(population.images, labels=[*population.labels[:4], *[None] * 8])  # too few to calibrate on
    rng = np.random.default_rng(0)
    z = rng.multivariate_normal(np.zeros(len(atlas.covariance_)), atlas.covariance_, 100)
    images = atlas.inverse_transform(z)
    images += np.sqrt(atlas.noise_variance_) * rng.standard_normal(images.shape)
    return atlas, [fit_of(atlas).fitted.transform(one) for one in z], atlas.register(images, n_draws=40)


def test_intervals_from_draws_alone_cover_nine_in_ten(drawn):
    atlas, truths, registrations = drawn
    covered = []
    for truth, registration in zip(truths, registrations, strict=True):
        with pytest.warns(UserWarning, match="not calibrated.*leave out the errors of the atlas"):
            low, high = registration.volume_intervals()[2]
        covered.append(low <= np.count_nonzero(fit_of(atlas).fitted.labels.carry(truth) == 2) <= high)
    assert 0.84 <= np.mean(covered) <= 0.98  # ties between whole voxels count as covered


def test_the_displacement_sd_is_the_error_of_the_posterior_mean(drawn):
    _, truths, registrations = drawn
    ratios = []
    for truth, one in zip(truths, registrations, strict=True):
        mean = np.mean([drawn.inverse_warp() for drawn in one._drawn_transforms()], axis=0)
        ratios.append(np.square(mean - truth.inverse_warp()).sum(axis=0).mean() / np.mean(one.displacement_sd**2))
    assert 0.8 < np.mean(ratios) < 1.4


def test_label_probabilities_add_up_and_are_unsure_at_edges_only(drawn):
    registration = drawn[2][0]
    probabilities = registration.label_probabilities
    assert list(probabilities) == [0, 2, 1000]
    np.testing.assert_allclose(sum(probabilities.values()), 1, atol=1e-5)
    assert np.mean((probabilities[2] > 0.5) == (registration.labels == 2)) > 0.98
    assert 0.02 < np.mean(np.abs(probabilities[2] - 0.5) < 0.4) < 0.25


def test_uncertainty_must_be_asked_for(atlas, population):
    with pytest.raises(amala.InputError, match="n_draws=50"):
        _ = atlas.register(population.images[:1])[0].displacement_sd
    with pytest.raises(amala.InputError, match=r"n_draws .* must be"):
        atlas.register(population.images[:1], n_draws=3)


def test_a_level_that_nothing_vouches_for_is_named(atlas, population):
    [one] = atlas.register(population.images[:1])
    with pytest.warns(UserWarning, match="0.999 is beyond the 0.9.* labelled subjects"):
        assert np.ptp(one.volume_intervals(0.999)[2]) > 1.5 * np.ptp(one.volume_intervals(0.9)[2])


def test_draws_that_mix_poorly_are_named(atlas, population, monkeypatch):
    [good] = atlas.register(population.images[:1], n_draws=40)
    assert good.ess > 20 and good.r_hat < 1.1
    monkeypatch.setattr(inference, "AMALA", lambda: amala.AMALA(step_size=1e-4))
    with pytest.warns(ConvergenceWarning, match="mixed poorly for 1 of 1 images"):
        [poor] = atlas.register(population.images[:1], n_draws=40)
    assert poor.ess < 8 and poor.r_hat > 1.25


def test_a_shortened_flow_is_named(atlas, population, monkeypatch):
    monkeypatch.setattr(matching, "unfolded", lambda resolution, z, _: unfolded(resolution, 60 * z))
    with pytest.warns(ConvergenceWarning, match="would fold for 1 of 1 images.*shortened"):
        [one] = atlas.register(population.images[:1])
    assert one.shortening < 1 and one.folded_fraction == 0
    with pytest.warns(ConvergenceWarning, match="shortened"):
        np.testing.assert_allclose(atlas.transform(population.images[:1])[0], one.coordinates)


@pytest.mark.filterwarnings("ignore:Still changing")
def test_only_structures_that_were_always_found_calibrate(population):
    labels = (population.labels[:8] > 0).astype(int)
    labels[range(8), 1, range(0, 32, 4)] = 2  # in another place in each, so that it never wins the vote
    [one] = (
        amala.Atlas(random_state=0, n_iter=6).fit(population.images[:8], labels=labels).register(population.images[8:9])
    )
    with pytest.warns(UserWarning, match="1 of 2 labels are not calibrated.*no interval"):
        intervals = one.volume_intervals(0.8)
    assert np.isnan(intervals[2]).all() and intervals[1][0] < one.volumes[1] < intervals[1][1]
    assert one._errors.highest_level == 8 / 9, "the background is no further witness"
