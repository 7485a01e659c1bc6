"""`amala.SAEM`: maximum likelihood for a user's latent-variable model."""

from dataclasses import dataclass
from typing import Self

from sklearn.base import BaseEstimator

from amala._checks import RandomState, check_count, seed_from
from amala._feedback import warn_of
from amala.saem.latent import Run, Watch
from amala.saem.latent_chains import LatentModel
from amala.saem.schedule import make_schedule
from amala.samplers.base import Sampler
from amala.samplers.registry import get_sampler


@dataclass(kw_only=True, repr=False, eq=False)
class SAEM(BaseEstimator):
    """Stochastic approximation EM with Markov chains (Allassonnière and Kuhn, Algorithm 1), for any model.

    Parameters
    ----------
    sampler : sampler or str
        `AMALA`, `MALA`, `AdaptiveMALA`, `HybridGibbs` or `Mode`, or a name such as "mala".
    n_iter : int
        The iterations of a fit that settles in time.
    n_burn_in : int, optional
        Iterations whose gain is 1. The k-th after them has the gain k ** -0.6. By default half of `n_iter`,
        and then more until the estimates have settled, up to 30 times `n_iter`. A number is kept to exactly.
    n_steps : int
        Steps of the sampler in one iteration. The statistics are averaged over them.
    random_state : int, numpy Generator or RandomState, optional
    progress : bool, optional
        Whether to show a progress bar. By default only on a terminal.

    Attributes
    ----------
    parameters_ : dict
        The M-step on the mean of the statistics: since `n_burn_in` if given, or else from a fifth into burn-in.
    converged_ : bool
        Whether the estimates settled and the chains mixed. If not, a ConvergenceWarning said why.
    history_ : dict
        Each parameter at every iteration, with the iterations on the first axis.
    latent_mean_ : array of shape (n, dim)
        The mean of z since burn-in, which estimates its posterior mean.
    acceptance_ : array of shape (n,)
        Each row's acceptance rate since burn-in.
    stuck_, ess_, r_hat_ : array of shape (n,)
        Of each row's chains since burn-in: whether one never moved, and the effective sample size and R-hat
        of the worst coordinate.
    n_restarts_ : int
        How often truncation sent the statistics and the chains back to their start.

    Examples
    --------
    Each y is z plus noise of variance 1, and z is N(mean, 1). The exact estimate is the mean of y.

    >>> import numpy as np, amala
    >>> y = np.random.default_rng(0).normal(3, 2**0.5, (200, 1))
    >>> class Shifted:
    ...     def start(self):
    ...         return {"mean": 0.0}, y
    ...     def log_density(self, z, parameters):
    ...         effect, residual = z - parameters["mean"], y - z
    ...         return -(effect**2 + residual**2)[:, 0] / 2, residual - effect
    ...     def statistics(self, z, parameters):
    ...         return {"mean": z.mean()}
    ...     def maximize(self, statistics, parameters):
    ...         return statistics
    >>> fit = amala.SAEM(random_state=0).fit(Shifted())
    >>> bool(abs(fit.parameters_["mean"] - y.mean()) < 0.03)
    True
    """

    sampler: str | Sampler = "amala"
    n_iter: int = 400
    n_burn_in: int | None = None
    n_steps: int = 5
    random_state: RandomState = None
    progress: bool | None = None

    def fit(self, model: LatentModel) -> Self:
        """Fit a `LatentModel`, which holds its own data. Poor mixing or drift gives a ConvergenceWarning.

        Parameters
        ----------
        model : LatentModel

        Returns
        -------
        self
        """
        schedule = make_schedule(self.n_iter, self.n_burn_in)
        check_count("n_steps", self.n_steps)
        seed = seed_from(self.random_state)
        run = Run(model, get_sampler(self.sampler), n_steps=self.n_steps, seed=seed)
        statistics = run.finish(schedule, Watch(), self.progress, prolong=self.n_burn_in is None)
        self.parameters_ = dict(run.maximize(statistics, run.state.parameters))
        self.history_ = run.history()
        self.latent_mean_ = run.moments.mean.mean(axis=0)
        self.acceptance_ = run.moments.acceptance.mean(axis=0)
        self.stuck_, self.ess_, self.r_hat_ = run.moments.stuck, run.moments.ess, run.moments.r_hat
        self.n_restarts_ = run.state.kappa
        verdict = run.judge("row {} of z".format)
        self.converged_ = not verdict
        warn_of(verdict)
        return self
