import numpy as np
import pytest
from latent import decays
from matplotlib import pyplot
from pytest import approx

import amala

pytestmark = pytest.mark.filterwarnings("error")


def decay(x, a, b):
    return b * np.exp(-a * x[:, 1])


@pytest.fixture(scope="module")
def study():
    table = decays(30, 5, {"proportional": 0.1}).table
    data = np.column_stack([table["w"], table["t"]]), table["y"], table["id"]
    options = {"lognormal": True, "random": ["a"], "covariates": {"a": [0]}, "error": "proportional"}
    yield amala.MixedEffects(decay, {"a": 1, "b": 5}, n_iter=60, random_state=0, **options).fit(*data), *data
    pyplot.close("all")


def test_convergence_shows_each_trace(study):
    shown = {axes.get_title(): axes.lines[0].get_ydata() for axes in amala.plot_convergence(study[0]).axes}
    np.testing.assert_equal(shown, study[0].history_)


def test_fits_show_a_subject_with_its_own_curve_and_that_of_its_covariate(study):
    model, X, y, ids = study
    population, individual, observed = amala.plot_fits(*study, n_subjects=3).axes[2].lines
    time, size = individual.get_xdata(), model.parameters_["b"]
    rate = model.parameters_["a"] * np.exp(model.coefficients_["a", 0] * X[ids == 2, 0][0])
    assert population.get_ydata() == approx(size * np.exp(-rate * time))
    assert individual.get_ydata() == approx(size * np.exp(-model.individual_parameters_["a"][2] * time))
    assert sorted(observed.get_ydata()) == sorted(y[ids == 2])


def test_residuals_are_in_units_of_the_error(study):
    model, X, y, ids = study
    shown = amala.plot_residuals(*study).axes[2].lines[0].get_ydata()
    assert shown == approx(np.sort(y / model.predict(X, ids) - 1) / model.residual_sd_)


@pytest.mark.parametrize(("factor", "inside"), [(1, True), (1.5, False)])
def test_the_predictive_check_tells_a_wrong_model(study, factor, inside):
    model, X, y, ids = study
    [axes] = amala.plot_predictive_check(model, X, factor * y, ids, n_bins=5, random_state=0).axes
    band, median = axes.collections[1].get_paths()[0], axes.lines[2].get_xydata()
    assert band.contains_points(median[1:-1]).tolist() == [inside] * 3


def test_bad_arguments_are_named(study):
    with pytest.raises(amala.InputError, match="along names the column 'Time'"):
        amala.plot_fits(*study, along="Time")
    with pytest.raises(amala.InputError, match="must be a MixedEffects"):
        amala.plot_residuals(amala.SAEM(), *study[1:])
