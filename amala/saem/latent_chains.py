"""What SAEM asks of a user's model, and its simulation step: the chains, and the metric that they move in."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from amala._errors import InputError
from amala.saem.schedule import Stage
from amala.samplers.base import Sampler
from amala.samplers.chains import Chains
from amala.samplers.dense_diagonal import DenseDiagonal
from amala.samplers.gibbs import HybridGibbs
from amala.samplers.metric import Metric
from amala.samplers.target import LatentGaussian, Target
from amala.samplers.warmup import warm_up

# A learnt metric goes stale as the parameters move, which they do fastest at first.
_RELEARN_AT = (10, 40, 160)
_LEARNING_STEPS = 150


Named = Mapping[str, Any]


@runtime_checkable
class LatentModel(Protocol):
    """A model with its data, whose complete likelihood is in a curved exponential family.

    The latent variables are an array `z` of shape (n, dim). Its rows are independent given the data, and each
    has a Markov chain of its own. Parameters and statistics are dicts of numbers or arrays. No method may
    change its arguments. A class needs the four methods, and need not inherit from this one.

    Two more are used if they exist:

    curvature(z, parameters) -> array of shape (dim, dim) or (n, dim, dim)
        A positive definite approximation to minus the Hessian of `log_density`, for the sampler's metric.
        Without it, one metric for all rows is learnt during burn-in.
    prior(parameters) -> (mean, covariance)
        The Gaussian prior of a row, from which hybrid Gibbs proposes: (dim,) or (n, dim), and (dim, dim).
        Without it, hybrid Gibbs takes random-walk steps.
    """

    def start(self) -> tuple[Named, ArrayLike]:
        """The first parameters and the first z.

        Returns
        -------
        parameters : dict
        z : array of shape (n, dim)
        """

    def log_density(self, z: np.ndarray, parameters: Named) -> tuple[ArrayLike, ArrayLike]:
        """log p(data, z) of each row, up to terms free of z, and its gradient in z.

        Parameters
        ----------
        z : array of shape (n, dim)
        parameters : dict

        Returns
        -------
        log_density : array of shape (n,)
        gradient : array of shape (n, dim)
        """

    def statistics(self, z: np.ndarray, parameters: Named) -> Named:
        """The sufficient statistics S(z), summed or averaged over the rows.

        Parameters
        ----------
        z : array of shape (n, dim)
        parameters : dict

        Returns
        -------
        dict
            With the same names and shapes at every call.
        """

    def maximize(self, statistics: Named, parameters: Named) -> Named:
        """The parameters that maximise the complete likelihood, given averaged statistics.

        Parameters
        ----------
        statistics : dict
        parameters : dict
            The current ones, as a start for a numerical search.

        Returns
        -------
        dict
            With the names and shapes that `start` gave.
        """


class Simulation:
    """One chain for each row of z. `acceptance` holds each chain's rate in the latest call."""

    def __init__(self, model: LatentModel, sampler: Sampler, z: np.ndarray, seed: int, n_steps: int) -> None:
        self.chains = Chains.start(z, seed)
        self.acceptance = np.zeros(len(z))
        self._model, self._sampler, self._n_steps = model, sampler, n_steps
        self._metric: Metric | None = None
        self._curvature: np.ndarray | None = None
        self._learnt = False

    def check_start(self, parameters: Named) -> None:
        values, gradient = self._log_density(self.chains.position, parameters)
        finite = np.isfinite(values) & np.isfinite(gradient).all(axis=1)
        if not finite.all():
            raise InputError(
                f"model.log_density or its gradient is not finite at the start, in row {finite.argmin()} of z"
            )

    def advance(self, parameters: Named, stage: Stage) -> None:
        target, position = self._target(parameters), self.chains.position
        if self._sampler.uses_metric:
            if hasattr(self._model, "curvature"):
                self._follow_curvature(self._model.curvature(position.copy(), parameters), stage)
            elif not self._learnt or (stage.burn_in and stage.iteration in _RELEARN_AT):
                self.chains.step_size[:], self._learnt = np.nan, True
                self._metric = warm_up(self._sampler, target, self.chains, _LEARNING_STEPS, lambda *_: None)
        self.acceptance = self._sampler.advance(
            target, self.chains, n_steps=self._n_steps, metric=self._metric, tuning=stage.tuning
        ).acceptance

    def _log_density(self, z: np.ndarray, parameters: Named) -> tuple[np.ndarray, np.ndarray]:
        # A proposal may leave the support, and is then rejected.
        with np.errstate(all="ignore"):
            answer = self._model.log_density(z.copy(), parameters)
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise InputError(
                f"model.log_density must return the pair (log density, gradient), got {type(answer).__name__}"
            )
        values, gradient = (np.array(part, dtype=np.float64, order="C") for part in answer)
        if (values.shape, gradient.shape) != (z.shape[:1], z.shape):
            raise InputError(
                f"model.log_density returned shapes {values.shape} and {gradient.shape}, "
                f"expected {z.shape[:1]} and {z.shape}: one value and one gradient for each row of z"
            )
        # An M-step can leave a chain outside the support. From -inf it takes the first proposal inside.
        outside = ~np.isfinite(values)
        values[outside], gradient[outside] = -np.inf, 0
        return values, gradient

    def _target(self, parameters: Named) -> Target:
        density = partial(self._log_density, parameters=parameters)
        if not (isinstance(self._sampler, HybridGibbs) and hasattr(self._model, "prior")):
            return density
        mean, covariance = self._model.prior(parameters)
        precision = DenseDiagonal.from_dense(np.linalg.inv(self._as_matrices("prior", covariance)))
        return LatentGaussian.split(density, precision, np.asarray(mean, dtype=np.float64))

    def _as_matrices(self, method: str, value: ArrayLike) -> np.ndarray:
        matrices = np.array(value, dtype=np.float64, ndmin=3)
        n, dim = self.chains.position.shape
        if matrices.shape not in ((1, dim, dim), (n, dim, dim)):
            raise InputError(
                f"model.{method} returned a matrix of shape {np.shape(value)}, expected {(dim, dim)} or {(n, dim, dim)}"
            )
        return matrices

    def _follow_curvature(self, value: ArrayLike, stage: Stage) -> None:
        """A metric that depends on the current z biases the chain, so this is a mean whose gain fades."""
        curvature = self._as_matrices("curvature", value)
        if self._curvature is not None:
            curvature = self._curvature + stage.tuning / 2 * (curvature - self._curvature)
        try:
            self._metric = Metric.from_precision(DenseDiagonal.from_dense(curvature))
        except np.linalg.LinAlgError:
            raise InputError("model.curvature must return finite, positive definite matrices") from None
        self._curvature = curvature
