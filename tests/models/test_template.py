from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, ndimage, optimize, stats
from simulated import phantom

from amala.models import defaults
from amala.models.defaults import MARGIN
from amala.models.template.appearance.likelihood import Likelihood
from amala.models.template.appearance.temperature import residual_sums, temperature_from
from amala.models.template.folds import folded_fractions, unfolded
from amala.models.template.inference import ModeFinder, log_evidence
from amala.models.template.parameters import Parameters
from amala.models.template.posterior import gauss_newton_metric, posterior
from amala.models.template.prior import Prior
from amala.models.template.resolution import resolution_of
from amala.models.template.settings import choose_settings
from amala.models.template.statistics import View, sufficient_statistics
from amala.models.template.variation import Variation

KINDS = pytest.mark.parametrize("kind", ["small", "diffeomorphic"])
SHAPES = pytest.mark.parametrize("shape", [(16, 18), (40, 36), (14, 16, 12)])


def model(shape, kind="small", voxel=None, **options):
    voxel = np.array(voxel or [1.0, 1.5, 0.8][: len(shape)])
    resolution = resolution_of(choose_settings(shape, voxel, 0.4, 0.4, deformation=kind, **options), 1)
    flat = Likelihood.flat(resolution)
    raster = phantom(flat.raster.shape)[0].astype(np.float32)
    return Parameters(replace(flat, raster=raster, noise_variance=0.01), Prior.initial(resolution))


def draw(parameters, n, seed=0):
    rng = np.random.default_rng(seed)
    z = Variation.of_prior(parameters.prior).draw(n, rng)
    clean = parameters.likelihood.warp(z)
    return z, clean + np.sqrt(parameters.likelihood.noise_variance, dtype="f") * rng.standard_normal(clean.shape, "f")


@KINDS
@SHAPES
def test_the_gradient_matches_differences(shape, kind):
    parameters = model(shape, kind)
    z, images = draw(parameters, 3)
    images[0, :4] = np.nan
    target, z = posterior(parameters, images), z / 2
    direction = 0.004 * (draw(parameters, 3, seed=1)[0] - 2 * z)  # mostly uphill, lest the slope be a near tie
    slope = (target(z + direction)[0] - target(z - direction)[0]) / 2
    np.testing.assert_allclose((target(z)[1] * direction).sum(axis=1), slope, rtol=0.03)


@KINDS
@SHAPES
def test_the_likelihood_is_that_of_scipys_interpolation(shape, kind):
    parameters = model(shape, kind)
    resolution, photometry, (z, images) = parameters.resolution, parameters.likelihood.photometry, draw(parameters, 1)
    points = np.indices(shape) + resolution.deformation.displacement(z)[0]
    warped = ndimage.map_coordinates(
        parameters.likelihood.raster, (points + MARGIN) * photometry.refinement, order=1, mode="nearest"
    )
    found = posterior(parameters, images).likelihood(z, False)[0]
    assert found == pytest.approx(-np.square(images[0] - warped).sum() / 0.02, rel=1e-4)


def test_a_diffeomorphism_follows_the_flow_of_its_velocity_and_does_not_fold():
    parameters = model((60, 60), "diffeomorphic", voxel=[1.0, 1.0])
    resolution, z = parameters.resolution, 2 * draw(parameters, 1)[0]
    velocity, start = resolution.linear_deformation.displacement(z)[0], np.indices((60, 60), dtype=float)

    def speed(_, points):
        return np.ravel([ndimage.map_coordinates(v, points.reshape(2, -1), order=1, mode="nearest") for v in velocity])

    flow = integrate.solve_ivp(speed, (0, 1), start.ravel(), rtol=1e-4).y[:, -1].reshape(start.shape) - start
    ours = resolution.deformation.displacement(z)[0]
    assert np.abs(ours - flow).mean() < 0.5 * np.abs(velocity - flow).mean()

    def least_determinant(field):
        return np.linalg.det(np.moveaxis(np.array([np.gradient(x) for x in start + field]), (0, 1), (2, 3))).min()

    assert least_determinant(velocity) < 0 < least_determinant(ours)


def test_an_extreme_flow_is_stopped_before_it_folds():
    parameters = model((40, 36), "diffeomorphic")
    z = draw(parameters, 2)[0] * [[1], [12]]
    kept = unfolded(parameters.resolution, z)[0]
    assert folded_fractions(parameters.resolution, z)[1] > 0 == folded_fractions(parameters.resolution, kept).max()
    np.testing.assert_array_equal(kept[0], z[0])


def test_a_fold_is_eased_where_it_is_and_the_rest_of_the_flow_stays():
    resolution = model((80, 80), "diffeomorphic", voxel=[1.0, 1.0]).resolution
    linear, velocity = resolution.linear_deformation, np.zeros((1, 2, 80, 80), np.float32)
    velocity[0, 0] = 3
    velocity[0, :, 12:28, 12:28] = np.random.default_rng(0).normal(0, 25, (2, 16, 16))
    z = linear.linearized(np.zeros((1, resolution.dim)))[1](linear.basis.transposed()(velocity), 1 / 80**2)
    kept, shares = unfolded(resolution, z)
    assert folded_fractions(resolution, z) > 0 == folded_fractions(resolution, kept) and shares == 1
    assert np.abs(linear.displacement(kept - z)[..., 50:, 50:]).max() < 0.3, "a tenth of the flow there"


def test_the_m_step_finds_what_a_numerical_maximiser_does():
    parameters = model((4, 5), control_points=(1, 2), deformation_sd=0.3, covariance_weight=10).at_temperature(3.0)
    resolution, photometry = parameters.resolution, parameters.likelihood.photometry
    z, images = draw(parameters, 6)
    images[0, 0] = np.nan
    statistics = sufficient_statistics(
        parameters, View.of(resolution, images, None, 1), z, np.ones(6), 1, with_residuals=False
    )
    parameters = replace(parameters, likelihood=parameters.likelihood.refined(resolution))  # with its alpha
    for _ in range(30):
        parameters = Parameters(parameters.likelihood.maximize(statistics, 30), parameters.prior.maximize(statistics))

    points = (np.indices((4, 5)) + resolution.deformation.displacement(z) + MARGIN) * photometry.refinement
    rasters = photometry.raster(
        np.eye(parameters.likelihood.alpha.size).reshape(-1, *parameters.likelihood.alpha.shape)
    )
    seen, prior_sd = np.isfinite(images), np.sqrt(photometry.prior_variance(3.0).ravel(), dtype=float)
    design = np.transpose(
        [
            ndimage.map_coordinates(raster - 0.4, points.swapaxes(0, 1), order=1, mode="nearest")[seen]
            for raster in rasters.astype(float)
        ]
    )

    def photometric_loss(x):
        residuals, variance = images[seen] - 0.4 - design @ (x[1:] * prior_sd), np.exp(x[0])
        prior = defaults.NOISE_WEIGHT * (x[0] + (defaults.NOISE_CENTRE * 0.4) ** 2 / variance) + x[1:] @ x[1:]
        return prior / 2 - stats.norm.logpdf(residuals, scale=np.sqrt(variance)).sum()

    best = optimize.minimize(photometric_loss, np.zeros(1 + prior_sd.size)).x
    assert parameters.likelihood.noise_variance == pytest.approx(np.exp(best[0]), rel=2e-3)
    np.testing.assert_allclose(parameters.likelihood.alpha.ravel(), best[1:] * prior_sd, atol=2e-4)

    def covariance_of(x):
        factor = np.tril(x.reshape(4, 4))
        return factor @ factor.T

    def geometric_loss(x):
        gamma = covariance_of(x)
        prior = np.linalg.slogdet(gamma)[1] + np.linalg.inv(gamma).diagonal() @ resolution.prior_variance
        return resolution.settings.covariance_weight * prior / 2 - stats.multivariate_normal.logpdf(z, cov=gamma).sum()

    best = optimize.minimize(
        geometric_loss, np.diag(np.sqrt(resolution.prior_variance)).ravel(), method="Powell", tol=1e-10
    )
    np.testing.assert_allclose(parameters.prior.covariance.dense[0], covariance_of(best.x), atol=1e-4)


def test_the_metric_is_the_gauss_newton_matrix():
    parameters = model((16, 18), control_points=3)
    resolution, (z, images) = parameters.resolution, draw(parameters, 1)
    steps = 1e-3 * np.eye(resolution.dim)
    jacobian = (parameters.likelihood.warp(z + steps) - parameters.likelihood.warp(z - steps)) / 2e-3
    jacobian = jacobian.reshape(resolution.dim, -1)
    expected = jacobian @ jacobian.T / 0.01 + np.diag(1 / resolution.prior_variance)
    root = gauss_newton_metric(parameters, images, z, per_image=True).root.dense[0]
    np.testing.assert_allclose(root @ expected @ root.T, np.eye(resolution.dim), atol=0.03)


def test_the_evidence_matches_quadrature():
    parameters = model((16, 18), control_points=1)
    images = draw(parameters, 1)[1]
    match = ModeFinder(parameters)(images)
    axis = np.linspace(-0.4, 0.4, 61)
    z = match.z + np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    joint = stats.norm.logpdf(images - parameters.likelihood.warp(z), scale=0.1).sum(axis=(1, 2))
    joint += stats.multivariate_normal.logpdf(z, cov=parameters.prior.covariance.dense[0])
    expected = np.logaddexp.reduce(joint) + 2 * np.log(axis[1] - axis[0])
    assert log_evidence(parameters, match)[0] == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize("shape", [(16, 18), (26, 24, 28)])
def test_local_variance_is_that_of_random_fields(shape):
    parameters = model(shape)
    z = Variation.of_prior(parameters.prior).draw(600, np.random.default_rng(0))
    sampled = np.square(parameters.resolution.linear_deformation.displacement(z)).sum(axis=1).mean(axis=0)
    np.testing.assert_allclose(Variation.of_prior(parameters.prior).local_variance(), sampled, rtol=0.25)


def test_white_noise_is_not_tempered_and_smooth_noise_is():
    parameters = model((40, 36))
    z, images = draw(parameters, 20)
    assert temperature_from(parameters.likelihood, residual_sums(parameters.likelihood, images, z))[0] < 1.05
    smooth = images + ndimage.gaussian_filter(images - parameters.likelihood.warp(z), (0, 2, 2)) * 20
    assert temperature_from(parameters.likelihood, residual_sums(parameters.likelihood, smooth, z))[0] > 2.5
