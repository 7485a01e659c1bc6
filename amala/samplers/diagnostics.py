"""How well chains mixed. Every function takes draws of shape (chain, draw, dim).

The effective sample size and R-hat are the rank-normalised, split-chain ones that ArviZ reports. Where the
draws cannot say, the answer is NaN: never a good score.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft, special

MAX_R_HAT = 1.1
MIN_ESS = 100  # with fewer, a mean is off by over a tenth of the density's SD, and R-hat itself is unreliable
_MIN_DRAWS = 4
_VALUES_AT_ONCE = 2**20


def is_stuck(draws: np.ndarray) -> np.ndarray:
    """For each chain, whether all its draws are one point."""
    return (draws == draws[:, :1]).all(axis=(1, 2))


def autocorrelation(draws: np.ndarray, max_lag: int) -> np.ndarray:
    """(chain, lag, dim) for lags 0 to `max_lag`; NaN for a coordinate that never changed."""
    covariance = np.stack([_autocovariance(chain[None])[0, : max_lag + 1].copy() for chain in draws])
    changed = (draws != draws[:, :1]).any(axis=1, keepdims=True)
    return covariance / np.where(changed, covariance[:, :1], np.nan)


def effective_sample_size(draws: np.ndarray) -> np.ndarray:
    """The bulk effective sample size of each coordinate, over the chains that moved."""
    return _score(draws, lambda halves: _effective_size(_normal_scores(halves)))


def mean_sample_size(draws: np.ndarray) -> np.ndarray:
    """The effective sample size of the values themselves, not their ranks: that which sets the error of a mean."""
    return _score(draws, _effective_size)


def r_hat(draws: np.ndarray) -> np.ndarray:
    """The R-hat of each coordinate over the chains that moved: the worse of location's and scale's."""

    def worse_of_both(halves: np.ndarray) -> np.ndarray:
        folded = np.abs(halves - np.median(halves, axis=(0, 1)))
        return np.fmax(_scale_reduction(_normal_scores(halves)), _scale_reduction(_normal_scores(folded)))

    return _score(draws, worse_of_both)


def _score(draws: np.ndarray, statistic: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Apply `statistic` to the halves of the chains that moved, a few coordinates at a time."""
    _, n_draws, dim = draws.shape
    moving = np.flatnonzero(~is_stuck(draws))
    scores = np.full(dim, np.nan)
    if n_draws < _MIN_DRAWS or len(moving) == 0:
        return scores
    half, width = n_draws // 2, max(1, _VALUES_AT_ONCE // (len(moving) * n_draws))
    for first in range(0, dim, width):
        part = draws[moving, :, first : first + width]
        with np.errstate(divide="ignore", invalid="ignore"):
            values = statistic(np.concatenate([part[:, :half], part[:, -half:]]))
        scores[first : first + width] = np.where((part != part[:, :1]).any(axis=(0, 1)), values, np.nan)
    return scores


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    from scipy.stats import rankdata

    ranks = rankdata(draws.reshape(-1, draws.shape[2]), axis=0)
    return special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def _autocovariance(draws: np.ndarray) -> np.ndarray:
    n_draws = draws.shape[1]
    padded = fft.next_fast_len(2 * n_draws, real=True)
    spectrum = fft.rfft(draws - draws.mean(axis=1, keepdims=True), padded, axis=1)
    return fft.irfft(np.abs(spectrum) ** 2, padded, axis=1)[:, :n_draws] / n_draws


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance within a chain, and the estimate of the target's that also counts their disagreement."""
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    return within, within * (1 - 1 / draws.shape[1]) + draws.mean(axis=1).var(axis=0, ddof=1)


def _scale_reduction(draws: np.ndarray) -> np.ndarray:
    within, total = _variances(draws)
    return np.sqrt(total / within)


def _effective_size(draws: np.ndarray) -> np.ndarray:
    """Geyer's rule: add up pairs of lags while they are positive, forcing them to decrease."""
    n_chains, n_draws, dim = draws.shape
    within, total = _variances(draws)
    correlation = 1 - (within - _autocovariance(draws).mean(axis=0)) / total
    correlation[0] = 1
    n_pairs = max((n_draws - 1) // 2, 1)
    even, odd = correlation[0 : 2 * n_pairs : 2], correlation[1 : 2 * n_pairs : 2]
    pairs = even + odd
    counted = np.logical_and.accumulate(pairs > 0)
    counted[-1] = False
    # The even lag of the first pair left out still counts, once, which steadies antithetic chains.
    end = counted.sum(axis=0), np.arange(dim)
    remainder = np.where(pairs[end] >= 0, even[end], np.maximum(even[end], 0))
    time = 2 * np.sum(np.minimum.accumulate(pairs), axis=0, where=counted) - 1 + remainder
    size = n_chains * n_draws
    return np.where(total > 0, size / np.maximum(time, 1 / np.log10(size)), np.nan)
