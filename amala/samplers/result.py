"""What `amala.sample` returns."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from amala._checks import check_count
from amala.samplers import diagnostics


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SampleResult:
    """The draws of several chains after warm-up, and how well they mixed.

    Attributes
    ----------
    draws : array of shape (chain, draw, dim)
    log_density : array of shape (chain, draw)
    acceptance : array of shape (chain,)
        The share of proposals that were accepted.
    mean_squared_jump : array of shape (chain,)
        The mean squared Euclidean distance that a step moved, rejections included.
    n_nonfinite : array of shape (chain,)
        Proposals rejected because their log density or gradient was not finite.
    step_size : array of shape (chain,)
        The step size that warm-up settled on; NaN for a sampler that has none.
    """

    draws: np.ndarray
    log_density: np.ndarray
    acceptance: np.ndarray
    mean_squared_jump: np.ndarray
    n_nonfinite: np.ndarray
    step_size: np.ndarray

    @cached_property
    def stuck(self) -> np.ndarray:
        """Whether each chain's draws are all one point. Such a chain is left out of `ess` and `r_hat`."""
        return diagnostics.is_stuck(self.draws)

    @cached_property
    def ess(self) -> np.ndarray:
        """The bulk effective sample size of each coordinate, (dim,); NaN if nothing moved."""
        return diagnostics.effective_sample_size(self.draws)

    @cached_property
    def r_hat(self) -> np.ndarray:
        """The rank-normalised split R-hat of each coordinate, (dim,); NaN if nothing moved."""
        return diagnostics.r_hat(self.draws)

    @property
    def converged(self) -> bool:
        """Whether every chain moved, every R-hat is at most 1.1, and every effective sample size at least 100."""
        return not any(mixing_problems(self))

    def autocorrelation(self, *, max_lag: int = 100) -> np.ndarray:
        """Of each chain and coordinate.

        Parameters
        ----------
        max_lag : int

        Returns
        -------
        array of shape (chain, lag, dim)
            From lag 0 to `max_lag` or the chains' end; NaN for a stuck chain.
        """
        check_count("max_lag", max_lag, minimum=0)
        return diagnostics.autocorrelation(self.draws, max_lag)

    def to_arviz(self, *, name: str = "x") -> Any:
        """The draws as ArviZ data: one variable in `posterior`, and `lp` in `sample_stats`.

        Parameters
        ----------
        name : str
            Of the variable.

        Returns
        -------
        arviz.InferenceData
            From ArviZ 1 on, an xarray.DataTree.
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install 'amala[arviz]'") from error
        groups: dict[str, Any] = {"posterior": {name: self.draws}, "sample_stats": {"lp": self.log_density}}
        # ArviZ 1 takes the groups as one argument.
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

    def __repr__(self) -> str:
        n_chains, n_draws, dim = self.draws.shape
        return (
            f"SampleResult: {n_chains} chains of {n_draws} draws in dimension {dim}\n"
            f"  acceptance            {self.acceptance.mean():.2f}\n"
            f"  mean squared jump     {self.mean_squared_jump.mean():.3g}\n"
            f"  smallest ESS          {self.ess.min():.0f}\n"
            f"  largest R-hat         {self.r_hat.max():.3f}\n"
            f"  non-finite proposals  {self.n_nonfinite.sum()}\n"
            f"  stuck chains          {np.flatnonzero(self.stuck).tolist() or 'none'}"
        )


def mixing_problems(result: SampleResult) -> Iterator[str]:
    """The gravest reason to distrust the draws, if there is one. It explains the lesser ones."""
    if result.stuck.any():
        yield (
            f"chains {np.flatnonzero(result.stuck).tolist()} never moved, and are left out of ess and "
            "r_hat. Test the gradient with amala.check_gradient; if the step size is fixed, lower it or "
            "leave it to tuning."
        )
    elif (result.r_hat > diagnostics.MAX_R_HAT).any():
        yield (
            f"the chains disagree: R-hat is {np.nanmax(result.r_hat):.2f} for coordinate "
            f"{np.nanargmax(result.r_hat)}. Test the gradient with amala.check_gradient, raise n_warmup and "
            "n_draws, or look for several modes."
        )
    elif (ess := np.nan_to_num(result.ess)).min() < diagnostics.MIN_ESS:
        yield (
            f"the effective sample size is only {int(ess.min())} for coordinate {ess.argmin()}, so its mean and "
            "quantiles are rough. Raise n_draws."
        )
