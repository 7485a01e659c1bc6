"""The tests at many places, against statsmodels and against their own level."""

import numpy as np
import pandas
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from amala import InputError
from amala.models.regression.design import Formula
from amala.models.regression.permutation import PermutationTest, joined


@pytest.fixture
def people():
    rng = np.random.default_rng(0)
    return {"age": rng.uniform(20, 80, 18), "sex": np.array(["F", "M"] * 9), "site": np.arange(18.0) % 3}


@pytest.mark.parametrize("text", ["age", "age * sex + C(site)", "center(age) + I(age ** 2) + np.log(age):sex"])
def test_effects_and_t_are_those_of_statsmodels(people, text):
    formula, values = Formula(text), np.random.default_rng(1).standard_normal((18, 3))
    design = formula.design({name: people[name] for name in formula.variables}, {}, "table")
    found = PermutationTest(design.matrix, range(1, len(design.columns)), 99, 0)(values)
    for place, column in enumerate(values.T):
        fit = smf.ols(f"y ~ {text}", pandas.DataFrame({"y": column, **people})).fit()
        names = design.columns[1:]
        assert_allclose(found.effect[:, place], fit.params[names], rtol=1e-7)
        assert_allclose(found.t[:, place], fit.tvalues[names], rtol=1e-7)


def test_it_is_freedman_and_lanes_scheme_to_the_letter(people):
    design = np.column_stack([np.ones(18), people["age"], people["site"], people["sex"] == "M"])
    values = np.random.default_rng(2).standard_normal((18, 4)) + 0.03 * people["age"][:, None]
    test = PermutationTest(design, [1], 99, 5)
    reduced = [sm.OLS(column, design[:, [0, 2, 3]]).fit() for column in values.T]
    maxima = [
        max(abs(sm.OLS(fit.fittedvalues + fit.resid[np.argsort(order)], design).fit().tvalues[1]) for fit in reduced)
        for order in np.vstack([test.orders(0), test.orders(1)])
    ]
    found = test(values)
    assert_allclose(found.maxima[0], maxima)
    assert_allclose(found.corrected_p()[0], [(1 + np.sum(maxima >= abs(t))) / 100 for t in found.t[0]])
    assert_array_equal(found.corrected_p() <= 0.05, np.abs(found.t) > found.critical_t(0.05))


def test_the_level_holds_beside_a_strong_nuisance_that_goes_with_the_term():
    rng, n_found = np.random.default_rng(3), 0
    for seed in range(600):
        size = rng.standard_normal(20)
        design = np.column_stack([np.ones(20), size + rng.standard_normal(20), size])
        values = ndimage.gaussian_filter1d(rng.standard_t(4, (20, 60)), 2) + 5 * size[:, None]
        n_found += PermutationTest(design, [1], 99, seed)(values).corrected_p().min() <= 0.05
    assert 17 <= n_found <= 45  # 99 % of the binomial


def test_ties_count_against_a_finding_and_a_constant_place_finds_nothing():
    """Three against three can be split in 20 ways, of which two are as extreme as any."""
    group = np.repeat([0.0, 1.0], 3)
    values = np.column_stack([group + np.array([0.01, 0.03, 0.02, 0.05, 0.04, 0.07]), np.full(6, 0.1)])
    found = PermutationTest(np.column_stack([np.ones(6), group]), [1], 9999, 0)(values)
    assert_allclose(found.corrected_p()[0], [0.1, 1], atol=0.01)
    assert found.t[0, 1] == 0


def test_pieces_and_threads_change_nothing(people):
    values = np.random.default_rng(4).standard_normal((18, 5000))
    test = PermutationTest(np.column_stack([np.ones(18), people["age"], people["site"]]), [1, 2], 130, 0)
    alone, threaded = (joined(test(values[:, piece], count) for piece in test.pieces(5000)) for count in (1, 2))
    for one, other, whole in zip(alone, threaded, test(values), strict=True):
        assert_array_equal(one, other)
        assert_allclose(one, whole, rtol=1e-9)


def test_columns_get_names_for_files(people):
    people |= {"body mass": people["age"] ** 0.5, "scale": np.cos(people["age"])}
    formula = Formula("center(age) * sex + C(site, Treatment(1)) + np.log(`body mass`) + scale")
    assert sorted(formula.variables) == sorted(people) and formula.classes == ["site"]
    names = {"center_age", "sex_M", "center_age_x_sex_M", "site_0", "site_2", "np_log_body_mass", "scale"}
    assert set(formula.design(people, {}, "table").names[1:]) == names
    assert Formula("Q('body mass') + C(type)").variables == ["body mass", "type"]
    assert Formula("sex").design(people, {"sex": ["X", "M", "F"]}, "table").names == ["Intercept", "sex_F"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("age + I(12 * age + 1)", r"rank-deficient: I\(12 \* age \+ 1\) follows from age"),
        ("C(site) + site", "rank-deficient: site follows from C"),
        ("C(age)", "18 subjects are too few"),
        ("np.log(site)", "not a finite number for 6"),
        ("volume ~ age", "right-hand side"),
        ("age +", "formula 'age \\+'"),
        ("1", "names no covariate"),
        ("lgo(age)", "lgo"),
    ],
)
def test_a_bad_design_is_refused(people, text, cause):
    with pytest.raises(InputError, match=cause):
        Formula(text).design(people, {}, "table")
