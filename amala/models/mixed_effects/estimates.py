"""What a fit reports, in the user's units and by the labels of the summary."""

import numpy as np

from amala.models.mixed_effects.curve import Curve
from amala.models.mixed_effects.model import MixedModel
from amala.saem.latent_chains import Named

RESIDUAL, PROPORTIONAL = "residual SD", "proportional SD"


def describe(model: MixedModel, parameters: Named) -> dict[str, float]:
    """Population values, those held too; covariates' coefficients; variances and covariances; the error's SDs."""
    curve, identified = model.likelihood.curve, model.identified(parameters)
    phi, slopes = model.design.population(identified["mean"])
    unit, noise = model.likelihood.unit[curve.random], identified["noise"]
    covariance = identified["covariance"] * np.outer(unit, unit)
    return {
        **dict(zip(curve.names, curve.natural(phi), strict=True)),
        **dict(zip(slope_labels(curve), slopes, strict=True)),
        **{covariance_label(curve, a, b): covariance[a, b] for a, b in np.argwhere(np.triu(model.pattern))},
        **dict(zip((RESIDUAL, PROPORTIONAL), np.sqrt(noise[noise > 0]), strict=False)),
    }


def slope_labels(curve: Curve) -> list[str]:
    return [f"{curve.scale_name(j)} ~ {column}" for j, column in curve.covariates]


def covariance_label(curve: Curve, a: int, b: int) -> str:
    """Of an entry in the covariance of the random effects."""
    first, second = (curve.scale_name(curve.random[index]) for index in sorted((a, b)))
    return f"var({first})" if a == b else f"cov({first}, {second})"
