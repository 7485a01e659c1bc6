from dataclasses import replace

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import amala
from amala.estimators.base import fit_of
from amala.models.template import inference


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
        with pytest.warns(UserWarning, match="Too few labelled subjects.*leave out the errors of the atlas"):
            low, high = registration.volume_intervals()[2]
        covered.append(low <= np.count_nonzero(fit_of(atlas).fitted.labels.carry(truth) == 2) <= high)
    assert 0.84 <= np.mean(covered) <= 0.98  # ties between whole voxels count as covered


def test_the_displacement_sd_is_the_size_of_the_error(drawn):
    _, truths, registrations = drawn
    ratios = [
        np.square(one.inverse_warp - np.moveaxis(truth.inverse_warp(), 0, -1)).sum(axis=-1) / one.displacement_sd**2
        for truth, one in zip(truths[:50], registrations, strict=False)
    ]
    assert 0.8 < np.mean(ratios) < 1.6  # the mode is further from the truth than the posterior mean is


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
    with pytest.raises(amala.InputError, match="n_draws must be"):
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
    find = inference.ModeFinder.__call__
    monkeypatch.setattr(inference.ModeFinder, "__call__", lambda *given: replace(m := find(*given), z=60 * m.z))
    with pytest.warns(ConvergenceWarning, match="would fold for 1 of 1 images.*shortened"):
        [one] = atlas.register(population.images[:1])
    assert one.shortening < 1 and one.folded_fraction == 0
    with pytest.warns(ConvergenceWarning, match="shortened"):
        np.testing.assert_allclose(atlas.transform(population.images[:1])[0], one.coordinates)
