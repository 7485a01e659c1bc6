"""SAEM reaches the exact maximum, or says that it has not. `benchmarks/latent.py` has the long sweep."""

import re

import numpy as np
import pytest
from latent import Intercepts, shortfall
from scipy.signal import lfilter
from sklearn.exceptions import ConvergenceWarning

import amala
from amala.saem.convergence import Moments, judge_chains
from amala.saem.stationarity import find_unsettled

pytestmark = pytest.mark.filterwarnings("error")


def autoregression(rate, shape, seed=0):
    return lfilter([1], [1, -rate], np.random.default_rng(seed).normal(size=shape), axis=0)


@pytest.mark.parametrize("case", [Intercepts("normal", 20, 5, 0.2, 3), Intercepts("Poisson", 100, 1, 0.3)])
def test_the_exact_maximum_is_reached(case):
    model, found = case.fit(seed=0)
    assert model.converged_
    assert shortfall(case, found) < 0.02  # a fifth of a standard error


def test_burn_in_goes_on_until_a_small_start_is_left():
    case = Intercepts("normal", 100, 4, 1.0, first_variance=0.01)
    model = amala.SAEM(n_iter=60, random_state=0).fit(case)
    assert model.converged_ and len(model.history_["variance"]) > 60
    assert model.parameters_["variance"] == pytest.approx(case.exact[1] ** 2, rel=0.02)


def test_a_collapsed_variance_is_named_within_the_bound():
    with pytest.warns(ConvergenceWarning) as caught:
        model = amala.SAEM(n_iter=10, random_state=0).fit(Intercepts("normal", 30, 4, 1.0, first_variance=1e-8))
    assert re.search("variance.* has not settled", str(caught[-1].message))
    assert not model.converged_ and len(model.history_["variance"]) == 30 * 10 + 5


class StandardNormal:
    def start(self):
        return {"square": 1.0}, np.zeros((200, 1))

    def log_density(self, z, parameters):
        return -np.square(z[:, 0]) / 2, -z

    def statistics(self, z, parameters):
        return {"square": np.square(z).mean()}

    def maximize(self, statistics, parameters):
        return statistics


@pytest.mark.parametrize("sampler", ["amala", "adaptive-mala", "gibbs"])
def test_tuning_does_not_narrow_the_draws(sampler):
    model = amala.SAEM(sampler=sampler, n_iter=160, n_burn_in=120, random_state=0).fit(StandardNormal())
    assert len(model.history_["square"]) == 160
    assert model.history_["square"][10:60].mean() == pytest.approx(1, abs=0.02)  # 4 Monte Carlo errors


def test_a_random_walk_seldom_settles_and_a_stationary_trace_mostly_does():
    def settled(rate):
        return sum(not find_unsettled({"a": autoregression(rate, 400, seed)}, {}, 12) for seed in range(200))

    assert settled(1.0) <= 2 and settled(0.6) >= 195


def test_the_end_of_a_transient_is_drift_unless_it_is_negligible():
    traces = {"calm": autoregression(0, 200, 1), "late": autoregression(0, 200) + 300 * 0.3 ** np.arange(200)}
    assert find_unsettled(traces, {}, 12) == ["late"]
    assert find_unsettled(traces | {"constant": np.ones((200, 2))}, {"late": 1000}, 12) == []


def test_a_stalled_direction_is_found_under_noise():
    fast, other, slow = *autoregression(0, (400, 2)).T, 1e-3 * autoregression(1, 400, 1)
    assert find_unsettled({"a": fast + slow, "b": fast - slow, "c": other}, {}, 12) == ["a", "b"]


def moments_of(draws):
    moments = Moments()
    for position in draws:
        moments.add(position, np.ones(position.shape[:2]))
    return moments


def test_the_chains_diagnostics_are_those_of_an_autoregression():
    draws = autoregression(0.5, (2000, 4, 3, 2))
    moments = moments_of(draws)
    assert moments.ess == pytest.approx(8000 * (1 - 0.5) / (1 + 0.5), rel=0.1)
    assert judge_chains(moments, str) == []
    assert "effective sample size" in judge_chains(moments_of(draws[:50]), str)[0]
    draws[:, 0, 2, 1] += 3
    assert "chains of 2 disagree" in judge_chains(moments_of(draws), str)[0]
    draws[:, 3, 1] = 1
    assert moments_of(draws).stuck.tolist() == [False, True, False]
