"""Laws that every sampler obeys on a batch of chains, as SAEM drives it."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from amala._core.threads import single_threaded_blas
from amala.samplers.ascent import ascend
from amala.samplers.chains import Chains
from amala.samplers.metric import Metric
from amala.samplers.registry import SAMPLERS
from amala.samplers.target import LatentGaussian

every_sampler = pytest.mark.parametrize("name", SAMPLERS)


def likelihood(x, with_gradient):
    return -0.5 * np.einsum("ij,ij->i", x - 1, x - 1), 1 - x


def advance(name, target, chains, metric=None, *, n_steps=3, tuning=1.0, n_threads=1):
    options = {"n_steps": n_steps, "metric": metric, "tuning": tuning, "n_threads": n_threads}
    return SAMPLERS[name].advance(target, chains, **options)


def assert_same(first, second):
    first, second = first.to_arrays(), second.to_arrays()
    assert first.keys() == second.keys()
    for key in first:
        assert_array_equal(first[key], second[key])


@every_sampler
@pytest.mark.parametrize("n_matrices", [1, 170], ids=["shared", "one each"])
def test_threads_change_no_bit(name, n_matrices, random_blocks):
    # Large enough that every compiled loop really takes a second thread.
    precision, _ = random_blocks(n_matrices, 60, 100)
    start, ends = np.random.default_rng(0).normal(size=(170, 100)), []
    with single_threaded_blas():
        for n_threads in (1, 2):
            chains, metric = Chains.start(start, 0), Metric.from_precision(precision, n_threads)
            target = LatentGaussian(likelihood, precision, n_threads=n_threads)
            advance(name, target, chains, metric, n_steps=1 if name == "gibbs" else 3, n_threads=n_threads)
            ends.append(chains)
    assert_same(*ends)
    assert (ends[0].position != start).any()


@every_sampler
def test_saved_chains_go_on_as_if_never_stopped(name, random_blocks):
    target, chains = LatentGaussian(likelihood, random_blocks(1, 2, 4)[0]), Chains.start(np.zeros((3, 4)), 0)
    advance(name, target, chains)
    restored = Chains.from_arrays(chains.to_arrays())
    advance(name, target, chains)
    advance(name, target, restored)
    assert_same(chains, restored)


@every_sampler
def test_a_chain_does_not_depend_on_its_neighbours(name, random_blocks):
    target = LatentGaussian(likelihood, random_blocks(1, 2, 4)[0])
    together, alone = Chains.start(np.zeros((3, 4)), 0), Chains.start(np.zeros((1, 4)), 0, indices=[2])
    together.position[0] = np.nan
    advance(name, target, together)
    advance(name, target, alone)
    assert_allclose(together.position[2], alone.position[0], atol=1e-7)


@every_sampler
def test_nothing_adapts_without_tuning(name, random_blocks):
    target, chains = LatentGaussian(likelihood, random_blocks(1, 2, 4)[0]), Chains.start(np.zeros((3, 4)), 0)
    advance(name, target, chains)
    before = chains.copy()
    advance(name, target, chains, tuning=0.0)
    assert_same(chains, replace(before, position=chains.position, streams=chains.streams))


@every_sampler
def test_a_changed_target_is_evaluated_afresh(name, random_blocks):
    """As after an M-step: the new target's values are all far below the old one's."""
    target, chains = LatentGaussian(likelihood, random_blocks(1, 2, 4)[0]), Chains.start(np.zeros((9, 4)), 0)
    advance(name, target, chains)
    changed = replace(target, likelihood=lambda x, _: (likelihood(x - 2, True)[0] - 1e3, 3 - x))
    info = advance(name, changed, chains)
    assert_allclose(info.log_density, changed(chains.position)[0])


@pytest.mark.parametrize(("name", "scale"), [*product(["amala", "mala"], [1e-3, 1e3]), ("adaptive-mala", 1)])
def test_step_size_finds_its_acceptance_rate(name, scale, gaussian):
    target = gaussian(np.full(10, scale)).f
    chains = Chains.start(scale * np.random.default_rng(0).normal(size=(50, 10)), 0)
    for tuning in (1.0, 1.0, 0.3, 0.1, 0.0):
        info = advance(name, target, chains, n_steps=40, tuning=tuning)
    assert info.acceptance.mean() == pytest.approx(0.55, abs=0.1)


def test_ascent_finds_the_modes_of_rosenbrock():
    def target(x):
        return -optimize.rosen(x.T), -optimize.rosen_der(x.T).T

    start = np.random.default_rng(0).uniform(-2, 2, (20, 2))
    heights = [ascend(target, start, metric=None, n_steps=n_steps)[1] for n_steps in range(12)]
    assert (np.diff(heights, axis=0) >= 0).all()
    assert_allclose(ascend(target, start, metric=None, n_steps=150)[0], 1, atol=1e-5)


def test_ascent_with_the_exact_metric_takes_one_step(random_blocks):
    precision, _ = random_blocks(4, 3, 6)
    mean = np.random.default_rng(0).normal(size=(4, 6))
    target = LatentGaussian(lambda x, _: (np.zeros(4), np.zeros_like(x)), precision, mean)
    assert_allclose(ascend(target, 0 * mean, metric=Metric.from_precision(precision), n_steps=1)[0], mean)


def test_ascent_backs_away_from_where_the_density_ends():
    def target(x):
        with np.errstate(invalid="ignore"):
            return (np.log(x) - 100 * x).sum(axis=1), 1 / x - 100

    assert_allclose(ascend(target, np.ones((1, 2)), metric=None, n_steps=150)[0], 0.01, rtol=1e-4)
