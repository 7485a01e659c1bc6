"""`amala.sample`: several chains on a user's density, from the start to the diagnostics."""

from itertools import count

import numpy as np
from numpy.typing import ArrayLike

from amala._checks import RandomState, as_finite_array, check_count, seed_from
from amala._errors import InputError
from amala._feedback import progress_bar, warn_of
from amala.samplers.base import Sampler
from amala.samplers.chains import Chains
from amala.samplers.density import Density, UserTarget
from amala.samplers.mode import Mode
from amala.samplers.registry import get_sampler
from amala.samplers.result import SampleResult, mixing_problems
from amala.samplers.warmup import warm_up

_DEFAULT_CHAINS = 4


def sample(
    f: Density,
    x0: ArrayLike,
    n_draws: int = 1000,
    *,
    sampler: str | Sampler = "amala",
    n_chains: int | None = None,
    n_warmup: int | None = None,
    vectorized: bool = False,
    random_state: RandomState = None,
    progress: bool | None = None,
) -> SampleResult:
    """Draw from a density that is known up to a constant.

    Warm-up tunes the sampler and is thrown away. The draws then come from a fixed kernel.

    Parameters
    ----------
    f : callable
        x of shape (dim,) -> (log density, gradient). Outside the support, return -inf or NaN.
    x0 : array of shape (dim,) or (n_chains, dim)
        One start for all the chains, or one each. Scattered starts make R-hat a stronger test.
    n_draws : int
        Draws to keep from each chain.
    sampler : sampler or str
        `AMALA`, `MALA`, `AdaptiveMALA`, `HybridGibbs` or `Mode`, or a name such as "mala".
    n_chains : int, optional
        By default the number of rows of `x0`, or 4 if it is one point.
    n_warmup : int, optional
        Steps of warm-up. By default 10 for each coordinate, at least 1,000 and at most 10,000.
    vectorized : bool
        Whether `f` takes all the chains at once: (n_chains, dim) -> ((n_chains,), (n_chains, dim)).
    random_state : int, numpy Generator or RandomState, optional
    progress : bool, optional
        Whether to show a progress bar. By default only on a terminal.

    Returns
    -------
    SampleResult
        The draws, and how well the chains mixed.

    Warns
    -----
    sklearn.exceptions.ConvergenceWarning
        If a chain never moved, an R-hat is above 1.1, or an effective sample size is below 100.

    Examples
    --------
    >>> import amala
    >>> result = amala.sample(lambda x: (-x @ x / 2, -x), [1.0, 1.0], random_state=0)
    >>> result.draws.shape
    (4, 1000, 2)
    >>> bool(abs(result.draws.std() - 1) < 0.05 and result.r_hat.max() < 1.01)
    True
    """
    sampler = get_sampler(sampler)
    check_count("n_draws", n_draws)
    start = _starting_points(x0, n_chains)
    n_chains, dim = start.shape
    if n_warmup is None:
        n_warmup = min(max(10 * dim, 1000), 10_000)
    check_count("n_warmup", n_warmup, minimum=0)
    draws, log_density = _allocate(n_chains, n_draws, dim)
    chains, target = Chains.start(start, seed_from(random_state)), UserTarget(f, vectorized)
    target.check_start(chains.position, "x0")

    bar = progress_bar(progress, n_warmup + n_draws, "warm-up", "step")
    # Proposals outside the support are expected and counted, so NumPy need not warn of each.
    with bar, np.errstate(all="ignore"):
        metric = warm_up(sampler, target, chains, n_warmup, lambda *_: bar.update())
        bar.set_description("sampling")
        indices = count()

        def keep(position: np.ndarray, values: np.ndarray) -> None:
            index = next(indices)
            draws[:, index], log_density[:, index] = position, values
            bar.update()

        info = sampler.advance(target, chains, n_steps=n_draws, metric=metric, tuning=0.0, observe=keep)

    result = SampleResult(
        draws=draws,
        log_density=log_density,
        acceptance=info.acceptance,
        mean_squared_jump=info.squared_jump,
        n_nonfinite=info.n_nonfinite,
        step_size=chains.step_size,
    )
    if n_draws > 1 and not isinstance(sampler, Mode):
        warn_of(mixing_problems(result))
    return result


def _starting_points(x0: ArrayLike, n_chains: int | None) -> np.ndarray:
    start = np.atleast_1d(as_finite_array("x0", x0))
    if n_chains is None:
        n_chains = len(start) if start.ndim == 2 else _DEFAULT_CHAINS
    check_count("n_chains", n_chains)
    if start.shape[:-1] not in ((), (n_chains,)):
        raise InputError(f"x0 must have shape (dim,) or ({n_chains}, dim), got {start.shape}")
    return np.broadcast_to(start, (n_chains, start.shape[-1]))


def _allocate(n_chains: int, n_draws: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        return np.empty((n_chains, n_draws, dim)), np.empty((n_chains, n_draws))
    except (MemoryError, ValueError):
        raise InputError(
            f"{n_chains:,} chains of {n_draws:,} draws in dimension {dim:,} need "
            f"{8e-9 * n_chains * n_draws * dim:,.0f} GB, more than there is; ask for fewer draws or chains"
        ) from None
