"""Standard errors, from Fisher's information of the model linearised about each subject's mode.

The function is linearised in z, which is standard normal, and every parameter stays inside it. So a subject's rows
are N(m, H H' + R), where m and H both depend on the mean and on the loading. A change of the parameters that the
function undoes for every z then carries no information. Linearising in the parameters too would lose that.
The mode follows each change, or a subject whose rows pin its curve would seem to pin the population's.
"""

from collections.abc import Callable

import numpy as np

from amala.models.mixed_effects.estimates import PROPORTIONAL, RESIDUAL, describe
from amala.models.mixed_effects.model import MixedModel, posterior_precision
from amala.models.mixed_effects.noise import shares_of, weight_of
from amala.saem.latent_chains import Named

# An eigenvalue of the information, scaled to a unit diagonal, that the differences alone could give.
_SINGULAR = 1e-9
_STEPS = (1e-3, 4e-3)  # in the units of u
_AGREEMENT = 1.5
_SECANT = 0.5  # in posterior SDs: wide, since it is differenced again


def standard_errors(model: MixedModel, parameters: Named, modes: np.ndarray) -> dict[str, float]:
    """Of all that `describe` gives, from expanded parameters. Infinite for whatever the data do not determine."""
    fine, coarse = (_errors(model, parameters, modes, length) for length in _STEPS)
    # A function's rounding or a solver's error looks like information, but its amount depends on the step.
    return {
        label: error if error / _AGREEMENT <= coarse[label] <= error * _AGREEMENT else np.inf
        for label, error in fine.items()
    }


def _errors(model: MixedModel, parameters: Named, modes: np.ndarray, length: float) -> dict[str, float]:
    rows, columns = np.nonzero(np.tril(model.pattern))
    entries, n_means = (model.likelihood.curve.random[rows], columns), len(parameters["mean"])

    def derivatives(function: Callable[[Named], np.ndarray]) -> np.ndarray:
        def at(step: np.ndarray) -> np.ndarray:
            loading = parameters["loading"].copy()
            loading[entries] += step[n_means:]
            return function({**parameters, "mean": parameters["mean"] + step[:n_means], "loading": loading})

        return np.array([at(step) - at(-step) for step in length * np.eye(n_means + len(rows))]) / (2 * length)

    information = _information(model, parameters, modes, derivatives)
    labels, sds = list(describe(model, parameters)), np.sqrt(parameters["noise"][parameters["noise"] > 0])
    slopes = derivatives(lambda moved: np.array(list(describe(model, moved).values())))
    gradients = np.vstack([slopes, np.eye(len(labels))[-len(sds) :]])
    errors = dict(zip(labels, _propagate(information, gradients).tolist(), strict=True))
    for label, sd in zip((RESIDUAL, PROPORTIONAL), sds, strict=False):
        # So far it is the error of the square. The delta method fails for an SD near zero.
        errors[label] = float(min(errors[label] / (2 * sd), np.sqrt(errors[label])))
    return errors


def _information(
    model: MixedModel,
    parameters: Named,
    modes: np.ndarray,
    derivatives: Callable[[Callable[[Named], np.ndarray]], np.ndarray],
) -> np.ndarray:
    """dm' Q dm + tr(Q dV Q dV) / 2, in time linear in the rows.

    With the rows scaled to unit noise, Q = inv(V) = I - H A H', where A = inv(I + H'H). dV is D H' + H D' for the
    mean and the loading, with D = dH, and diag(d) for a term of the noise.
    """
    likelihood, noise, dim = model.likelihood, parameters["noise"], modes.shape[1]
    subject = np.repeat(np.arange(len(modes)), likelihood.table.counts)
    root = np.linalg.cholesky(posterior_precision(parameters))
    reach = _SECANT * np.linalg.inv(root).transpose(1, 0, 2)
    stencil = np.concatenate([np.zeros_like(reach[:1]), reach, -reach])
    prediction = likelihood.predict(model.individual(modes, parameters))[0]
    scale = np.sqrt(weight_of(prediction, noise))

    def linearize(moved: Named, center: np.ndarray) -> np.ndarray:
        """m, and the columns of H: (1 + dim, n_rows)."""
        values = likelihood.predict(model.individual(center + stencil, moved))
        values = scale * np.where(np.isfinite(values), values, values[0])
        slopes = np.einsum("rjk,kr->jr", root[subject], values[1 : dim + 1] - values[dim + 1 :]) / (2 * _SECANT)
        return np.vstack([values[0] - np.sum(slopes * center[subject].T, axis=0), slopes])

    def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """left' right for each subject, which is the last axis."""
        return likelihood.by_subject(left[:, None] * right)

    H = linearize(parameters, modes)[1:]
    A = np.linalg.inv(np.eye(dim) + inner(H, H).T)
    QH = np.einsum("rjk,kr->jr", A[subject], H)

    def follow(moved: Named) -> np.ndarray:
        change = scale * (likelihood.predict(model.individual(modes, moved))[0] - prediction)
        return linearize(moved, modes - likelihood.by_subject(QH * change).T)

    changes = np.nan_to_num(derivatives(follow), posinf=0, neginf=0)
    solved = np.array([one - np.einsum("jr,jkr->kr", QH, inner(H, one)[..., subject]) for one in changes])
    D, QD = changes[:, 1:], solved[:, 1:]
    HQD, HQH = np.array([inner(QH, one) for one in D]), np.eye(dim) - A
    curve = (
        changes[:, 0] @ solved[:, 0].T
        + np.einsum("ajki,bkji->ab", HQD, HQD, optimize=True)
        + np.einsum("ajr,rjk,bkr->ab", D, HQH[subject], QD, optimize=True)
    )
    d = shares_of(prediction, noise)[noise > 0]
    mixed = d @ np.sum(QD * QH, axis=1).T
    AK = np.array([A @ inner(H * one, H).T for one in d])
    own = ((d * (1 - 2 * np.sum(H * QH, axis=0))) @ d.T + np.einsum("aijk,bikj->ab", AK, AK)) / 2
    return np.block([[curve, mixed.T], [mixed, own]])


def _propagate(information: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The standard error of each quantity whose gradient is a column of `gradients`."""
    if not np.isfinite(information).all():
        return np.full(gradients.shape[1], np.inf)
    scale = np.sqrt(np.maximum(np.diag(information), 1e-100))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    known, shares = values > _SINGULAR, np.square((gradients.T / scale) @ vectors)
    errors = np.sqrt(shares[:, known] @ (1 / values[known]))
    return np.where(shares[:, ~known].sum(axis=1) > 1e-4 * shares.sum(axis=1), np.inf, errors)
