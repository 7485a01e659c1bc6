import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import amala


class NoisyMeans:
    """y = z + N(0, 1) with z ~ N(mean, variance): the maximum is at y's mean, and its variance less 1."""

    y = np.random.default_rng(0).normal(3, 2, (300, 1))

    def start(self):
        return {"mean": 0.0, "variance": 10.0}, np.zeros_like(self.y)

    def log_density(self, z, parameters):
        pull, residual = (parameters["mean"] - z) / parameters["variance"], self.y - z
        return -0.5 * (pull**2 * parameters["variance"] + residual**2)[:, 0], pull + residual

    def statistics(self, z, parameters):
        return {"first": z.mean(), "second": np.square(z).mean()}

    def maximize(self, statistics, parameters):
        return {"mean": statistics["first"], "variance": statistics["second"] - statistics["first"] ** 2}


class WithPrior(NoisyMeans):
    def prior(self, parameters):
        return [parameters["mean"]], [[parameters["variance"]]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("model", "sampler"),
    [(NoisyMeans(), name) for name in ("amala", "mala", "adaptive-mala", "gibbs")] + [(WithPrior(), "gibbs")],
)
def test_every_sampler_reaches_the_closed_form(model, sampler):
    found = amala.SAEM(sampler=sampler, random_state=0).fit(model).parameters_
    assert found == pytest.approx({"mean": model.y.mean(), "variance": model.y.var() - 1}, rel=0.02)


def test_taking_modes_underestimates_the_variance():
    model = NoisyMeans()
    variance = amala.SAEM(sampler="fam", n_iter=40).fit(model).parameters_["variance"]
    assert variance < 0.8 * (model.y.var() - 1)
    assert variance == pytest.approx(model.y.var() * (variance / (variance + 1)) ** 2, rel=1e-3)  # that of the modes


def test_frozen_chains_are_reported():
    with pytest.warns(ConvergenceWarning, match="never moved"):
        fit = amala.SAEM(sampler=amala.MALA(step_size=1e3), n_iter=60, n_burn_in=30, random_state=0).fit(Unit())
    assert fit.stuck_.any() and not fit.converged_


class Unit(NoisyMeans):
    def maximize(self, statistics, parameters):
        return {"mean": statistics["first"], "variance": 1.0}


def test_a_drifting_estimate_is_reported():
    model = NoisyMeans()
    model.start = lambda: ({"mean": 0.0, "variance": 0.01}, np.zeros_like(model.y))
    model.maximize = lambda statistics, parameters: {"mean": statistics["first"], "variance": 0.01}
    with pytest.warns(ConvergenceWarning, match="mean.*still drifting"):
        amala.SAEM(n_iter=60, n_burn_in=30, random_state=0).fit(model)


def test_a_wrong_shape_is_named():
    model = NoisyMeans()
    model.log_density = lambda z, parameters: (z[:, 0], z[:, 0])
    with pytest.raises(amala.InputError, match=r"model\.log_density returned shapes"):
        amala.SAEM().fit(model)
