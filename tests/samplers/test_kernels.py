"""The compiled steps against NumPy on the same noise, and the acceptance ratio against scipy.stats."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from amala import AMALA, MALA, AdaptiveMALA, HybridGibbs
from amala._core import langevin
from amala.samplers.chains import Chains
from amala.samplers.metric import Metric
from amala.samplers.metropolis import Metropolis
from amala.samplers.target import LatentGaussian


def numpy_stream(seed, index):
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(index,))))


def skewed(x):
    return (2 * x - np.exp(x)).sum(axis=-1), 2 - np.exp(x)


def proposal_law(x, root, delta, threshold, epsilon, weight):
    """The proposal from x, in the target's own coordinates, as a full multivariate normal."""
    drift = root @ skewed(x)[1]
    drift *= threshold / max(threshold, np.linalg.norm(drift))
    covariance = delta * (epsilon * np.eye(len(x)) + weight * np.outer(drift, drift))
    return stats.multivariate_normal(x + delta * root.T @ drift, root.T @ covariance @ root), drift


def test_streams_are_numpys():
    chains = Chains.start(np.zeros((2, 1)), 7, indices=[3, 11])
    normals, uniforms = chains.normal(50_000), chains.uniform()
    for row, index in enumerate([3, 11]):
        stream = numpy_stream(7, index)
        assert_array_equal(normals[row], stream.standard_normal(50_000))
        assert uniforms[row] == stream.random()


@pytest.mark.parametrize("threshold", [1000.0, 0.5], ids=["whole drift", "truncated drift"])
@pytest.mark.parametrize("name", ["amala", "amala, a metric each", "published", "mala", "adaptive"])
def test_step_and_ratio_match_scipy(name, threshold, random_blocks, monkeypatch):
    n, dim, delta = 12, 5, 0.3
    options = {"step_size": delta, "drift_threshold": threshold}
    precision, full = random_blocks(n if "each" in name else 1, 3, dim)
    roots = np.linalg.inv(np.linalg.cholesky(full)) if name.startswith("amala") else np.eye(dim)
    sampler, epsilon, weight = AMALA(**options), 2, 1 / dim
    if name == "published":
        sampler, epsilon, weight = AMALA.published(regularization=0.7, **options), 0.7, 1
    elif name == "mala":
        sampler, weight = MALA(**options), 0
    elif name == "adaptive":
        sampler, weight, roots = AdaptiveMALA(regularization=0.44, **options), 0, 1.2 * roots

    probabilities, decide = [], Metropolis.decide

    def watch(rule, *arguments):
        decide(rule, *arguments)
        probabilities.extend(rule.probability)

    monkeypatch.setattr(Metropolis, "decide", watch)
    start = np.random.default_rng(0).normal(0.4, 0.8, (n, dim))
    chains = Chains.start(start, 1)
    info = sampler.advance(skewed, chains, n_steps=1, metric=Metric.from_precision(precision), tuning=0)

    for i, (x, root) in enumerate(zip(start, np.broadcast_to(roots, (n, dim, dim)), strict=True)):
        stream = numpy_stream(1, i)
        forward, drift = proposal_law(x, root, delta, threshold, epsilon, weight)
        noise = epsilon**0.5 * stream.standard_normal(dim) + weight**0.5 * stream.standard_normal() * drift
        y = forward.mean + delta**0.5 * root.T @ noise
        backward, _ = proposal_law(y, root, delta, threshold, epsilon, weight)
        log_ratio = skewed(y)[0] - skewed(x)[0] + backward.logpdf(x) - forward.logpdf(y)
        assert_allclose(probabilities[i], np.exp(min(log_ratio, 0)), rtol=1e-9)
        end = y if stream.random() < probabilities[i] else x
        assert_allclose(chains.position[i], end, atol=1e-12)
        assert_allclose(info.squared_jump[i], np.square(end - x).sum(), atol=1e-12)
        assert_allclose(info.log_density[i], skewed(end)[0])
    assert 0 < info.acceptance.mean() < 1


def test_published_settings_are_the_papers():
    assert AMALA.published() == AMALA(
        step_size=1e-3, regularization=1e-4, drift_threshold=1000, anisotropy=1, precondition=False
    )


@pytest.mark.parametrize("n_priors", [1, 6])
def test_gibbs_sweep_matches_the_full_ratio(n_priors, random_blocks):
    n, dim = 6, 5
    precision, full = random_blocks(n_priors, 3, dim)
    mean, start = np.random.default_rng(0).normal(size=(2, n, dim))
    chains = Chains.start(start, 1)
    target = LatentGaussian(lambda x, _: skewed(x), precision, mean)
    info = HybridGibbs().advance(target, chains, n_steps=1, metric=None, tuning=0)

    for i, covariance in enumerate(np.linalg.inv(np.broadcast_to(full, (n, dim, dim)))):
        stream, x, prior = numpy_stream(1, i), start[i], stats.multivariate_normal(mean[i], covariance)
        for j, noise in enumerate(stream.standard_normal(dim)):
            rest = np.arange(dim) != j
            slopes = np.linalg.solve(covariance[rest][:, rest], covariance[rest, j])
            law = (
                mean[i, j] + slopes @ (x - mean[i])[rest],
                np.sqrt(covariance[j, j] - slopes @ covariance[rest, j]),
            )
            y = np.where(rest, x, law[0] + law[1] * noise)
            log_ratio = skewed(y)[0] + prior.logpdf(y) - skewed(x)[0] - prior.logpdf(x)
            log_ratio += stats.norm.logpdf(x[j], *law) - stats.norm.logpdf(y[j], *law)
            x = y if np.log(stream.random()) < log_ratio else x
        assert_allclose(chains.position[i], x, atol=1e-12)
    assert_allclose(info.log_density, target(chains.position)[0])
    assert_allclose(info.squared_jump, np.square(chains.position - start).sum(axis=1))
    assert 0 < info.acceptance.mean() < 1


def test_adaptive_moments_follow_the_recursion(monkeypatch):
    monkeypatch.setattr("amala.samplers.adaptive.MAX_DENSE", 2)
    chains, path = Chains.start(np.zeros((1, 3)), 0), []
    for _ in range(3):
        AdaptiveMALA().advance(
            skewed, chains, n_steps=7, metric=None, tuning=0.5, observe=lambda x, _: path.append(x[0].copy())
        )
    mean, covariance = np.zeros(3), np.eye(3)
    for k, x in enumerate(path):
        gain = 0.5 * 10 / (k + 140)
        covariance += gain * (np.outer(x - mean, x - mean) - covariance)
        mean += gain * (x - mean)
    assert_allclose(chains.memory["mean"][0], mean)
    assert_allclose(chains.memory["covariance"][0], covariance[:2, :2])
    assert_allclose(chains.memory["variance"][0], covariance[2, 2])


def test_nonfinite_proposals_are_rejected_and_counted():
    rule = Metropolis(Chains.start(np.zeros((5, 1)), 0), np.zeros(5))
    rule.decide(np.array([np.nan, np.inf, -np.inf, 1, 1]), np.array([0, 0, 0, np.nan, 0]))
    assert rule.accepted.tolist() == [0, 0, 0, 0, 1]
    assert rule.n_nonfinite.tolist() == [1, 1, 1, 1, 0]
    assert rule.log_density.tolist() == [0, 0, 0, 0, 1]


@pytest.mark.parametrize("slope", [np.nan, np.inf, -np.inf])
def test_a_nonfinite_gradient_spoils_the_correction(slope):
    out, ones = np.zeros(1), np.ones((1, 2))
    langevin.hastings_correction(ones, np.zeros(1), np.array([[1, slope]]), np.ones(1), (10, 2, 1), out, 1)
    assert np.isnan(out[0])


@given(st.integers(1, 70), st.integers(0, 110), st.integers(0, 270), st.booleans())
def test_block_algebra_matches_numpy(random_blocks, n, n_dense, n_diagonal, shared):
    n, dim = n if shared else n % 3 + 1, n_dense + n_diagonal
    blocks, full = random_blocks(1 if shared else n, n_dense, dim)
    x, mean = np.random.default_rng(1).normal(size=(2, n, dim))

    def times(matrices, rows):
        return (matrices @ rows[:, :, None])[:, :, 0]

    assert_allclose(blocks.apply(x), times(full, x), atol=1e-10)
    assert_allclose(blocks.log_determinant(), np.linalg.slogdet(full)[1], atol=1e-10)

    values, gradient = LatentGaussian(lambda z, _: skewed(z), blocks, mean)(x)
    pull = times(full, x - mean)
    assert_allclose(values, skewed(x)[0] - 0.5 * ((x - mean) * pull).sum(axis=1), atol=1e-9)
    assert_allclose(gradient, skewed(x)[1] - pull, atol=1e-10)

    for again, expected in zip(LatentGaussian.split(skewed, blocks, mean)(x), skewed(x), strict=True):
        assert_allclose(again, expected, atol=1e-9)

    metric = Metric.from_precision(blocks)
    assert_allclose(times(full, metric.color(metric.whiten(x))), x, atol=1e-9)
    assert_allclose(metric.log_determinant(), blocks.log_determinant(), atol=1e-9)
    metric = Metric.from_covariance(blocks)
    assert_allclose(metric.color(metric.whiten(x), origin=mean), mean + times(full, x), atol=1e-9)


@pytest.mark.parametrize("entry", [-5.0, np.nan, np.inf])
def test_a_bad_metric_is_named(entry, random_blocks):
    blocks, _ = random_blocks(3, 2, 4)
    blocks.dense[1, 1, 1] = entry
    with pytest.raises(np.linalg.LinAlgError, match="metric 1 "):
        Metric.from_precision(blocks)
