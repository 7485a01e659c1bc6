"""What stands in on large images for the whole W'W and for the kernels' matrices."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from amala.models.template.appearance.likelihood import Likelihood, count_observed
from amala.models.template.appearance.template_basis import TemplateBasis
from amala.models.template.resolution import resolution_of
from amala.models.template.settings import choose_settings


def test_lumped_statistics_lead_to_the_template_and_noise_of_exact_ones():
    settings, rng = choose_settings((40, 36), np.ones(2), 0.0, 1.0), np.random.default_rng(0)
    exact, lumped = (resolution_of(replace(settings, most_exact_voxels=most), 1) for most in (None, 1))
    z = 0.3 * rng.standard_normal((12, exact.dim)) * np.sqrt(exact.prior_variance)
    flat = Likelihood.flat(exact)
    truth = replace(flat, raster=7 * ndimage.gaussian_filter(rng.standard_normal(flat.raster.shape, np.float32), 2))
    images = truth.warp(z) + 0.2 * rng.standard_normal((12, 40, 36), np.float32)
    images[0, :9] = np.nan
    found = []
    for resolution in (exact, lumped):
        likelihood = Likelihood.flat(resolution)
        for _ in range(60):
            sums = likelihood.statistics(images, count_observed(resolution, images), z, np.ones(12))
            likelihood = likelihood.maximize(sums, 10)
        found.append(likelihood)
    assert sums["gram"].shape == flat.raster.shape
    assert_allclose(found[1].template, found[0].template, atol=5e-3)
    residuals = images - found[1].warp(z)
    assert found[1].noise_variance == pytest.approx(np.nanmean(residuals**2), rel=2e-3)


@pytest.mark.parametrize("shape", [(700, 70), (66, 650)])
def test_long_axes_have_cosines(shape):
    basis = TemplateBasis(choose_settings(shape, np.ones(2), 0.0, 1.0), shape, 1)
    rows, columns = (
        np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(n)) / n) * np.sqrt(1 + (np.arange(n) > 0)) for n in shape
    )
    values = np.random.default_rng(0).standard_normal(shape, np.float32)
    assert_allclose(basis.expand(values), rows @ values @ columns.T, atol=5e-3)
    assert_allclose(basis.contract(values), rows.T @ values @ columns, atol=5e-3)
    assert_allclose(basis.project(basis.expand(values)), values, atol=1e-4)
