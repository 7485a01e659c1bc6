import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from amala import SampleResult


@pytest.fixture(scope="module")
def arviz():
    return pytest.importorskip("arviz")


def result_of(draws):
    blank = dict.fromkeys(["acceptance", "mean_squared_jump", "n_nonfinite", "step_size"], np.zeros(len(draws)))
    return SampleResult(draws=draws, log_density=draws.sum(axis=2), **blank)


def autoregression(correlation, shape, seed=0):
    return signal.lfilter([1], [1, -correlation], np.random.default_rng(seed).normal(size=shape), axis=1)


@given(
    st.integers(2, 4),
    st.integers(12, 300),
    st.sampled_from([-0.7, 0, 0.6, 0.98]),
    st.sampled_from([0, 2]),
    st.integers(0, 1000),
)
def test_scores_are_those_of_arviz(arviz, n_chains, n_draws, correlation, disagreement, seed):
    draws = autoregression(correlation, (n_chains, n_draws, 2), seed)
    draws[0] += disagreement
    draws[:, :, 1] = np.round(3 * draws[:, :, 1])  # ties, as rejections make
    result = result_of(draws)
    for j in range(2):
        assert_allclose(result.ess[j], arviz.ess(draws[:, :, j]), rtol=1e-8)
        assert_allclose(result.r_hat[j], arviz.rhat(draws[:, :, j]), rtol=1e-8)
        expected = arviz.autocorr(draws[:, :, j])[:, :21]
        assert_allclose(result.autocorrelation(max_lag=20)[:, :, j], expected, atol=1e-10)


def test_scores_match_the_closed_form():
    result = result_of(autoregression(0.6, (4, 10_000, 1)))
    assert result.ess[0] == pytest.approx(40_000 * (1 - 0.6) / (1 + 0.6), rel=0.15)
    assert result.r_hat[0] < 1.005
    assert_allclose(result.autocorrelation(max_lag=3).mean(axis=0)[:, 0], 0.6 ** np.arange(4), atol=0.03)


def test_what_never_moved_is_left_out():
    draws = autoregression(0.5, (3, 100, 2))
    draws[1], draws[:, :, 1] = 7, 0.1
    result, others = result_of(draws), result_of(draws[[0, 2]])
    assert result.stuck.tolist() == [False, True, False]
    assert result.ess[0] == others.ess[0] > 0
    assert result.r_hat[0] == others.r_hat[0] > 0
    assert np.isnan([result.ess[1], result.r_hat[1]]).all()
    assert np.isnan(result.autocorrelation()[1]).all()


def test_a_chain_that_moved_once_scores_poorly():
    draws = np.zeros((4, 1000, 1))
    draws[:, 300:] = np.arange(1, 5)[:, None, None]
    assert result_of(draws).ess[0] < 20
    assert result_of(draws).r_hat[0] > 1.1


def test_draws_open_in_arviz(arviz):
    result = result_of(autoregression(0.5, (2, 50, 3)))
    data = result.to_arviz(name="theta")
    assert_array_equal(data.posterior["theta"], result.draws)
    assert_array_equal(data.sample_stats["lp"], result.log_density)
    assert_allclose(arviz.ess(data)["theta"], result.ess)


def test_without_arviz_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r"amala\[arviz\]"):
        result_of(np.zeros((1, 1, 1))).to_arviz()
