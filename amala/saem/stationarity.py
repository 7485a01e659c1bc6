"""Whether EM at full gain has stopped going anywhere, and has been watched for long enough.

Its estimates are then a Markov chain about the maximum. EM's rate r is the share of information that the latent
variables hide, so with c draws an iteration the chain's variance is r / (1 + r) / c squared standard errors: at most
1 / 2c. The mean of a trace of effective size e is thus within 1 / sqrt(2 c e) standard errors, whatever those are.
Where EM has stalled, r is 1 and the trace a random walk, whose effective size never grows.
"""

from collections.abc import Mapping

import numpy as np

from amala._arrays import Arrays
from amala.samplers.diagnostics import mean_sample_size

_DRAWS = 150  # c e, for a Monte Carlo error of 0.06 standard errors
_FEWEST_EFFECTIVE = 15  # a random walk seldom seems to have as many
_DRIFT = 4.0  # Monte Carlo errors
_ROUNDING = 1e-10
_POINTS_PER_TRACE = 5  # with fewer, some combination of the traces is smooth by chance


def find_unsettled(traces: Arrays, slack: Mapping[str, float], copies: int) -> list[str]:
    """The names of the traces that drift or are too short. One that stays within its `slack` has settled."""
    tables = [trace.reshape(len(trace), -1) for trace in traces.values()]
    values, names = np.hstack(tables), np.repeat(np.arange(len(tables)), [table.shape[1] for table in tables])
    if len(values) < _FEWEST_EFFECTIVE:
        return list(traces)
    allowed = np.fmax(np.array([slack.get(name, 0) for name in traces])[names], _ROUNDING * np.abs(values).max(axis=0))
    moving = np.ptp(values, axis=0) > allowed
    values, names, allowed = values[:, moving], names[moving], allowed[moving]
    failed = _fails(values, allowed, copies)
    if not failed.any() and 1 < len(names) <= len(values) / _POINTS_PER_TRACE:
        # A slow direction can hide under the noise of fast ones, as a collapsed axis does in a covariance matrix.
        slowest, shares = _slowest_combination(values)
        failed = _fails(slowest[:, None], np.zeros(1), copies) & (shares >= shares.max() / 2)
    return [name for index, name in enumerate(traces) if index in names[failed]]


def _fails(values: np.ndarray, allowed: np.ndarray, copies: int) -> np.ndarray:
    late = values[len(values) // 2 :]
    # Summing lags sees a slow part under fast noise, but is erratic. The first lag alone tells a random walk.
    correlation = 1 - np.square(np.diff(values, axis=0)).mean(axis=0) / (2 * values.var(axis=0))
    ess = np.minimum(mean_sample_size(values[None]), len(values) * (1 - correlation) / (1 + correlation.clip(0)))
    # The scatter is that of the later half, which the end of a transient does not inflate.
    error = late.std(axis=0) / np.sqrt(ess)
    steady = np.abs(values.mean(axis=0) - late.mean(axis=0)) <= np.maximum(_DRIFT * error, allowed)
    return ~(steady & (ess >= max(_FEWEST_EFFECTIVE, _DRAWS / copies)))


def _slowest_combination(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The linear combination whose steps are the smallest for its spread, and the weight of each column in it."""
    scaled = (values - values.mean(axis=0)) / values.std(axis=0)
    basis, sizes, axes = np.linalg.svd(scaled, full_matrices=False)
    kept = sizes > 1e-4 * sizes[0]  # columns may repeat, as in a symmetric matrix
    direction = np.linalg.svd(np.diff(basis[:, kept], axis=0), full_matrices=False).Vh[-1]
    return basis[:, kept] @ direction, np.abs(direction / sizes[kept] @ axes[kept])
