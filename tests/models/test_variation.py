from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from sklearn.decomposition import PCA

from amala.models.template.collapsed import Collapsed, with_latest, with_pull
from amala.models.template.curves import shape_curves
from amala.models.template.empirical_bayes import centred
from amala.models.template.prior import Prior
from amala.models.template.resolution import resolution_of
from amala.models.template.settings import choose_settings
from amala.models.template.variation import Variation, shape_sums
from amala.samplers.target import LatentGaussian


def resolution(shape, **options):
    return resolution_of(choose_settings(shape, np.ones(len(shape)), 0.4, 0.4, **options), 1)


def statistics_of(prior, z):
    """As for images that determine z exactly."""
    sums = prior.statistics(z, np.ones(len(z)))
    return centred(sums | {f"evidence_{part}": sums[f"z_{part}"] for part in ("sum", "dense", "diagonal")})


@given(st.integers(3, 30), st.floats(1, 100), st.integers(0, 99))
def test_each_image_gets_the_gamma_of_the_others(n, weight, seed):
    prior = Prior.initial(resolution((12, 12), control_points=3, covariance_weight=weight))
    z = np.random.default_rng(seed).normal(0.1, 0.3, (n, 18))
    collapsed = Collapsed.of(prior, with_latest(statistics_of(prior, z)))
    precision, pulls = collapsed.prior_of(prior, z, np.ones(n))
    target = LatentGaussian(partial(with_pull, lambda x, _: (np.zeros(n), np.zeros_like(x)), pulls), precision)
    scatter = np.cov(z[1:].T) * (n - 2) * n / (n - 1)
    gamma, point = (scatter + weight * np.diag(prior.centre)) / (n - 1 + weight), np.sin(np.arange(18.0))
    values, gradients = target(np.tile(point, (n, 1)))
    np.testing.assert_allclose(gradients[0], -np.linalg.solve(gamma, point), rtol=1e-6, atol=1e-6)
    assert values[0] == pytest.approx(gradients[0] @ point / 2)


def test_modes_are_the_principal_components_over_the_object_at_any_size():
    level, rng = resolution((26, 24, 28)), np.random.default_rng(0)
    assert level.dim > level.n_dense
    z = rng.standard_normal((12, 4)) * [4, 2, 1, 0.5] @ rng.standard_normal((4, level.dim))
    region = np.pad(np.ones((10, 12, 8), bool), ((4, 12), (6, 6), (15, 5)))
    variation = Variation.from_sums(
        level, shape_sums(z, z, z, level.n_dense), statistics_of(Prior.initial(level), z), region
    )
    fields = level.linear_deformation.displacement(z)[:, :, region].reshape(12, -1) / np.sqrt(region.sum())
    variances, _, total = variation.principal_modes(4)
    np.testing.assert_allclose(variances, PCA(4).fit(fields).explained_variance_, rtol=1e-3)
    assert total == pytest.approx(variances.sum(), rel=1e-3)
    drawn = replace(variation, region=None).draw(2000, rng)
    np.testing.assert_allclose(drawn.var(axis=0), z.var(axis=0, ddof=1), rtol=0.2)


def test_the_curves_are_those_of_a_plain_pca():
    rng = np.random.default_rng(0)
    shapes = rng.standard_normal((9, 30)) / np.arange(1, 31)
    curves, whole = shape_curves(shapes @ shapes.T), PCA(3).fit(shapes)
    assert curves.compactness[3] == pytest.approx(whole.explained_variance_ratio_.sum())
    models = ((PCA(3).fit(np.delete(shapes, row, 0)), shapes[row : row + 1]) for row in range(9))
    errors = [np.linalg.norm(pca.inverse_transform(pca.transform(shape)) - shape) for pca, shape in models]
    assert curves.generalisation[3] == pytest.approx(np.mean(errors))
    drawn = whole.inverse_transform(rng.standard_normal((5000, 3)) * np.sqrt(whole.explained_variance_))
    assert curves.specificity[3] == pytest.approx(cdist(drawn, shapes).min(axis=1).mean(), rel=0.05)
