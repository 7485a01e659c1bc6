"""Estimates and standard errors against statsmodels, quadrature and closed forms."""

import numpy as np
import pandas as pd
import pytest
from latent import Curves, decays, level, line, shortfall
from pytest import approx
from sklearn.exceptions import ConvergenceWarning

import amala

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture(scope="module")
def table():
    frame = pd.DataFrame(Curves(line, 40, 4, {"a": 2, "b": 1}, [0.8], {"additive": 1.0}, [0.3]).table)
    return frame.assign(w=70 + 10 * frame["w"])


def fit(table, function=line, start=None, **options):
    options = {"random": ["a"], "n_iter": 60, "random_state": 0} | options
    return amala.MixedEffects(function, start or {"a": 1, "b": 0.7}, **options).fit(table, "y", "id")


@pytest.fixture(scope="module")
def model(table):
    return fit(table, covariates={"a": ["w"], "b": "w"})


def test_a_small_variance_with_two_rows_a_subject():
    case = Curves(level, 200, 2, {"a": 1}, [0.07**0.5], {"additive": 1.0}, data_seed=4)
    assert shortfall(case, case.fit(seed=1)[1]) < 0.02


def test_covariates_agree_with_statsmodels(table, model):
    from statsmodels.formula.api import mixedlm

    theirs, terms = mixedlm("y ~ t * w", table, groups="id").fit(reml=False), ["Intercept", "t", "w", "t:w"]
    values = np.array([*model.parameters_.values(), *model.coefficients_.values()])
    errors = [*model.standard_errors_.values(), *model.coefficient_errors_.values()]
    assert ((values - theirs.params[terms]) / theirs.bse[terms]).abs().max() < 0.02
    assert errors == approx(theirs.bse[terms].tolist(), rel=0.02)
    assert model.p_values_ == approx({("a", "w"): theirs.pvalues["w"], ("b", "w"): theirs.pvalues["t:w"]}, abs=0.01)
    assert [model.aic_, model.bic_] == approx([theirs.aic, 6 * np.log(40) - 2 * theirs.llf], abs=0.2)
    modes = np.concatenate(list(theirs.random_effects.values()))
    assert model.shrinkage_["a"] == approx(1 - modes.var() / theirs.cov_re.iloc[0, 0], abs=0.01)
    assert model.predict(table) == approx(theirs.predict(table).to_numpy(), abs=0.01)
    assert model.predict(table, "id") == approx(theirs.fittedvalues.to_numpy(), abs=0.02)


def test_a_nonlinear_covariate_and_a_combined_error_agree_with_quadrature():
    case = decays(30, 6, {"additive": 0.3, "proportional": 0.1}, n_nodes=200)
    model, found = case.fit(seed=0, n_iter=100)
    assert np.abs((found - case.exact) / case.exact_errors).max() < 0.1
    assert case.errors_of(model) == approx(case.exact_errors, rel=0.15)  # expected against observed information
    assert model.coefficient_errors_["a", "w"] == approx(case.exact_errors[2], rel=0.05)
    assert "proportional SD" in model.summary()

    # Simulated studies have the moments that the same quadrature gives.
    studies = model.simulate(case.table, "id", 2000, random_state=0)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    prediction, sd = case.predict(found, nodes[None, None, :, None])
    mean, square = (np.average(x, axis=1, weights=weights).ravel() for x in (prediction, prediction**2 + sd**2))
    scores = (studies - mean) / np.sqrt(square - mean**2)
    assert np.abs(scores.mean(axis=0)).max() < 4 / np.sqrt(2000) and scores.var() == approx(1, abs=0.02)


def test_simulated_rows_are_correlated_within_a_subject_alone(model):
    studies = model.simulate({"t": [0, 1, 1], "w": [70, 70, 70]}, ["p", "p", "q"], 4000, random_state=0)
    expected = model.covariance_[0, 0] * np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]]) + model.residual_sd_**2 * np.eye(3)
    assert np.cov(studies.T) == approx(expected, abs=0.12)


def test_a_held_slope_leaves_the_closed_form_of_a_random_intercept(table):
    model = fit(table, fixed=["b"])
    rest = (table["y"] - 0.7 * table["t"]).to_numpy().reshape(40, 4)
    within, of_means = rest.var(axis=1, ddof=1).mean(), rest.mean(axis=1).var()
    assert model.parameters_ == {"a": approx(rest.mean(), abs=0.005), "b": 0.7}
    assert model.standard_errors_ == {"a": approx(np.sqrt(of_means / 40), rel=0.01), "b": 0}
    assert [model.covariance_[0, 0], model.residual_sd_**2] == approx([of_means - within / 4, within], rel=0.02)
    assert model.covariance_errors_[0, 0] == approx(np.sqrt(of_means**2 / 20 + within**2 / 960), rel=0.02)
    assert model.residual_sd_error_ == approx(np.sqrt(within / 240), rel=0.02)
    assert model.aic_ == approx(6 - 2 * model.log_likelihood_) and "fixed" in model.summary()


@pytest.mark.parametrize(
    "function",
    [
        lambda x, a, b, c: a / c + b * x["t"],
        lambda x, a, b, c: a + c + b * x["t"],
        lambda x, a, b, c: (a * c + b * x["t"]).astype(np.float32),
    ],
    ids=["ratio", "sum", "single precision"],
)
def test_what_no_data_can_determine_is_named(table, function):
    with pytest.warns(ConvergenceWarning, match="not identifiable: the data do not determine a, c"):
        model = fit(table, function, {"a": 1, "b": 1, "c": 0.5})
    assert model.standard_errors_["c"] == np.inf and model.standard_errors_["b"] < 0.1
    assert not model.converged_ and "not identifiable" in model.summary()


def test_frozen_chains_are_named(table):
    with pytest.warns(ConvergenceWarning) as caught:
        model = fit(table[:40], sampler=amala.MALA(step_size=1e6), n_iter=50)
    assert "never moved" in str(caught[0].message) and "never moved" in model.summary()
    assert model.stuck_.all() and not model.converged_


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": ["c"]}, "fixed names 'c'"),
        ({"covariates": ["w"]}, "must be a dict"),
        ({"covariates": {"c": ["w"]}}, "covariates names 'c'"),
        ({"covariates": {"a": ["w", "w"]}}, "distinct columns"),
        ({"covariates": {"a": ["age"]}}, "the column 'age'"),
        ({"covariates": {"a": ["t"]}}, "changes within subject 0"),
        ({"covariates": {"a": ["site"]}}, "same for every subject"),
        ({"covariates": {"a": ["sex"]}}, "'sex', which must hold numbers"),
        ({"error": "both"}, "combined"),
    ],
)
def test_bad_options_are_named(table, options, message):
    with pytest.raises(amala.InputError, match=message):
        fit(table.assign(site=1, sex="f"), **options)
