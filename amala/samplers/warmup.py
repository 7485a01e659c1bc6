"""Warm-up: tuning the step size and learning a metric from the chains themselves."""

import numpy as np

from amala._errors import InputError
from amala.samplers.base import Observer, Sampler
from amala.samplers.chains import Chains
from amala.samplers.dense_diagonal import MAX_DENSE, DenseDiagonal
from amala.samplers.metric import Metric
from amala.samplers.target import Target

_STEPS_PER_ROUND = 20
_APPROACH_SHARE = 0.2
_SETTLING_SHARE = 0.2
_WINDOW_GROWTH = 1.25
_MIN_MOVES = 5
_FARTHEST = 1e50
_HIGHEST = 1e16  # beyond it, a difference of two log densities is all rounding


def warm_up(sampler: Sampler, target: Target, chains: Chains, n_steps: int, observe: Observer) -> Metric | None:
    """Advance the chains by `n_steps` while adapting, and return the metric to sample with.

    1. Approach. Far from equilibrium the chains see different scales, so each keeps fitting its own.
    2. Growing windows. Each gives one metric for all the chains, and forgets the windows before it.
    3. Settling. The metric is fixed and the tuning of the step size fades.
    """
    metric = None

    def explore(n_explored: int) -> list[np.ndarray]:
        path = _Path(target, len(chains.position), observe)
        watched, watch = (path, path.observe) if sampler.uses_metric else (target, observe)
        for n_round in _rounds(n_explored):
            info = sampler.advance(watched, chains, n_steps=n_round, metric=metric, tuning=1.0, observe=watch)
            _require_bounded(chains.position, info.log_density)
        return [_centered(np.array(moves)) if moves else np.empty(0) for moves in path.moves]

    n_approach, n_settling = round(_APPROACH_SHARE * n_steps), round(_SETTLING_SHARE * n_steps)
    scales = np.ones_like(chains.position)
    for length in _rounds(n_approach):
        for chain, moves in enumerate(explore(length)):
            if (own := _estimate_metric([moves], may_be_dense=False)) is not None:
                scales[chain], chains.step_size[chain] = own.root.diagonal[0], np.nan
                metric = Metric(DenseDiagonal.from_diagonal(scales))
    for length in _window_lengths(n_steps - n_approach - n_settling):
        if (shared := _estimate_metric(explore(length), may_be_dense=True)) is not None:
            metric, chains.step_size[:] = shared, np.nan
    rounds = _rounds(n_settling)
    for n_round, tuning in zip(rounds, np.geomspace(1.0, 0.1, len(rounds)), strict=True):
        sampler.advance(target, chains, n_steps=n_round, metric=metric, tuning=tuning, observe=observe)
    return metric


def _require_bounded(position: np.ndarray, log_density: np.ndarray) -> None:
    if (np.abs(position) > _FARTHEST).any() or (log_density > _HIGHEST).any():
        raise InputError(
            "a chain ran off to infinity: the density has no finite integral, or its logarithm has the "
            "wrong sign (return the log density, not a loss)"
        )


def _rounds(n_steps: int) -> list[int]:
    return [min(_STEPS_PER_ROUND, n_steps - done) for done in range(0, n_steps, _STEPS_PER_ROUND)]


def _window_lengths(n_steps: int) -> list[int]:
    lengths: list[int] = []
    length = 2 * _STEPS_PER_ROUND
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
        self.moves: list[list[np.ndarray]] = [[] for _ in range(n_chains)]

    def __call__(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradient = self._target(position)
        self._latest = np.stack([position, gradient], axis=1)
        return values, gradient

    def observe(self, position: np.ndarray, log_density: np.ndarray) -> None:
        if self._latest is not None:
            for chain in np.flatnonzero((self._latest[:, 0] == position).all(axis=1)):
                self.moves[chain].append(self._latest[chain])
            self._latest = None
        self._observe(position, log_density)


@np.errstate(divide="ignore", over="ignore", invalid="ignore")
def _centered(moves: np.ndarray) -> np.ndarray:
    """One chain's (point, gradient) pairs about their own mean: the gap between two modes is not a scale."""
    centered = moves - moves.mean(axis=0)
    # A constant slope g has no curvature to measure. It is that of an exponential law, of scale 1 / |g|.
    linear = (moves[:, 1] == moves[0, 1]).all(axis=0)
    points = centered[:, 0, linear]
    centered[:, 1, linear] = -points * np.minimum(moves[0, 1, linear] ** 2, 1 / points.var(axis=0))
    return centered


@np.errstate(over="ignore", invalid="ignore")
def _estimate_metric(paths: list[np.ndarray], *, may_be_dense: bool) -> Metric | None:
    """The metric whose covariance C solves C G C = X, or None if these moves do not determine one.

    X and G are the covariances of the points and of their gradients. On a Gaussian the answer is exact
    however little ground the chains have covered, since G = inv(C) X inv(C) for any set of points.
    With X = FF', C = F (F'GF)^(-1/2) F'.
    """
    paths = [moves for moves in paths if len(moves) > 1]
    n_moves = sum(len(moves) - 1 for moves in paths)
    if n_moves < _MIN_MOVES:
        return None
    positions, gradients = np.concatenate(paths).swapaxes(0, 1) / np.sqrt(n_moves)
    dim = positions.shape[1]
    dense = may_be_dense and dim <= MAX_DENSE and n_moves >= 1.5 * dim
    # Where the density is flat, as between two walls, G vanishes. So C may exceed X by a bounded factor,
    # which shrinks as the moves grow many enough to have crossed the target.
    floor = (4 + (200 * (dim if dense else 10) / n_moves) ** 2) ** -2
    spread = np.linalg.norm(positions, axis=0)
    gradients = gradients * spread
    stiffness = np.square(gradients).sum(axis=0)
    if not ((spread > 0).all() and np.isfinite(stiffness).all()):
        return None
    if not dense:
        return Metric(DenseDiagonal.from_diagonal(spread[None] * np.maximum(stiffness, floor) ** -0.25))
    positions = positions / spread
    factor = np.linalg.cholesky(positions.T @ positions + 1e-11 * np.eye(dim))
    whitened = gradients @ factor
    stiffness, axes = np.linalg.eigh(whitened.T @ whitened)
    root = spread[:, None] * (factor @ axes) * np.maximum(stiffness, floor) ** -0.25
    return Metric.from_covariance(DenseDiagonal.from_dense((root @ root.T)[None]))
