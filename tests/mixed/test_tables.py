import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, stats

import amala


def line(x, a, b):
    return a + b * x["t"]


def lines(n_points, seed=0):
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(len(n_points)), n_points)
    t, effects = rng.uniform(-2, 2, len(subject)), rng.normal([5, 2], [1.0, 0.6], (len(n_points), 2))[subject]
    y = effects[:, 0] + effects[:, 1] * t + rng.normal(0, 0.5, len(t))
    return pd.DataFrame({"t": t, "y": y, "id": [f"subject {number:03d}" for number in subject]})


def fit(table, function=line, **options):
    options = {"covariance": "diagonal", "n_iter": 100, "random_state": 0, **options}
    return amala.MixedEffects(function, {"a": 3.0, "b": 1.0}, **options).fit(table, "y", "id")


def exact_fit(table):
    t, same = table["t"].to_numpy(), np.equal.outer(*[table["id"].factorize()[0]] * 2)

    def loss(p):
        covariance = same * (p[2] ** 2 + p[3] ** 2 * np.outer(t, t)) + p[4] ** 2 * np.eye(len(t))
        factor = stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
        return -stats.multivariate_normal.logpdf(table["y"], p[0] + p[1] * t, factor)

    return optimize.minimize(loss, [5, 2, 1, 0.6, 0.5])


def test_one_to_three_points_a_subject_give_the_exact_maximum():
    table = lines([1, 2, 3, 2, 3] * 16)
    model, exact = fit(table), exact_fit(table)
    found = [*model.parameters_.values(), *np.sqrt(model.covariance_.diagonal()), model.residual_sd_]
    assert found == approx(exact.x, abs=0.02)
    assert model.log_likelihood_ == approx(-exact.fun, abs=0.15)
    assert list(model.standard_errors_.values()) == approx(np.sqrt(exact.hess_inv.diagonal()[:2]), rel=0.15)


def test_order_and_missing_values_do_not_matter():
    table = lines([4] * 12)
    gaps = pd.DataFrame({"t": [np.nan, 1.0, 1.0], "y": [1.0, np.nan, 1.0], "id": ["subject 001", "subject 002", None]})
    messy = pd.concat([table, gaps]).assign(note=None).sample(frac=1, random_state=0)
    clean, model = fit(table), fit(messy)
    assert model.n_observations_ == 48
    assert model.parameters_ == approx(clean.parameters_, abs=0.01)
    assert np.std(model.predict(table, "id") - table["y"]) < 0.5 < np.std(model.predict(table) - table["y"])


def test_log_normal_parameters_and_proportional_error_come_back_from_arrays():
    rng, t, subject = np.random.default_rng(0), np.tile(np.arange(6.0), 80), np.repeat(np.arange(80), 6)
    y = (10 * np.exp(rng.normal(0, 0.3, 80)))[subject] * np.exp(-0.4 * t) * (1 + rng.normal(0, 0.1, len(t)))
    options = {"lognormal": True, "random": ["size"], "error": "proportional", "n_iter": 100, "random_state": 0}
    model = amala.MixedEffects(lambda t, size, k: size * np.exp(-k * t), {"size": 3, "k": 1}, **options)
    model.fit(t, y, subject)
    assert model.parameters_ == approx({"size": 10, "k": 0.4}, rel=0.07)
    assert [np.sqrt(model.covariance_[0, 0]), model.residual_sd_] == approx([0.3, 0.1], rel=0.12)


def test_a_function_that_gives_nan_names_the_subject():
    table = lines([4] * 5)
    table.loc[9, "t"] = -99
    with pytest.raises(amala.InputError, match="subject 002"):
        fit(table, lambda x, a, b: a + b * np.sqrt(x["t"] + 3))
