"""Warm-up: tuning the step size and learning a metric from the chains themselves."""

import numpy as np

from amala.samplers.base import Observer, Sampler
from amala.samplers.blocks import BlockMatrix
from amala.samplers.chains import Chains
from amala.samplers.metric import Metric
from amala.samplers.target import Target

_STEPS_PER_ROUND = 20
_SETTLING_SHARE = 0.2
_WINDOW_GROWTH = 1.4
_MAX_DENSE = 1000
_MIN_MOVES = 8


def warm_up(
    sampler: Sampler, target: Target, chains: Chains, n_steps: int, observe: Observer
) -> Metric | None:
    """Advance the chains by `n_steps` while adapting, and return the metric to sample with.

    Each of a series of growing windows gives a new metric and forgets the earlier ones, which saw the chains
    further from equilibrium. In the last fifth the metric is fixed and the tuning of the step size fades.
    """
    metric = None
    n_settling = round(_SETTLING_SHARE * n_steps)
    for length in _window_lengths(n_steps - n_settling):
        path = _Path(target, len(chains.position), observe)
        watched, watch = (path, path.observe) if sampler.uses_metric else (target, observe)
        for n_round in _rounds(length):
            sampler.advance(watched, chains, n_steps=n_round, metric=metric, tuning=1.0, observe=watch)
        if (learned := path.estimate_metric()) is not None:
            metric = learned
            chains.step_size[:] = np.nan
    rounds = _rounds(n_settling)
    for n_round, tuning in zip(rounds, np.geomspace(1.0, 0.1, len(rounds)), strict=True):
        sampler.advance(target, chains, n_steps=n_round, metric=metric, tuning=tuning, observe=observe)
    return metric


def _rounds(n_steps: int) -> list[int]:
    return [min(_STEPS_PER_ROUND, n_steps - done) for done in range(0, n_steps, _STEPS_PER_ROUND)]


def _window_lengths(n_steps: int) -> list[int]:
    lengths: list[int] = []
    length = _STEPS_PER_ROUND
    while n_steps >= 2 * length:
        lengths.append(length)
        n_steps -= length
        length = round(_WINDOW_GROWTH * length)
    return [*lengths, n_steps]


class _Path:
    """A target that keeps the points to which each chain moved, with their gradients."""

    def __init__(self, target: Target, n_chains: int, observe: Observer) -> None:
        self._target = target
        self._observe = observe
        self._latest: np.ndarray | None = None
        self._moves: list[list[np.ndarray]] = [[] for _ in range(n_chains)]

    def __call__(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradient = self._target(position)
        self._latest = np.stack([position, gradient], axis=1)
        return values, gradient

    def observe(self, position: np.ndarray, log_density: np.ndarray) -> None:
        if self._latest is not None:
            for chain in np.flatnonzero((self._latest[:, 0] == position).all(axis=1)):
                self._moves[chain].append(self._latest[chain])
            self._latest = None
        self._observe(position, log_density)

    def estimate_metric(self) -> Metric | None:
        # Each chain is centred on its own mean: the distance between two modes is not a scale of either.
        centered = [np.array(moves) - np.mean(moves, axis=0) for moves in self._moves if len(moves) > 1]
        n_moves = sum(len(moves) - 1 for moves in centered)
        if n_moves < _MIN_MOVES:
            return None
        pooled = np.concatenate(centered) / np.sqrt(n_moves)
        return estimate_metric(pooled[:, 0], pooled[:, 1], n_moves)


def estimate_metric(positions: np.ndarray, gradients: np.ndarray, n_moves: int) -> Metric | None:
    """The metric whose covariance C solves C G C = X, or None if these moves do not determine one.

    X = positions' positions and G = gradients' gradients are the covariances of the points and of their
    gradients. On a Gaussian the answer is exact however little ground the chains have covered, since
    G = inv(C) X inv(C) for any set of points. With X = FF', C = F (F'GF)^(-1/2) F'.
    """
    dim = positions.shape[1]
    dense = dim <= _MAX_DENSE and n_moves >= 3 * dim
    # Where the density is flat, as between two walls, G vanishes. So C may exceed X by a bounded factor,
    # which shrinks as the moves grow many enough to have crossed the target.
    floor = (4 + (200 * (dim if dense else 10) / n_moves) ** 2) ** -2
    with np.errstate(over="ignore", invalid="ignore"):
        spread = np.linalg.norm(positions, axis=0)
        gradients = gradients * spread
        stiffness = np.square(gradients).sum(axis=0)
    if not ((spread > 0).all() and np.isfinite(stiffness).all()):
        return None
    if not dense:
        return Metric(BlockMatrix.from_diagonal(spread[None] * np.maximum(stiffness, floor) ** -0.25))
    positions = positions / spread
    factor = np.linalg.cholesky(positions.T @ positions + 1e-11 * np.eye(dim))
    whitened = gradients @ factor
    stiffness, axes = np.linalg.eigh(whitened.T @ whitened)
    root = spread[:, None] * (factor @ axes) * np.maximum(stiffness, floor) ** -0.25
    return Metric.from_covariance(BlockMatrix.from_dense((root @ root.T)[None]))
