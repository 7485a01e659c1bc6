import numpy as np
import pytest
from scipy.signal import lfilter

from amala.saem.convergence import is_drifting


def noise(seed, correlation=0.0):
    return lfilter([1], [1, -correlation], np.random.default_rng(seed).normal(size=200))


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_noise_about_a_settled_value_is_rarely_drift(correlation):
    settled = 1 + 20 * np.exp(-np.arange(200) / 10)
    assert sum(is_drifting(settled + 0.2 * noise(seed, correlation), 0.05) for seed in range(200)) <= 10


@pytest.mark.parametrize("unit", [1e-9, -1.0, 1e9])
def test_a_noisy_slope_is_drift_in_any_unit(unit):
    assert all(is_drifting(unit * (np.linspace(3, 1, 200) + 0.1 * noise(seed)), 0.06 * abs(unit)) for seed in range(50))


def test_the_slack_is_the_change_over_the_last_quarter():
    trace = np.linspace(100, 104, 200)
    assert not is_drifting(trace, 1.1)
    assert is_drifting(trace, 0.9)


def test_degenerate_traces():
    assert not is_drifting([], 0)
    assert not is_drifting([1.0, 5.0], 0)
    assert not is_drifting(np.zeros(30), 0)
    assert is_drifting([1.0] * 20 + [np.nan], 0)
