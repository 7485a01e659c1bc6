"""Ascent to the mode of each chain's density."""

import numpy as np

from amala._core import lbfgs
from amala.samplers.metric import Metric
from amala.samplers.target import Target


def ascend(
    target: Target, position: np.ndarray, *, metric: Metric | None, n_steps: int, n_threads: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Preconditioned L-BFGS on every row at once: a new position, never lower, and its log density.

    The target is called once at the start and once a step. There is no line search, which would make
    every row wait for the slowest: a row whose trial failed shortens it for the next call.
    """
    position = np.array(position, dtype=np.float64, order="C")
    metric = metric or Metric.identity(position.shape[1])
    values, gradient = target(position)
    log_density = np.array(values, dtype=np.float64)
    search = lbfgs.Search(position, log_density, metric.whiten(gradient, n_threads), n_steps)
    trial, trial_gradient = np.empty_like(position), np.empty_like(position)
    for _ in range(n_steps):
        values, gradient = target(metric.color(search.step, n_threads, origin=position, out=trial))
        metric.whiten(gradient, n_threads, out=trial_gradient)
        search.update(trial, np.ascontiguousarray(values, dtype=np.float64), trial_gradient, n_threads)
    return position, log_density
