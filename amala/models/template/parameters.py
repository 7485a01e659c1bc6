"""The parameters of one template: theta = (alpha, sigma^2, Gamma)."""

from dataclasses import dataclass, replace

import numpy as np

from amala._arrays import Arrays, nest, part_of
from amala.models.template.appearance.likelihood import Likelihood
from amala.models.template.appearance.photometry import photometry_of
from amala.models.template.collapsed import Collapsed
from amala.models.template.effects import Effects
from amala.models.template.prior import Prior
from amala.models.template.resolution import Resolution
from amala.samplers.dense_diagonal import DenseDiagonal


@dataclass(frozen=True)
class Parameters:
    likelihood: Likelihood
    prior: Prior
    collapsed: Collapsed | None = None  # what the chains have in its place, during a fit that learns the prior
    effects: Effects | None = None  # during a fit with covariates; the prior is then that of z less its mean

    @property
    def resolution(self) -> Resolution:
        return self.prior.resolution

    def at_temperature(self, temperature: float) -> "Parameters":
        return Parameters(replace(self.likelihood, temperature=temperature), self.prior)

    def for_new_images(self) -> "Parameters":
        """Whose covariates are not asked for, so that no measurement of them leans on what it is compared with."""
        prior = self.prior.widened(self.effects.coefficients) if self.effects else self.prior
        return Parameters(self.likelihood.finished(), prior)

    def exact(self) -> "Parameters":
        return Parameters(replace(self.likelihood, temperature=1.0, cautions=1.0), self.prior)

    def to_arrays(self) -> Arrays:
        return {
            "alpha": self.likelihood.alpha,
            "raster": self.likelihood.raster,
            "noise_variance": np.asarray(self.likelihood.noise_variance),
            "temperature": np.asarray(self.likelihood.temperature),
            "noise_ratios": np.asarray(self.likelihood.noise_ratios),
            "cautions": np.asarray(self.likelihood.cautions),
            "covariance_dense": self.prior.covariance.dense[0],
            "covariance_diagonal": self.prior.covariance.diagonal[0],
            "centre": self.prior.centre,
            "weight": np.asarray(self.prior.weight),
            "mean_z": self.prior.mean_z,
            **nest({"collapsed": self.collapsed.to_arrays() if self.collapsed else {}}),
            **nest({"effects": self.effects.to_arrays() if self.effects else {}}),
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays, resolution: Resolution) -> "Parameters":
        noise = float(arrays["noise_variance"]), float(arrays["temperature"])
        likelihood = Likelihood(photometry_of(resolution), arrays["alpha"], arrays["raster"], *noise)
        if resolution.settings.channels:
            likelihood = replace(likelihood, noise_ratios=arrays["noise_ratios"], cautions=arrays["cautions"])
        covariance = DenseDiagonal(arrays["covariance_dense"][None], arrays["covariance_diagonal"][None])
        centre, weight = resolution.prior_variance, resolution.settings.covariance_weight
        if resolution.settings.learns_prior:
            centre, weight = arrays["centre"], float(arrays["weight"])
        prior, collapsed = Prior(resolution, covariance, centre, weight, arrays["mean_z"]), part_of(arrays, "collapsed")
        effects = Effects(**found) if (found := part_of(arrays, "effects")) else None
        return cls(likelihood, prior, Collapsed.from_arrays(collapsed) if collapsed else None, effects)
