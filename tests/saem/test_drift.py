import numpy as np
import pytest
from scipy.signal import lfilter

from amala.saem.drift import measure_drift
from amala.saem.schedule import Schedule


def noise(seed, correlation):
    return lfilter([1], [1, -correlation], np.random.default_rng(seed).normal(size=200))


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_the_error_is_the_scatter_of_the_change(correlation):
    settled = 1 + 20 * np.exp(-np.arange(200) / 10)
    changes, errors = np.transpose([measure_drift(settled + noise(seed, correlation), 200) for seed in range(300)])
    assert np.std(changes / errors) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("n_burn_in", [40, 20, 3])
def test_falling_gains_hide_no_drift(n_burn_in):
    time = np.cumsum([Schedule(40, n_burn_in).stage(k).gain for k in range(1, 41)])
    drift = measure_drift(5 - 0.1 * time, n_burn_in)
    assert drift.change == pytest.approx(-0.1 * time[-1])
    assert drift.exceeds(0.09 * time[-1], 2.5) and not drift.exceeds(0.11 * time[-1], 2.5)


@pytest.mark.parametrize("trace", [[1.0, 1.0], [1.0] * 9 + [np.nan]])
def test_what_cannot_be_judged_has_not_settled(trace):
    assert measure_drift(np.array(trace), 1).exceeds(1, 2.5)
