"""Standard errors, from Fisher's information of the model linearised about each subject's mode."""

from dataclasses import dataclass

import numpy as np

from amala.models.mixed_effects.model import MixedModel, covariance_of, posterior_precision
from amala.saem.latent_chains import Named

# An eigenvalue of the information, scaled to a unit diagonal, that rounding alone could give.
_SINGULAR = 1e-9


@dataclass(frozen=True)
class StandardErrors:
    """In the units of u. Infinite for whatever the data do not determine."""

    mean: np.ndarray
    covariance: np.ndarray
    log_variance: float


def standard_errors(model: MixedModel, parameters: Named) -> StandardErrors:
    """Linearised, a subject's rows are N(J mean, V), where V = J Omega J' + sigma^2 I.

    The information is P = J' inv(V) J on the mean, and tr(inv(V) dV inv(V) dV) / 2 on the variances.
    With dV = V - J Omega J' for log sigma^2, every trace reduces to products of P and Omega.
    """
    information, omega = parameters["information"], covariance_of(parameters)
    coupling = parameters["loading"].T @ information
    marginal = information - coupling.mT @ np.linalg.solve(posterior_precision(parameters), coupling)

    random = model.likelihood.curve.random
    pairs = [(j, k) for j in random for k in random if j == k or (j < k and not model.diagonal)]
    directions = np.zeros((len(pairs) + 1, *omega.shape))
    for direction, (j, k) in zip(directions, pairs, strict=False):
        direction[j, k] = direction[k, j] = 1
    directions[-1] = -omega
    products = marginal @ directions[:, None]
    on_variances = np.einsum("aijk,bikj->ab", products, products, optimize=True)
    traces = np.einsum("aijj->a", products)
    on_variances[-1] += traces
    on_variances[:, -1] += traces
    on_variances[-1, -1] += len(model.likelihood.table.y)

    errors = _invert(on_variances / 2)
    covariance = np.zeros_like(omega)
    for error, (j, k) in zip(errors, pairs, strict=False):
        covariance[j, k] = covariance[k, j] = error
    return StandardErrors(_invert(marginal.sum(axis=0)), covariance, float(errors[-1]))


def _invert(information: np.ndarray) -> np.ndarray:
    """The square roots of the diagonal of the inverse."""
    scale = np.sqrt(np.maximum(np.diag(information), 1e-100))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    known, shares = values > _SINGULAR, np.square(vectors)
    errors = np.sqrt(shares[:, known] @ (1 / values[known])) / scale
    return np.where(shares[:, ~known].sum(axis=1) > 1e-4, np.inf, errors)
