"""A regression on shape inside the fit."""

import csv
import pickle

import numpy as np
import pytest
import tifffile
from covariates import population, recovered, swelling
from hypothesis import given
from hypothesis import strategies as st
from paper_model import PaperModel
from PIL import Image
from scipy import stats

import amala
from amala.cli import main
from amala.models.regression.normative import NormativeModel
from amala.models.regression.predictors import Predictors

pytestmark = pytest.mark.filterwarnings("ignore:Still changing")
MODEL = PaperModel((32, 32), 0.3, 0.5)
BALL = np.hypot(*(np.indices(MODEL.shape) - 16.0)) < 5


@pytest.fixture(scope="module")
def study():
    images, table = population(MODEL, 60, 0)
    return images, table | {"sex": np.where(table["sex"], "F", "M")}


@pytest.fixture(scope="module")
def atlas(study):
    return amala.Atlas(formula="age + sex", random_state=0).fit(study[0], covariates=study[1])


def along_effect(atlas, images):
    """The coefficient of the planted field in each image's deformation."""
    fields = np.moveaxis([one.inverse_warp[..., ::-1] for one in atlas.register(images)], -1, 1)
    return np.tensordot(fields, swelling(MODEL.shape), 3) / np.square(swelling(MODEL.shape)).sum()


def test_a_planted_effect_is_recovered_and_none_is_invented(atlas):
    slope, correlation = recovered(atlas, MODEL)
    assert slope == pytest.approx(1, abs=0.15) and correlation > 0.95
    by_age, by_sex = (
        np.std(atlas.template_at({name: a}) - atlas.template_at({name: b}))
        for name, a, b in (("age", 20, 80), ("SEX", "f", "M"))
    )
    assert by_sex < 0.25 * by_age
    np.testing.assert_allclose(atlas.template_at({"age": 50}), atlas.template_, atol=1e-4)


def test_the_regression_is_in_the_prior_and_new_images_do_not_need_it(atlas, study):
    plain = amala.Atlas(random_state=0).fit(study[0])
    assert atlas.history_["prior_sd"][-1] < 0.95 * plain.history_["prior_sd"][-1]
    assert atlas.variances_.sum() == pytest.approx(plain.variances_.sum(), rel=0.1)
    assert np.mean(atlas.variability_**2) == pytest.approx(np.mean(plain.variability_**2), rel=0.1)
    first, second = (atlas.register(study[0][:1], covariates={"age": [age], "sex": ["F"]})[0] for age in (20, 80))
    np.testing.assert_array_equal(first.coordinates, second.coordinates)


def test_samples_are_conditional(atlas):
    young, old, anyone = (
        along_effect(atlas, atlas.sample(200, covariates=at)) for at in ({"age": 20}, {"age": 80}, None)
    )
    assert [young.mean(), old.mean()] == pytest.approx([-1, 1], abs=0.2)
    own = np.tensordot(MODEL.draw(60, 0)[2], swelling(MODEL.shape), 3) / np.square(swelling(MODEL.shape)).sum()
    assert [old.std(), anyone.std()] == pytest.approx([own.std(), np.std(own + np.linspace(-1, 1, 60))], rel=0.2)
    assert along_effect(atlas, atlas.sample(2, covariates={"age": 80}, paired=True)).mean() == pytest.approx(
        1, abs=0.25
    )


def test_deviations_are_standard_normal_unless_the_subject_is_unlike_its_age(atlas):
    images, table = population(MODEL, 40, 1)
    table["sex"] = ["F"] * 40
    found = atlas.register(images, covariates=table)
    assert 0.75 < np.nanstd([one.deviation for one in found]) < 1.1
    assert np.mean(atlas.subjects_["deviation_rms"] ** 2) == pytest.approx(1, abs=0.1)
    [odd] = atlas.register(images[:1], covariates={"age": 80, "sex": "F"})
    assert odd.deviation[BALL].mean() > 2.5 and odd.deviation_rms > found[0].deviation_rms
    assert atlas.register(images[:1])[0].deviation is None


def test_no_effect_grows_where_the_images_are_flat():
    images = np.random.default_rng(0).normal(0, 0.1, (16, 32, 32)) + BALL
    atlas = amala.Atlas(formula="x + y", n_iter=150, random_state=0, deformation_sd=1, covariance_weight=1e4)
    atlas.fit(images, covariates={"x": np.arange(16), "y": np.arange(16) % 2})
    assert atlas.variances_.sum() < 2 * (1 + 2 * 2 / 16), "no more than twice what two chance columns would explain"


@given(st.integers(0, 2**32))
def test_scores_are_those_of_a_regression_without_the_subject(seed):
    rng = np.random.default_rng(seed)
    design, values = np.column_stack([np.ones(12), rng.normal(size=(12, 2))]), rng.normal(size=(12, 5))

    def fitted(first):
        each = [NormativeModel.sums(*pair) for pair in zip(design[first:], values[first:], strict=True)]
        return NormativeModel.from_sums({name: sum(one[name] for one in each) for name in each[0]})

    slopes, squares = np.linalg.lstsq(design[1:], values[1:])[:2]
    spread = np.sqrt(squares / 8 * (1 + design[0] @ np.linalg.solve(design[1:].T @ design[1:], design[0])))
    expected = stats.norm.ppf(stats.t.cdf((values[0] - design[0] @ slopes) / spread, 8))
    np.testing.assert_allclose(fitted(1).scores(design[0], values[0]), expected, atol=0.02)
    np.testing.assert_allclose(fitted(0).scores(design[0], values[0], is_member=True), expected, atol=0.03)


@pytest.mark.parametrize(
    "formula", ["bs(age, df=4) + C(site)", "center(age) * sex + np.log(age)", "I(age**2) + `body mass`"]
)
def test_a_saved_formula_keeps_its_knots_centres_and_classes(formula):
    rng = np.random.default_rng(0)
    values = {
        "age": rng.uniform(20, 80, 30),
        "site": np.arange(30) % 3.0,
        "sex": rng.choice(["F", "M"], 30),
        "body mass": rng.random(30),
    }
    fitted = Predictors(formula, values)
    np.testing.assert_allclose(np.cov(fitted.own_rows.T, bias=True), np.eye(fitted.own_rows.shape[1]), atol=1e-9)
    rows = Predictors.from_arrays(fitted.to_arrays()).rows({name: x[7:8] for name, x in values.items()}, "table")
    np.testing.assert_allclose(rows, fitted.own_rows[7:8], atol=1e-9)


@pytest.mark.parametrize(
    "code",
    [
        "I(open('made', 'w').close() or age)",
        "I(np.save('made', age) or age)",
        "I(age.tofile('made') or age)",
        "C(age, open)",
    ],
)
def test_a_saved_formula_runs_no_code(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(amala.InputError):
        Predictors(code, {"age": np.arange(9.0)}).rows_at({"age": 3})
    assert not list(tmp_path.iterdir())


def test_faults_are_named(atlas, study):
    images, table = study
    for call, cause in [
        (lambda: amala.Atlas(formula="age").fit(images), "needs covariates"),
        (lambda: amala.Atlas().fit(images, covariates=table), "need a formula"),
        (lambda: amala.AtlasMixture().fit(images, covariates=table), "one template"),
        (lambda: amala.Atlas(formula="0 + age").fit(images, covariates=table), "intercept"),
        (
            lambda: amala.Atlas(formula="age").fit(images[:4], covariates={"age": [1, 2, 3, 4]}),
            "4 subjects are too few",
        ),
        (lambda: atlas.template_at({"height": 3}), "has no 'height'; its formula has age, sex"),
        (lambda: atlas.template_at({"sex": "X"}), "sex is 'X', but the atlas's subjects have F, M"),
        (lambda: atlas.template_at({"age": "old"}), "age must be a number"),
        (lambda: atlas.template_at({"age": np.nan}), "not a finite number"),
        (lambda: Predictors("bs(age, df=3)", table).rows_at({"age": 99}), "age is 99.*cannot be extrapolated"),
        (lambda: Predictors("C(k)", {"k": np.arange(9) % 2.0}).rows_at({"k": 4}), "k is 4, but .* have 0, 1"),
        (lambda: atlas.sample(covariates={"age": [20, 30]}), "takes one value"),
        (lambda: atlas.register(images[:1], covariates={"age": [30]}), "has no column 'sex'"),
        (lambda: amala.Atlas(n_iter=5).fit(images[:5]).template_at({"age": 3}), "fitted without covariates"),
    ]:
        with pytest.raises(amala.InputError, match=cause):
            call()
    with pytest.warns(UserWarning, match="age is 120, but the atlas's subjects have 20 to 80"):
        pickle.loads(pickle.dumps(atlas)).template_at({"age": 120})


def test_morphometry_refuses_a_term_that_the_prior_used(atlas, study):
    images, table = study[0][:12], {name: x[:12] for name, x in study[1].items()} | {"score": np.arange(12) % 5}
    with pytest.raises(amala.InputError, match=r"center\(age\) cannot be tested.*already used it.*--test"):
        amala.morphometry(atlas, images, covariates=table, formula="score + center(age)")
    assert list(amala.morphometry(atlas, images, covariates=table, formula="score + age", test="score").t) == ["score"]


def test_the_commands(study, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    images, ages = study[0][::3], study[1]["age"][::3]
    (tmp_path / "images").mkdir()
    for number, image in enumerate(images):
        Image.fromarray(image.astype(np.float32)).save(f"images/s{number}.tif")
    lines = [f"s{number};{age:.2f}".replace(".", ",") for number, age in enumerate(ages)]
    (tmp_path / "t.csv").write_text("\n".join(["Étude", "name;Age", *lines[::-1]]), encoding="cp1252")
    fit = ["fit", "images", "--covariates", "t.csv", "--formula", "age", "-o", "atlas", "--resume"]
    assert main(fit) == 0 == main(fit) and "Fitted already" in capsys.readouterr().out
    assert "by covariates" in (tmp_path / "atlas/report.html").read_text(encoding="utf-8")
    assert main(["template", "atlas", "--at", "age=70", "-o", "out"]) == 0
    np.testing.assert_array_equal(
        tifffile.imread("out/template_age-70.tif"), amala.load("atlas").template_at({"age": 70})
    )
    assert main(["sample", "atlas", "--at", "age=70", "-n", "1", "-o", "out"]) == 0
    assert main(["register", "atlas", "images", "--covariates", "t.csv", "-o", "out"]) == 0
    with open("out/registrations.csv", encoding="utf-8-sig") as file:
        assert all(0.3 < float(row["deviation_rms"]) < 2 for row in csv.DictReader(file))
    assert tifffile.imread("out/s0_deviation.tif").std() > 0.3
    (tmp_path / "t.csv").write_text("\n".join(["name;age", "s0;99", *lines[1:]]))
    assert main(fit) == 1 and "covariates" in capsys.readouterr().err
    (tmp_path / "t.csv").write_text("\n".join(["name;age", *lines[1:]]))
    assert main(fit) == 1 and "no row for s0" in capsys.readouterr().err
