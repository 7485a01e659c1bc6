"""The reference values are those of lme4 (sleepstudy, Orange) and saemix (theophylline)."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import amala

pytestmark = pytest.mark.filterwarnings("error")


def test_sleepstudy(real_data):
    model = amala.MixedEffects(lambda x, a, b: a + b * x["Days"], {"a": 200, "b": 5}, random_state=0)
    model.fit(pd.read_csv(real_data / "mixed/sleepstudy.csv"), "Reaction", "Subject")
    sd = np.sqrt(model.covariance_.diagonal())
    assert model.parameters_ == approx({"a": 251.405, "b": 10.467}, rel=0.005)
    assert model.standard_errors_ == approx({"a": 6.632, "b": 1.502}, rel=0.03)
    assert [*sd, model.residual_sd_] == approx([23.780, 5.717, 25.592], rel=0.03)
    assert model.covariance_[0, 1] / sd.prod() == approx(0.081, abs=0.04)
    assert -2 * model.log_likelihood_ == approx(1751.94, abs=0.1)


def test_orange(real_data):
    def growth(x, A, mid, scale):
        return A / (1 + np.exp(-(x["age"] - mid) / scale))

    model = amala.MixedEffects(growth, {"A": 150, "mid": 600, "scale": 250}, random=["A"], random_state=0)
    model.fit(pd.read_csv(real_data / "mixed/orange.csv"), "circumference", "Tree")
    assert model.parameters_ == approx({"A": 192.05, "mid": 727.90, "scale": 348.07}, rel=0.01)
    assert [np.sqrt(model.covariance_[0, 0]), model.residual_sd_] == approx([31.646, 7.843], rel=0.02)
    assert model.log_likelihood_ == approx(-131.572, abs=0.05)


def test_theophylline(real_data):
    def concentration(x, ka, V, CL):
        k, time = CL / V, x["Time"]
        return x["Dose"] * x["Wt"] * ka / (V * (ka - k)) * (np.exp(-k * time) - np.exp(-ka * time))

    start = {"ka": 1, "V": 20, "CL": 0.5}
    model = amala.MixedEffects(concentration, start, lognormal=True, covariance="diagonal", random_state=0)
    model.fit(pd.read_csv(real_data / "mixed/theoph.csv").query("Time > 0"), "conc", "Subject")
    assert model.parameters_ == approx({"ka": 1.57, "V": 31.47, "CL": 2.77}, rel=0.03)
    assert model.covariance_ == approx(np.diag([0.397, 0.017, 0.074]), rel=0.25)
    assert model.residual_sd_ == approx(0.74, rel=0.03)
    # Twelve subjects cannot give a median more precisely than their true parameters would.
    errors = np.divide(list(model.standard_errors_.values()), list(model.parameters_.values()))
    assert (errors > np.sqrt(model.covariance_.diagonal() / 12)).all()
    assert -2 * model.log_likelihood_ == approx(345.43, abs=0.5)
