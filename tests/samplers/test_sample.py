import io
import math
import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

import amala
from amala import InputError
from amala._checks import seed_from

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
short_run = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def normal(x):
    return -0.5 * np.square(x).sum(axis=-1), -x


def assert_follows(result, draws, law, *, least_ess):
    """Each coordinate's quartiles, to 5 standard errors of a proportion at the sample's effective size."""
    assert result.ess.min() > least_ess
    assert result.r_hat.max() < 1.1
    for share in (0.25, 0.5, 0.75):
        below = (draws < law.ppf(share)).mean(axis=(0, 1))
        assert np.abs(below - share).max() < 5 * np.sqrt(share * (1 - share) / result.ess.min())


@pytest.mark.parametrize("sampler", ["amala", "mala", "adaptive-mala", "gibbs", amala.HybridGibbs(prior_covariance=6)])
def test_every_sampler_draws_from_a_gaussian(sampler, gaussian):
    law = gaussian(np.array([1.0, 2.0]), mean=1.0)
    result = amala.sample(law.f, np.zeros(2), 800, sampler=sampler, n_warmup=400, vectorized=True, random_state=0)
    assert result.draws.shape == (4, 800, 2)
    assert_follows(result, law.whiten(result.draws), stats.norm, least_ess=100)
    assert_allclose(result.log_density, law.f(result.draws)[0], atol=1e-10)
    jumps = np.square(np.diff(result.draws, axis=1)).sum(axis=2)
    assert_allclose(result.mean_squared_jump, jumps.mean(axis=1), rtol=0.05)
    assert_allclose(result.acceptance, (np.diff(result.draws, axis=1) != 0).mean(axis=(1, 2)), atol=0.01)


def test_the_published_sampler_moves_as_its_settings_say():
    start = np.random.default_rng(0).normal(size=(4, 1))
    with pytest.warns(ConvergenceWarning, match="disagree"):
        result = amala.sample(normal, start, 300, sampler="amala-published", n_warmup=20, random_state=0)
    assert (result.step_size == 1e-3).all()
    assert result.mean_squared_jump.mean() == pytest.approx(1e-3 * np.mean(result.draws**2), rel=0.3)


def test_fam_ends_at_the_mode(gaussian):
    law = gaussian(np.geomspace(0.1, 10, 4), mean=3.0)
    result = amala.sample(law.f, np.zeros(4), 5, sampler="fam", n_warmup=200, vectorized=True)
    assert_allclose(result.draws, 3, atol=1e-5)


@pytest.mark.parametrize(
    ("scales", "rotated", "mean"),
    [
        (np.geomspace(1e-3, 1, 10), False, 0),
        (np.geomspace(1e-3, 1, 10), True, 1000),
        (np.geomspace(1, 1000, 30), True, 0),
        (np.geomspace(1e-6, 1e6, 5), False, 0),
    ],
    ids=["axes", "correlated and far", "correlated", "twelve decades"],
)
def test_warm_up_learns_scales_that_differ(scales, rotated, mean, gaussian):
    law = gaussian(scales, rotated=rotated, mean=mean)
    result = amala.sample(law.f, np.ones(len(scales)), 600, vectorized=True, random_state=0)
    assert_follows(result, law.whiten(result.draws), stats.norm, least_ess=150)
    assert result.acceptance.mean() == pytest.approx(0.55, abs=0.12)


def test_warm_up_comes_in_from_a_heavy_tail():
    scales = np.geomspace(1e-3, 1, 6)

    def student(x):
        u = x / scales
        return -3 * np.log1p(u**2 / 5).sum(axis=1), -6 * u / (5 + u**2) / scales

    result = amala.sample(student, np.ones(6), vectorized=True, random_state=0)
    assert_follows(result, result.draws / scales, stats.t(5), least_ess=100)


def test_warm_up_learns_scales_from_slopes_alone():
    scales = np.array([0.03, 30])

    def exponential(x):
        return np.where((x > 0).all(axis=1), -(x / scales).sum(axis=1), -np.inf), np.ones_like(x) / -scales

    result = amala.sample(exponential, np.ones(2), 2000, vectorized=True, random_state=0)
    assert_follows(result, result.draws / scales, stats.expon, least_ess=40)


def test_proposals_outside_the_support_are_counted():
    outside = []

    def gamma(x):
        outside.append(x[0] <= 0)
        return 2 * np.log(x) - x, 2 / x - 1

    result = amala.sample(gamma, 1.0, 1500, n_chains=2, n_warmup=200, random_state=0)
    assert result.n_nonfinite.sum() == sum(outside[-2 * 1500 :]) > 0
    assert_follows(result, result.draws, stats.gamma(3), least_ess=100)


@short_run
def test_an_overflow_in_f_is_a_rejection():
    def f(x):
        return -math.cosh(x[0]), [-math.sinh(x[0])]

    result = amala.sample(f, 0.0, 20, sampler=amala.MALA(step_size=1e12), n_warmup=0, random_state=0)
    assert (result.n_nonfinite == 20).all()


def test_a_frozen_chain_is_flagged_not_scored():
    with pytest.warns(ConvergenceWarning, match=r"chains \[0, 1, 2, 3\] never moved"):
        result = amala.sample(normal, np.ones(3), 50, sampler=amala.MALA(step_size=1e6), n_warmup=0, random_state=0)
    assert result.stuck.all()
    assert np.isnan([result.ess, result.r_hat]).all()
    assert np.isnan(result.autocorrelation()).all()
    assert "stuck chains          [0, 1, 2, 3]" in repr(result)


def test_chains_that_agree_but_are_short_warn():
    with pytest.warns(ConvergenceWarning, match="effective sample size is only"):
        short = amala.sample(normal, np.zeros(1), 80, n_chains=1, n_warmup=200, random_state=0)
    assert short.r_hat.max() < 1.1 and not short.converged
    assert amala.sample(normal, np.zeros(1), 300, n_warmup=200, random_state=0).converged


def test_chains_in_separate_modes_warn():
    def two_modes(x):
        return normal(x - 50 * np.sign(x))

    with pytest.warns(ConvergenceWarning, match="disagree.*coordinate 0"):
        amala.sample(two_modes, [[-50], [50]], 100, n_warmup=100, random_state=0)


@short_run
def test_a_seed_fixes_the_draws_however_f_is_called():
    def careless(x):
        answer = normal(x)
        x[:] = 0
        return answer

    def draws(f, **options):
        return amala.sample(f, [1, 2], 20, n_warmup=60, **options).draws

    assert_array_equal(draws(careless, random_state=0), draws(normal, random_state=0, vectorized=True))
    assert (draws(normal, random_state=0) != draws(normal, random_state=1)).all()


@short_run
@pytest.mark.parametrize("n_warmup", [0, 1, 3, 21, 130])
def test_any_length_of_warm_up_is_taken_exactly(n_warmup, capsys):
    result = amala.sample(normal, [1.0], 2, n_chains=1, n_warmup=n_warmup, random_state=0, progress=True)
    assert f"{n_warmup + 2}/{n_warmup + 2}" in capsys.readouterr().err
    assert_array_equal(pickle.loads(pickle.dumps(result)).draws, result.draws)


@short_run
@pytest.mark.parametrize("terminal", [False, True])
def test_progress_shows_only_on_a_terminal(terminal, monkeypatch):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr(sys, "stderr", Stream())
    amala.sample(normal, [1.0], 5, n_warmup=5, random_state=0)
    assert bool(sys.stderr.getvalue()) == terminal


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": 3}, "f must be a function"),
        ({"f": lambda x: -x @ x}, "must return the pair"),
        ({"f": lambda x: (-x @ x, x[:1])}, r"gradient of shape \(1,\), expected \(2,\)"),
        ({"f": lambda x: (-x, -x)}, r"log density of shape \(2,\)"),
        ({"f": lambda x: (0.0, None)}, "real numbers as the gradient"),
        ({"f": lambda x: (0.0, [1, [2, 3]])}, "real numbers as the gradient"),
        ({"f": lambda x: (np.log(x - 2).sum(), x)}, r"log density at x0 \(chain 0\) is nan"),
        ({"f": lambda x: (0.0, x / [1, 0])}, "gradient at x0.*coordinate 1"),
        ({"f": lambda x: (x @ x, 2 * x)}, "ran off"),
        ({"f": lambda x: (np.sum(x**2), x), "vectorized": True}, r"shape \(\), expected \(4,\)"),
        ({"x0": [1, np.nan]}, "x0 must hold finite"),
        ({"x0": []}, "x0 must hold finite"),
        ({"x0": "start"}, "x0 must be an array"),
        ({"x0": np.array([1j, 1])}, "x0 must be an array"),
        ({"x0": np.ones((3, 2)), "n_chains": 2}, r"x0 must have shape \(dim,\) or \(2, dim\)"),
        ({"n_draws": 0}, "n_draws"),
        ({"n_draws": 10.5}, "n_draws"),
        ({"n_draws": 10**17}, "ask for fewer"),
        ({"n_warmup": -1}, "n_warmup"),
        ({"sampler": "nuts"}, "one of amala, amala-published"),
        ({"sampler": amala.AMALA}, r"such as amala.AMALA\(\)"),
        ({"sampler": amala.HybridGibbs(prior_covariance=[[1, 2], [2, 1]])}, "positive definite"),
        ({"sampler": amala.HybridGibbs(prior_covariance=[1, 2, 3])}, "prior_covariance must be a number"),
        ({"sampler": amala.HybridGibbs(prior_covariance=1, prior_mean=[0, 0, 0])}, "prior_mean"),
        ({"random_state": -1}, "random_state"),
        ({"random_state": 0.5}, "random_state"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        amala.sample(**{"f": normal, "x0": [1.0, 1.0], "n_draws": 5, "random_state": 0} | changes)


@pytest.mark.parametrize(
    ("sampler", "option", "value"),
    [
        (amala.AMALA, "step_size", 0),
        (amala.AMALA, "anisotropy", -1),
        (amala.MALA, "target_acceptance", 55),
        (amala.MALA, "drift_threshold", np.nan),
        (amala.AdaptiveMALA, "regularization", "small"),
        (amala.Mode, "n_ascent_steps", 0),
    ],
)
def test_bad_settings_are_named(sampler, option, value):
    with pytest.raises(InputError, match=option):
        sampler(**{option: value})


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState])
def test_a_generator_gives_a_repeatable_series_of_seeds(make):
    generator = make(0)
    first, second = seed_from(generator), seed_from(generator)
    assert first == seed_from(make(0)) != second
    assert seed_from(np.int32(7)) == 7
    assert seed_from(None) != seed_from(None)
