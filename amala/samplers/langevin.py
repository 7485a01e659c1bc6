"""The Metropolis-adjusted Langevin family: AMALA, and MALA as its isotropic member."""

from dataclasses import dataclass

import numpy as np

from amala._checks import check_between, check_positive
from amala._core import langevin
from amala.samplers.base import Observer, Sampler, StepInfo
from amala.samplers.chains import Chains
from amala.samplers.metric import Metric
from amala.samplers.metropolis import Metropolis
from amala.samplers.target import Target


@dataclass(frozen=True, kw_only=True)
class Langevin(Sampler):
    """The kernel whose step, in whitened coordinates, is N(delta D, delta (epsilon I + w D D'))."""

    step_size: float | None = None
    target_acceptance: float = 0.55
    drift_threshold: float | None = None

    def __post_init__(self) -> None:
        check_positive("target_acceptance", self.target_acceptance, below=1)
        if self.step_size is not None:
            check_between("step_size", self.step_size, 1e-100, 1e100)  # its powers must be numbers too
        if self.drift_threshold is not None:
            check_positive("drift_threshold", self.drift_threshold)

    def advance(
        self,
        target: Target,
        chains: Chains,
        *,
        n_steps: int,
        metric: Metric | None,
        tuning: float,
        n_threads: int = 1,
        observe: Observer | None = None,
    ) -> StepInfo:
        position, step_size = chains.position, chains.step_size
        n_chains, dim = position.shape
        offered, metric = metric, self._choose_metric(chains, metric, n_threads)
        # At equilibrium a whitened gradient is about sqrt(dim) long, and should not be cut.
        shape = (self.drift_threshold or max(1000.0, 10 * dim**0.5), *self._covariance_weights(dim))

        log_density, gradient = target(position)
        rule = Metropolis(chains, log_density)
        gradient = metric.whiten(gradient, n_threads)
        self._start_step_size(step_size, gradient)
        streak = chains.memory.setdefault("streak", np.zeros(n_chains))
        step, proposal, proposed_gradient = (np.empty_like(position) for _ in range(3))
        log_forward, correction, squared_jump = np.zeros((3, n_chains))

        for _ in range(n_steps):
            langevin.propose(chains.streams, gradient, step_size, shape, step, log_forward, n_threads)
            metric.color(step, n_threads, origin=position, out=proposal)
            proposed_log_density, raw_gradient = target(proposal)
            metric.whiten(raw_gradient, n_threads, out=proposed_gradient)
            langevin.hastings_correction(step, log_forward, proposed_gradient, step_size, shape, correction, n_threads)
            rule.decide(proposed_log_density, correction)
            langevin.move_accepted(
                rule.accepted, position, proposal, gradient, proposed_gradient, squared_jump, n_threads
            )
            if tuning > 0 and self.step_size is None:
                langevin.tune_step_size(step_size, streak, rule.probability, self.target_acceptance, tuning)
            if observe is not None:
                observe(position, rule.log_density)
        last = rule.log_density, gradient if metric is offered else None
        return StepInfo(rule.acceptance, squared_jump / max(n_steps, 1), rule.n_nonfinite, *last)

    def _choose_metric(self, chains: Chains, offered: Metric | None, n_threads: int) -> Metric:
        if self.uses_metric and offered is not None:
            return offered
        return Metric.identity(chains.position.shape[1])

    def _covariance_weights(self, dim: int) -> tuple[float, float]:
        """epsilon and w."""
        return 2.0, 0.0

    def _start_step_size(self, step_size: np.ndarray, gradient: np.ndarray) -> None:
        unset = np.isnan(step_size)
        if self.step_size is not None:
            step_size[:] = self.step_size
        elif unset.any():
            dim = gradient.shape[1]
            # Half of what is best on a standard normal (1.36 dim^(-1/3), by the optimal scaling of MALA).
            step_size[unset] = 0.7 * dim ** (-1 / 3)
            if not self.uses_metric:
                # The mean square of the gradient estimates the curvature, which no metric has removed.
                curvature = np.einsum("ij,ij->i", gradient, gradient) / dim
                step_size[unset] /= np.fmin(np.fmax(curvature[unset], 1), 1e100)


@dataclass(frozen=True, kw_only=True)
class MALA(Langevin):
    """The Metropolis-adjusted Langevin algorithm: proposal ~ N(x + delta D, 2 delta I).

    D is the gradient of the log density, cut to a length of at most `drift_threshold`.

    Parameters
    ----------
    step_size : float, optional
        A fixed delta. By default each chain tunes its own.
    target_acceptance : float
        The acceptance rate that tuning aims at.
    drift_threshold : float, optional
        By default 1000 or 10 sqrt(dim), whichever is larger.
    """


@dataclass(frozen=True, kw_only=True)
class AMALA(Langevin):
    """The anisotropic MALA of Allassonnière and Kuhn, preconditioned and self-tuning.

    In coordinates u that a metric has whitened, with D the gradient cut to a length of at most b,

        proposal ~ N(u + delta D, delta (epsilon I + w D D'))

    Parameters
    ----------
    step_size : float, optional
        A fixed delta. By default each chain tunes its own.
    target_acceptance : float
        The acceptance rate that tuning aims at.
    drift_threshold : float, optional
        b. By default 1000 or 10 sqrt(dim), whichever is larger.
    regularization : float
        epsilon.
    anisotropy : float, optional
        w. By default 1 / dim. The paper has 1, and 0 gives preconditioned MALA.
    precondition : bool
        Whether to whiten by a metric. If not, u is the target's own coordinates.
    """

    regularization: float = 2.0
    anisotropy: float | None = None
    precondition: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("regularization", self.regularization)
        if self.anisotropy is not None:
            check_positive("anisotropy", self.anisotropy, or_zero=True)

    @classmethod
    def published(
        cls, *, step_size: float = 1e-3, regularization: float = 1e-4, drift_threshold: float = 1000.0
    ) -> "AMALA":
        """The sampler exactly as the paper ran it: no metric, no tuning, w = 1.

        Parameters
        ----------
        step_size, regularization, drift_threshold : float
            delta, epsilon and b. The defaults are the paper's for the digits.

        Returns
        -------
        AMALA
        """
        return cls(
            step_size=step_size,
            regularization=regularization,
            drift_threshold=drift_threshold,
            anisotropy=1.0,
            precondition=False,
        )

    @property
    def uses_metric(self) -> bool:
        return self.precondition

    def _covariance_weights(self, dim: int) -> tuple[float, float]:
        return self.regularization, 1 / dim if self.anisotropy is None else self.anisotropy
