"""A quick part of benchmarks/calibration.py, and what else must hold of estimates whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest
from calibration import coverage, error_over_sd, recover
from paper_model import PaperModel
from scipy.ndimage import affine_transform
from scipy.special import logsumexp
from simulated import phantom, simulate
from sklearn.exceptions import ConvergenceWarning

import amala

pytestmark = pytest.mark.filterwarnings("ignore:Still changing")
USUAL = PaperModel((32, 32), 0.3)


@pytest.mark.parametrize(
    ("model", "n"),
    [
        (USUAL, 80),
        (replace(USUAL, noise=1.0), 160),
        (replace(USUAL, size=0.25), 80),
        (replace(USUAL, size=2.0), 80),
        (PaperModel((20, 20, 20), 0.3), 30),
    ],
    ids=str,
)
def test_the_papers_model_comes_back(model, n):
    found = recover(model, n, control_points=4 if len(model.shape) == 3 else None)[1]
    assert found.template < 0.8
    assert found.noise == pytest.approx(1, abs=0.05)
    assert found.gamma == pytest.approx(1, abs=0.1)
    assert found.first_mode == pytest.approx(1, abs=0.15)


def test_errors_fall_with_more_images_and_intervals_hold():
    few, (atlas, many) = recover(USUAL, 15)[1], recover(USUAL, 240)
    assert many.template < 0.6 * few.template and many.gamma_error < 0.6 * few.gamma_error
    assert many.converged
    assert 0.85 <= coverage(atlas, USUAL, 300) <= 0.95
    assert error_over_sd(atlas, USUAL, 20) == pytest.approx(1, abs=0.2)


def test_copies_of_one_image_do_not_vary():
    atlas = amala.Atlas(random_state=0).fit(replace(USUAL, size=0).draw(40, 0)[0])
    assert np.sqrt(np.mean(atlas.variability_**2)) < 0.1


def test_a_long_fit_does_not_inflate_gamma_where_the_images_are_flat():
    truth = simulate(20, (32, 36), 0.2)
    atlas = amala.Atlas(random_state=0, n_iter=300, deformation="small").fit(truth.images)
    assert atlas.variances_.sum() < 1.15 * np.square(truth.displacements).sum(axis=1).mean()


def test_burn_in_goes_on_while_estimates_drift_and_a_fit_cut_short_says_so():
    model = replace(USUAL, size=2.5)
    with pytest.warns(ConvergenceWarning, match="size of the deformations.*provisional"):
        short = recover(model, 40, n_iter=8, coarse_to_fine=False)[1]
    assert short.gamma < 0.8 and not short.converged
    lengths = [recover(replace(USUAL, size=size), 40)[0].history_["burn_in"].sum() for size in (1, 0.1)]
    assert lengths[1] > lengths[0] + 5


def test_given_hyperparameters_are_kept():
    history = recover(USUAL, 10, n_iter=6, deformation_sd=0.5, covariance_weight=1e6)[0].history_
    assert history["prior_sd"][-1] == pytest.approx(0.5, rel=0.02) and history["covariance_weight"][-1] == 1e6


def test_the_noise_is_that_of_the_images_and_not_of_their_interpolation():
    images = PaperModel((36, 36), 0.3).draw(24, 0)[0]
    atlas = amala.Atlas(align="affine", normalize=False, random_state=0).fit(images)
    assert atlas.noise_variance_ == pytest.approx(0.3**2, rel=0.1)


@pytest.mark.parametrize("side", [32, 64])
def test_one_more_pixel_changes_little(side):
    images = PaperModel((side + 1, side + 1), 0.3).draw(20, 0)[0]
    fits = (amala.Atlas(random_state=0).fit(crop) for crop in (images[:, :side, :side], images))
    before, after = (np.mean(atlas.variability_[:side, :side] ** 2) for atlas in fits)
    assert after == pytest.approx(before, rel=0.1)


def test_the_score_is_the_log_likelihood_at_any_temperature():
    """On small, noisy images, a plain average over the prior gives the integral."""
    images, rng = PaperModel((10, 10), 0.8, size=0.5).draw(70, 0)[0], np.random.default_rng(0)
    for temperature in (1, 4):
        atlas = amala.Atlas(temperature=temperature, random_state=0, n_iter=30).fit(images[:60])
        z = rng.multivariate_normal(np.zeros(len(atlas.covariance_)), atlas.covariance_, 10_000)
        squares = np.square(atlas.inverse_transform(z) - images[60:, None]).sum(axis=(2, 3))
        each = logsumexp(-squares / (2 * atlas.noise_variance_), axis=1, b=1 / len(z))
        assert atlas.score(images[60:]) == pytest.approx(
            each.mean() - 50 * np.log(2 * np.pi * atlas.noise_variance_), abs=1
        )


def test_the_held_out_score_picks_the_true_settings():
    images = PaperModel((24, 24), 0.3).draw(80, 0)[0]
    changes = [{}, {"temperature": 4}, {"control_points": 2}, {"deformation_sd": 5, "covariance_weight": 1e4}]
    fits = (amala.Atlas(random_state=0, **{"temperature": 1} | change).fit(images[:40]) for change in changes)
    assert np.argmax([atlas.score(images[40:]) for atlas in fits]) == 0


def test_samples_and_modes_have_the_sizes_that_alignment_took_out():
    scales, rng = np.exp(np.linspace(-0.15, 0.15, 16)), np.random.default_rng(0)
    images, labels = (
        np.array([affine_transform(np.pad(x, 8), np.eye(2) * k, 23.5 * (1 - k), order=order) for k in scales])
        for x, order in zip(phantom((32, 32)), (3, 0), strict=True)
    )
    atlas = amala.Atlas(align="affine", random_state=0).fit(images + rng.normal(0, 0.03, images.shape), labels=labels)
    drawn, true = (np.log(np.sum(x > 0, axis=(1, 2))) for x in (atlas.sample(300, return_labels=True)[1], labels))
    assert drawn.std() == pytest.approx(true.std(), rel=0.15)
    assert atlas.principal_modes(1).variance_ratio[0] > 0.8
    assert abs(np.corrcoef(atlas.subjects_["mode_1"], true)[0, 1]) > 0.98
