import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, stats

import amala
from amala.models.mixed_effects.table import read_table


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
    with pytest.warns(UserWarning, match="3 of 51 rows"):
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


def rows_used(table, function=line):
    return read_table(table, "y", "id", lambda x, n_rows: function(x, np.ones(n_rows), np.ones(n_rows)))


@pytest.mark.parametrize("gap", ["", " ", ".", "NA", "n/a", None, pd.NA])
@pytest.mark.parametrize(("column", "called"), [("id", "groups"), ("y", "y"), ("t", "column 't'")])
def test_a_gap_of_any_spelling_costs_its_row_and_is_counted(column, called, gap):
    table = lines([3] * 4)
    expected = rows_used(table.drop(index=[4, 7]))
    table[column] = table[column].astype(str).astype(object)
    table.loc[[4, 7], column] = gap
    with pytest.warns(UserWarning, match=f"2 of 12 rows .*{called} in 2, first in row 4"):
        found = rows_used(table)
    assert found.y.tolist() == expected.y.tolist() and found.x["t"].tolist() == expected.x["t"].tolist()


@pytest.mark.parametrize("column", ["id", "y", "t"])
def test_what_lies_under_a_mask_is_not_read(column):
    table = {name: np.array(values.tolist()) for name, values in lines([3] * 4).items()}
    table[column] = np.ma.masked_array(table[column], np.arange(12) == 5)
    with pytest.warns(UserWarning, match="1 of 12 rows"):
        assert sorted(rows_used(table).rows) == [0, 1, 2, 3, 4, *range(6, 12)]


def test_lost_subjects_and_ids_written_once_are_explained():
    table = lines([3] * 4)
    with pytest.warns(UserWarning, match="keep no row: subject 001$"):
        rows_used(table.assign(y=table["y"].mask(table["id"] == "subject 001")))
    with pytest.warns(UserWarning, match="8 of 12 rows.*fill it down"):
        rows_used(table.assign(id=table["id"].mask(table["id"].duplicated())))


@pytest.mark.filterwarnings("error")
def test_padding_makes_no_new_subject_and_lookalikes_are_named():
    table = lines([2] * 3)
    assert rows_used(table.assign(id=["a", "a ", "\u00a0b", "b", 3, 3.0])).counts.tolist() == [2, 2, 2]
    for twin in ("p1", "P01", "P-1"):
        with pytest.warns(UserWarning, match=f"'{twin}'.*two subjects"):
            assert len(rows_used(table.assign(id=["P1", twin, "P2", "P2", "P3", "P3"])).subjects) == 4


@pytest.mark.filterwarnings("error")
def test_categories_stay_text_and_a_stray_word_is_named():
    table = lines([2] * 3).assign(drug=["none", "1", "-"] * 2).astype({"t": str})
    found = rows_used(table, lambda x, a, b: b * x["t"] + a * (x["drug"] == "none"))
    assert sorted(found.x["drug"]) == sorted(table["drug"]) and found.x["t"].dtype == float
    table.loc[3, "t"] = "1,5"
    with pytest.raises(amala.InputError, match=r"column 't'.*'1,5' in row 3"):
        rows_used(table)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_predict_reads_a_table_as_fit_does():
    table = lines([4] * 6).assign(id=np.repeat(np.arange(6), 4))
    model, typed = fit(table, n_iter=10), table.astype(str)
    typed["id"] += " "
    typed.loc[0, "t"] = "."
    expected = np.where(table.index == 0, np.nan, model.predict(table, "id"))
    np.testing.assert_array_equal(model.predict(typed, "id"), expected)
