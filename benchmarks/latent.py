"""How close SAEM and MixedEffects come, with their defaults, to a maximum that is computed without them.

python benchmarks/latent.py [saem] [mixed] [errors]

The shortfall is the exact log-likelihood at its maximum, less that at the estimate. An estimate that is off by
k standard errors falls short by k^2 / 2.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain

import numpy as np
from common import print_table, run_parts, timed
from scipy import optimize, special, stats

import amala

HEADER = ("model", "subjects x rows", "start", "worst shortfall", "converged", "iterations", "seconds")


def maximum_of(log_likelihood, start):
    return optimize.minimize(lambda p: -log_likelihood(p), start, method="BFGS", jac="3-point").x


@dataclass
class Intercepts:
    """y[i, j] given z[i] ~ N(mean, variance) is N(z, noise), Poisson of log rate z, or Bernoulli of logit z."""

    family: str
    n: int
    rows: int
    variance: float
    data_seed: int = 0
    first_variance: float = 1.0

    def __post_init__(self):
        rng, shape = np.random.default_rng(self.data_seed), (self.n, self.rows)
        z = 1 + np.sqrt(self.variance) * rng.standard_normal((self.n, 1))
        draw = {
            "normal": lambda: z + rng.standard_normal(shape),
            "Poisson": lambda: rng.poisson(np.exp(z), shape),
            "logistic": lambda: rng.binomial(1, special.expit(z), shape),
        }
        self.y = draw[self.family]()
        self.means, self.within = self.y.mean(axis=1, keepdims=True), self.y.var(axis=1).mean()

    def start(self):
        noise = {"noise": 1.0} if self.family == "normal" else {}
        return {"mean": 0.0, "variance": self.first_variance, **noise}, np.zeros((self.n, 1))

    def given(self, z, noise):
        """The log-likelihood of a subject's rows, and its derivative."""
        if self.family == "normal":
            gap = self.means - z
            return -self.rows * ((gap**2 + self.within) / noise + np.log(noise)) / 2, self.rows * gap / noise
        cumulant, mean = (np.exp(z),) * 2 if self.family == "Poisson" else (np.logaddexp(0, z), special.expit(z))
        return self.rows * (self.means * z - cumulant), self.rows * (self.means - mean)

    def log_density(self, z, parameters):
        value, slope = self.given(z, parameters.get("noise"))
        effect = z - parameters["mean"]
        pull = effect / parameters["variance"]
        return (value - effect * pull / 2)[:, 0], slope - pull

    def statistics(self, z, parameters):
        noise = {"noise": np.square(self.means - z).mean() + self.within} if self.family == "normal" else {}
        return {"mean": z.mean(), "variance": np.square(z).mean(), **noise}

    def maximize(self, statistics, parameters):
        return statistics | {"variance": statistics["variance"] - statistics["mean"] ** 2}

    def log_likelihood(self, p):
        """By Gauss-Hermite quadrature, of the mean and the SDs."""
        nodes, weights = special.roots_hermitenorm(120)
        values = self.given(p[0] + p[1] * nodes, p[-1] ** 2)[0]
        return special.logsumexp(values, b=weights, axis=1).sum()

    def fit(self, seed):
        model = amala.SAEM(random_state=seed).fit(self)
        mean, *variances = model.parameters_.values()
        return model, [mean, *np.sqrt(variances)]

    @cached_property
    def exact(self):
        return maximum_of(self.log_likelihood, [1, np.sqrt(self.variance), 1][: 2 + (self.family == "normal")])

    def label(self):
        return f"{self.family}, variance {self.exact[1] ** 2:.3f}", f"{self.n} x {self.rows}", self.first_variance


def level(x, a):
    return a + 0 * x["t"]


def line(x, a, b):
    return a + b * x["t"]


def decay(x, a, b):
    return b * np.exp(-a * x["t"])


@dataclass
class Curves:
    """Subjects on a curve. Its first parameters vary, independently, and `a` may depend on a covariate w.

    A vector of parameters holds the population values (logarithms if log-normal), the covariate's coefficient if
    there is one, the SDs of the random effects, and those of the error.
    """

    function: Callable
    n: int
    rows: int
    values: dict[str, float]
    sds: list[float]
    noise: dict[str, float]  # "additive", "proportional" or both
    slope: list[float] = field(default_factory=list)
    lognormal: bool = False
    data_seed: int = 0
    start_factor: float = 0.5
    n_nodes: int = 120

    def __post_init__(self):
        rng, shape = np.random.default_rng(self.data_seed), (self.n, self.rows)
        means = np.log(list(self.values.values())) if self.lognormal else self.values.values()
        self.truth = np.array([*means, *self.slope, *self.sds, *self.noise.values()])
        effects = rng.standard_normal((len(self.sds), self.n, 1, 1))
        errors = rng.standard_normal(shape)
        self.t, self.w = rng.uniform(0, 4, shape), rng.normal(1, 1, self.n)
        prediction, sd = self.predict(self.truth, effects)
        self.y = (prediction + sd * errors[:, None])[:, 0]
        subject = np.repeat(np.arange(self.n), self.rows)
        self.table = {"t": self.t.ravel(), "w": self.w[subject], "y": self.y.ravel(), "id": subject}

    def predict(self, p, effects):
        """The curve and the error's SD, (subject, node, row)."""
        means, slope, sds, noise = np.split(p, np.cumsum([len(self.values), len(self.slope), len(self.sds)]))
        phi = list(means)
        phi[0] = phi[0] + slope.sum() * self.w[:, None, None]
        for j, sd in enumerate(sds):
            phi[j] = phi[j] + sd * effects[j]
        prediction = self.function({"t": self.t[:, None]}, *(np.exp(x) if self.lognormal else x for x in phi))
        terms = dict(zip(self.noise, noise, strict=True))
        return prediction, np.hypot(terms.get("additive", 0), terms.get("proportional", 0) * prediction)

    def log_likelihood(self, p):
        """By the trapezoid rule on a grid of the random effects."""
        axis, dim = np.linspace(-6, 6, self.n_nodes), len(self.sds)
        nodes = np.reshape(np.meshgrid(*[axis] * dim), (dim, -1))
        prediction, sd = self.predict(p, nodes[:, None, :, None])
        values = -(np.square((self.y[:, None] - prediction) / sd) / 2 + np.log(sd * np.sqrt(2 * np.pi))).sum(axis=2)
        prior = (stats.norm.logpdf(nodes) + np.log(axis[1] - axis[0])).sum(axis=0)
        return special.logsumexp(values + prior, axis=1).sum()

    def fit(self, seed, **options):
        model = amala.MixedEffects(
            self.function,
            {name: self.start_factor * value for name, value in self.values.items()},
            lognormal=self.lognormal,
            random=list(self.values)[: len(self.sds)],
            covariates={"a": ["w"] * len(self.slope)},
            covariance="diagonal",
            error="combined" if len(self.noise) == 2 else next(iter(self.noise)),
            random_state=seed,
            **options,
        ).fit(self.table, "y", "id")
        means = list(model.parameters_.values())
        noise = [model.residual_sd_, model.proportional_sd_][: len(self.noise)]
        slope, sds = model.coefficients_.values(), np.sqrt(model.covariance_.diagonal())
        return model, np.array([*(np.log(means) if self.lognormal else means), *slope, *sds, *noise])

    def errors_of(self, model):
        """Its standard errors, on the scale of a vector of parameters."""
        means = [error / model.parameters_[name] ** self.lognormal for name, error in model.standard_errors_.items()]
        sds = model.covariance_errors_.diagonal() / (2 * np.sqrt(model.covariance_.diagonal()))
        noise = [model.residual_sd_error_, model.proportional_sd_error_][: len(self.noise)]
        return np.array([*means, *model.coefficient_errors_.values(), *sds, *noise])

    @cached_property
    def exact(self):
        return maximum_of(self.log_likelihood, self.truth)

    @cached_property
    def exact_errors(self):
        from statsmodels.tools.numdiff import approx_hess

        return np.sqrt(np.linalg.inv(-approx_hess(self.exact, self.log_likelihood)).diagonal())

    def label(self):
        variances = np.square(self.exact[-len(self.noise) - len(self.sds) : -len(self.noise)])
        words = [self.function.__name__, " + ".join(self.noise), *["covariate"] * len(self.slope)]
        name = f"{', '.join(words)}, variance {' and '.join(f'{variance:.3f}' for variance in variances)}"
        return name, f"{self.n} x {self.rows}", f"{self.start_factor} x truth"


def decays(n, rows, noise, **options):
    return Curves(decay, n, rows, {"a": 0.3, "b": 10}, [0.4], noise, [0.25], lognormal=True, **options)


def shortfall(case, found):
    return float(case.log_likelihood(case.exact) - case.log_likelihood(np.array(found)))


def sweep(cases, seeds):
    warnings.simplefilter("ignore")
    for case in cases:
        results, seconds = zip(*(timed(case.fit, seed) for seed in seeds), strict=True)
        worst = max(shortfall(case, found) for _, found in results)
        converged = f"{sum(model.converged_ for model, _ in results)} of {len(seeds)}"
        longest = max(len(next(iter(model.history_.values()))) for model, _ in results)
        yield *case.label(), f"{worst:.4f}", converged, longest, f"{np.mean(seconds):.0f}"


def saem():
    cases = [
        Intercepts("normal", 20, 5, 0.2, 3),
        Intercepts("normal", 60, 3, 0.07, 3),
        Intercepts("normal", 200, 2, 0.07, 4),
        Intercepts("normal", 2000, 3, 0.5),
        Intercepts("normal", 100, 4, 0.3, first_variance=100.0),
        Intercepts("normal", 100, 4, 0.3, first_variance=1e-3),
        Intercepts("Poisson", 100, 1, 0.3),
        Intercepts("Poisson", 30, 3, 0.1),
        Intercepts("logistic", 100, 5, 1.0),
    ]
    # These two run to the bound, and should warn.
    stalled = [Intercepts("normal", 30, 4, 0.3, first_variance=1e-8), Intercepts("normal", 30, 3, 0.0, 1)]
    print_table(HEADER, chain(sweep(cases, [2, 3]), sweep(stalled, [2])))


def mixed():
    unit = {"additive": 1.0}
    cases = [
        Curves(level, 20, 5, {"a": 1}, [0.2**0.5], unit, data_seed=3),
        Curves(level, 200, 2, {"a": 1}, [0.07**0.5], unit, data_seed=4),
        Curves(level, 200, 2, {"a": 1}, [0.07**0.5], unit, data_seed=4, start_factor=100),
        Curves(level, 2000, 2, {"a": 1}, [0.3], unit),
        Curves(level, 30, 3, {"a": 1}, [0.01], unit, data_seed=1),
        Curves(line, 60, 3, {"a": 1, "b": 1}, [0.7, 0.3], unit, n_nodes=40),
        decays(60, 2, unit),
        decays(60, 2, unit, start_factor=5),
        decays(40, 4, {"proportional": 0.2}, n_nodes=400),
        decays(60, 5, {"additive": 0.3, "proportional": 0.1}, n_nodes=400),
    ]
    print_table(HEADER, sweep(cases, range(3)))


def errors():
    """Standard errors over those from the Hessian of the exact log-likelihood."""
    both = {"additive": 0.3, "proportional": 0.1}
    cases = [
        decays(60, 2, {"additive": 1.0}),
        decays(30, 10, {"additive": 0.3}, n_nodes=600),
        decays(40, 4, {"proportional": 0.2}, n_nodes=400),
        decays(60, 5, both, n_nodes=400),
        Curves(decay, 40, 3, {"a": 0.3, "b": 10}, [0.4, 0.2], {"additive": 1.0}, [0.25], lognormal=True, n_nodes=60),
    ]

    def row(case):
        ratios = case.errors_of(case.fit(0)[0]) / case.exact_errors
        return *case.label()[:2], *(", ".join(f"{x:.2f}" for x in part) for part in np.split(ratios, [2, 3]))

    print_table(("model", "subjects x rows", "population values", "covariate", "SDs"), map(row, cases))


if __name__ == "__main__":
    run_parts(__doc__, saem, mixed, errors)
