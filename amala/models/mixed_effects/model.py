"""Mixed effects as a `LatentModel`.

Plain EM crawls when a variance is small, or when a parameter without a random effect competes with one that
has. So the model is over-parametrised (Liu, Rubin and Wu, 1998). Subject i has the parameters

    u_i = design_i mean + loading e_i        e_i = z_i + offset_i ~ N(0, spread)

of which only `mean` and loading spread loading' are identified. `spread` is fitted to the draws, which is
fast when subjects have many rows. `loading` is fitted to the data, which is fast when they have few, and
takes a variance away from zero as readily as towards it. The offsets only relabel z: they follow `mean`,
so that when it moves, each chain stays where its posterior is.

`mean` and `loading` sit inside the user's function, and have no sufficient statistics. Theirs are those of
the Gauss-Newton quadratic about the current values. At a fixed point its expected gradient is zero, and
by Fisher's identity so is the gradient of the likelihood itself.
"""

from math import ceil

import numpy as np

from amala._arrays import Arrays
from amala.models.mixed_effects.design import Design
from amala.models.mixed_effects.likelihood import CurveLikelihood
from amala.models.mixed_effects.noise import fit_noise
from amala.saem.latent_chains import Named
from amala.samplers.ascent import ascend
from amala.samplers.dense_diagonal import DenseDiagonal
from amala.samplers.metric import Metric

# Copies of each subject. They cost little until a call of the function holds this many rows.
_ROWS, _FEWEST_COPIES, _MOST_COPIES = 12_000, 4, 32
_COOLING = 0.7  # the fastest fall of the residual variance in an iteration, so that chains can keep up
_MIN_VARIANCE = 1e-14  # of the pooled variance
_JITTER = 1e-12  # keeps a covariance that has collapsed positive definite
_DAMPING = 1e-7
_HALVINGS = 8


class MixedModel:
    """Row c * n_subjects + i of z is copy c of subject i."""

    def __init__(self, likelihood: CurveLikelihood, pooled_noise: np.ndarray, *, diagonal: bool) -> None:
        self.likelihood, self.design = likelihood, Design(likelihood)
        self.n_subjects = len(likelihood.table.subjects)
        self.copies = min(max(ceil(_ROWS / len(likelihood.table.y)), _FEWEST_COPIES), _MOST_COPIES)
        self._pooled_noise = pooled_noise
        self._typical_terms = np.array([1, np.mean(np.square(likelihood.table.y))])
        self._random = likelihood.curve.random
        self._identity = np.eye(len(likelihood.origin))
        dim = len(self._random)
        self.pattern = np.eye(dim) if diagonal else np.ones((dim, dim))
        rows, columns = np.nonzero(self.pattern)
        self._free = (self._random[rows], columns)  # the entries of the loading that are fitted

    def start(self) -> tuple[Named, np.ndarray]:
        mean, dim = np.zeros(self.design.matrix.shape[2]), len(self._random)
        parameters = self.expand({"mean": mean, "covariance": np.eye(dim), "noise": self._pooled_noise})
        modes, parameters["information"] = self.find_modes(np.zeros((self.n_subjects, dim)), parameters)
        return parameters, modes

    def identified(self, parameters: Named) -> Arrays:
        """What the likelihood depends on. Only this may be averaged, since the rest wanders freely."""
        loading = parameters["loading"][self._random]
        covariance = loading @ parameters["spread"] @ loading.T
        return {"mean": parameters["mean"], "covariance": covariance, "noise": parameters["noise"]}

    def expand(self, identified: Arrays) -> Arrays:
        """Parameters with that likelihood, under which z is standard normal."""
        covariance, identity = identified["covariance"], np.eye(len(self._random))
        root = np.linalg.cholesky(covariance + _JITTER * np.diag(1 + covariance.diagonal()))
        return {
            "mean": identified["mean"],
            "loading": self._identity[:, self._random] @ root,
            "spread": identity,
            "noise": identified["noise"],
            "offset": np.zeros((self.n_subjects, len(identity))),
        }

    def conclude(self, identified: Arrays, draws: np.ndarray, drawn_under: Named) -> tuple[Named, np.ndarray]:
        """Expanded parameters, and each subject's mode under them, sought from the likeliest of its draws."""
        parameters = self.expand(identified)
        effects = self._effects(draws, drawn_under) @ drawn_under["loading"][self._random].T
        z = effects @ np.linalg.inv(parameters["loading"][self._random]).T
        best = z[self.log_joint(z, parameters).argmax(axis=0), np.arange(self.n_subjects)]
        modes, parameters["information"] = self.find_modes(best, parameters)
        return parameters, modes

    def log_density(self, z: np.ndarray, parameters: Named) -> tuple[np.ndarray, np.ndarray]:
        u, likelihood = self.individual(z, parameters), self.likelihood
        prediction = likelihood.predict(u)
        values, gradient = self._log_joint(z, parameters, prediction)
        jacobian = likelihood.jacobian(u, self._random, prediction)
        score = likelihood.score(prediction, jacobian, parameters["noise"])
        gradient += score @ parameters["loading"][self._random]
        return values.ravel(), gradient.reshape(z.shape)

    def curvature(self, z: np.ndarray, parameters: Named) -> np.ndarray:
        return posterior_precision(parameters)

    def prior(self, parameters: Named) -> tuple[np.ndarray, np.ndarray]:
        return -parameters["offset"], parameters["spread"]

    def statistics(self, z: np.ndarray, parameters: Named) -> Named:
        likelihood, noise = self.likelihood, parameters["noise"]
        effects, u = self._effects(z, parameters), self.individual(z, parameters)
        prediction = likelihood.predict(u)
        values, prior_score = self._log_joint(z, parameters, prediction)
        inside = np.isfinite(values)
        # The bias of forward differences would push the estimates along any direction that the data leave free.
        jacobian = likelihood.jacobian(u, range(len(self._identity)))
        score = np.where(inside[..., None], likelihood.score(prediction, jacobian, noise), 0)
        information = likelihood.information(prediction, jacobian, noise)
        hessian, gradient = self._quadratic(parameters, effects, score, prior_score, information)

        # Shorten a step that the quadratic misjudges.
        coefficients = np.concatenate([parameters["mean"], parameters["loading"][self._free]])
        step = np.linalg.solve(hessian, gradient)
        for _ in range(_HALVINGS):
            gains = self.log_joint(z, self._moved(parameters, coefficients + step))[inside] - values[inside]
            if gains.sum() >= 0:
                break
            step /= 2
        else:
            step[:] = 0

        rows = np.repeat(inside, likelihood.table.counts, axis=1)
        # Times the variance, the statistics keep their size however far it falls.
        variance = noise @ self._typical_terms
        return {
            "hessian": variance * hessian,
            "linear": variance * hessian @ (coefficients + step),
            "information": variance * information.mean(axis=0),
            "spread": np.einsum("cij,cik->jk", effects, effects) / len(z),
            "noise": fit_noise((likelihood.table.y - prediction)[rows], prediction[rows], noise),
        }

    def maximize(self, statistics: Named, parameters: Named) -> Named:
        floor = np.maximum(_COOLING * parameters["noise"], _MIN_VARIANCE * self._pooled_noise)
        noise = np.maximum(statistics["noise"], floor)
        return {
            **self._moved(parameters, np.linalg.solve(statistics["hessian"], statistics["linear"])),
            "spread": statistics["spread"] * self.pattern,
            "noise": noise,
            "information": statistics["information"] / (noise @ self._typical_terms),
        }

    def individual(self, z: np.ndarray, parameters: Named) -> np.ndarray:
        """u, (copies, n_subjects, n_parameters)."""
        return self.design.matrix @ parameters["mean"] + self._effects(z, parameters) @ parameters["loading"].T

    def log_joint(self, z: np.ndarray, parameters: Named) -> np.ndarray:
        """log p(y_i, z_i), (copies, n_subjects), without the normalising constant of the prior."""
        return self._log_joint(z, parameters, self.likelihood.predict(self.individual(z, parameters)))[0]

    def find_modes(self, z: np.ndarray, parameters: Named) -> tuple[np.ndarray, np.ndarray]:
        """Ascend from one z a subject. Return the modes, and the information on u there."""

        def information_at(z: np.ndarray) -> np.ndarray:
            u = self.individual(z, parameters)
            prediction = self.likelihood.predict(u)
            jacobian = self.likelihood.jacobian(u, range(len(self._identity)))
            return self.likelihood.information(prediction, jacobian, parameters["noise"])[0]

        for _ in range(3):
            precision = posterior_precision({**parameters, "information": information_at(z)})
            metric = Metric.from_precision(DenseDiagonal.from_dense(precision))
            z, _ = ascend(lambda trial: self.log_density(trial, parameters), z, metric=metric, n_steps=12)
        return z, information_at(z)

    def _effects(self, z: np.ndarray, parameters: Named) -> np.ndarray:
        return z.reshape(-1, self.n_subjects, z.shape[-1]) + parameters["offset"]

    def _log_joint(self, z: np.ndarray, parameters: Named, prediction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value, and the prior's share of its gradient."""
        effects = self._effects(z, parameters)
        prior_score = -effects @ np.linalg.inv(parameters["spread"])
        values = self.likelihood.log_likelihood(prediction, parameters["noise"])
        return values + np.einsum("cij,cij->ci", effects, prior_score) / 2, prior_score

    def _quadratic(
        self,
        parameters: Named,
        effects: np.ndarray,
        score: np.ndarray,
        prior_score: np.ndarray,
        information: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Curvature and gradient of the complete log-likelihood in the mean and the free loadings."""
        size, follow = len(parameters["mean"]), self._follow(parameters)
        rows, columns = self._free
        design = np.zeros((*score.shape, size + len(rows)))  # the derivative of u
        design[..., :size] = self.design.matrix + parameters["loading"] @ follow
        design[..., rows, size + np.arange(len(rows))] = effects[..., columns]
        flat = design.reshape(-1, design.shape[-1])
        hessian = flat.T @ (information @ design).reshape(flat.shape)
        gradient = score.ravel() @ flat
        prior_curvature = follow.mT @ np.linalg.inv(parameters["spread"]) @ follow
        hessian[:size, :size] += len(effects) * prior_curvature.sum(axis=0)
        gradient[:size] += np.einsum("ij,ijk->k", prior_score.sum(axis=0), follow)
        return hessian + np.diag(_DAMPING * (np.diag(hessian) + 1)), gradient

    def _moved(self, parameters: Named, coefficients: np.ndarray) -> Named:
        mean, free = np.split(coefficients, [len(parameters["mean"])])
        loading = np.zeros_like(parameters["loading"])
        loading[self._free] = free
        offset = parameters["offset"] + self._follow(parameters) @ (mean - parameters["mean"])
        return {**parameters, "mean": mean, "loading": loading, "offset": offset}

    def _follow(self, parameters: Named) -> np.ndarray:
        """The derivative of each subject's posterior mean of e with respect to `mean`."""
        coupling = parameters["loading"].T @ parameters["information"] @ self.design.matrix
        return -np.linalg.solve(posterior_precision(parameters), coupling)


def posterior_precision(parameters: Named) -> np.ndarray:
    """Of each subject's z, with the function linearised."""
    loading = parameters["loading"]
    return loading.T @ parameters["information"] @ loading + np.linalg.inv(parameters["spread"])
