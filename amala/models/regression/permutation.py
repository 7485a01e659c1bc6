"""Least squares at many places at once, with the family-wise error controlled by permutation.

The scheme is Freedman and Lane's: a column is tested by permuting the residuals of the model without it, and each
place is judged against the largest |t| over all places. Every place meets the same permutations, so places can be
worked on in pieces, anywhere, and the pieces joined by a maximum, which does not round.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from amala._core.threads import map_threads, single_threaded_blas
from amala.execution.population import runs

BATCH = 64  # permutations that share a random stream; changing it changes what a seed gives
PIECE_VALUES, MOST_PLACES = 1 << 22, 4096
_TIE = 1e-9  # a permutation within groups gives the observed t again, but for rounding
_NOTHING = 1e-12  # of a sum of squares: what rounding leaves of an exact fit


class Tests(NamedTuple):
    """A row for each tested column."""

    effect: np.ndarray  # (columns, places)
    t: np.ndarray
    maxima: np.ndarray  # (columns, permutations): the largest |t| over the places

    def corrected_p(self) -> np.ndarray:
        """Two-sided. The data as they are count as one of the permutations, so it is never 0."""
        count = self.maxima.shape[1]
        pairs = zip(np.sort(self.maxima), np.abs(self.t) * (1 - _TIE), strict=True)
        return np.array([(1 + count - np.searchsorted(null, own)) / (1 + count) for null, own in pairs])

    def critical_t(self, level: float) -> np.ndarray:
        """The |t| above which the corrected p is at most `level`."""
        n_allowed = int(level * (1 + self.maxima.shape[1]) + _TIE)
        return np.sort(self.maxima)[:, -n_allowed] if n_allowed else np.full(len(self.t), np.inf)


@dataclass(frozen=True)
class PermutationTest:
    design: np.ndarray  # (subjects, columns) of full rank; the first column is the intercept
    tested: Sequence[int]
    n_permutations: int
    seed: int

    @property
    def degrees_of_freedom(self) -> int:
        return self.design.shape[0] - self.design.shape[1]

    def pieces(self, n_places: int) -> list[slice]:
        """They follow from the data alone, and bound the memory of each call."""
        return runs(n_places, min(PIECE_VALUES // len(self.design), MOST_PLACES))

    def orders(self, batch: int) -> np.ndarray:
        count, n_subjects = min(BATCH, self.n_permutations - batch * BATCH), len(self.design)
        return np.random.default_rng([self.seed, batch]).permuted(np.tile(np.arange(n_subjects), (count, 1)), axis=1)

    def __call__(self, values: np.ndarray, n_threads: int = 1) -> Tests:
        """For one piece, (subjects, places)."""
        centred = np.array(values, dtype=float, order="C")
        centred -= centred[0]  # which leaves exact zeros where all subjects agree
        centred -= centred.mean(axis=0)
        with single_threaded_blas():
            return Tests(*map(np.array, zip(*(self._test(at, centred, n_threads) for at in self.tested), strict=True)))

    def _test(self, column: int, centred: np.ndarray, n_threads: int) -> tuple[np.ndarray, ...]:
        # No permutation changes a mean, so centring takes the intercept out for good.
        ordered = self.design[:, [*(at for at in range(1, self.design.shape[1]) if at != column), column]]
        basis, triangle = np.linalg.qr(ordered - ordered.mean(axis=0))
        basis[:, -1] *= np.sign(triangle[-1, -1])
        residuals = centred - basis[:, :-1] @ (basis[:, :-1].T @ centred)
        effect = basis[:, -1] @ residuals / abs(triangle[-1, -1])
        squares, total = (np.einsum("ij,ij->j", x, x) for x in (residuals, centred))
        residuals /= np.sqrt(np.where(squares > _NOTHING * total, squares, np.inf))
        batches = range(-(-self.n_permutations // BATCH))
        largest = np.concatenate(map_threads(partial(self._largest, basis, residuals), batches, n_threads))
        return effect, self._t(basis[:, -1] @ residuals), self._t(np.sqrt(largest))

    def _largest(self, basis: np.ndarray, residuals: np.ndarray, batch: int) -> np.ndarray:
        """Of the squared partial correlations, which grow with |t|. Permuting the design is the cheaper way round."""
        orders, left = self.orders(batch), np.ones(1)
        for nuisance in basis.T[:-1]:
            explained = nuisance[orders] @ residuals
            left = np.subtract(left, np.square(explained, out=explained), out=explained)
        share = basis[:, -1][orders] @ residuals
        share *= share
        share /= np.maximum(left, _NOTHING, out=left)
        return np.asarray(share.max(axis=1))

    def _t(self, correlation: np.ndarray) -> np.ndarray:
        return np.asarray(correlation * np.sqrt(self.degrees_of_freedom / np.maximum(1 - correlation**2, _NOTHING)))


def joined(pieces: Iterable[Tests]) -> Tests:
    effects, ts, maxima = [], [], np.zeros(1)
    for piece in pieces:
        effects.append(piece.effect)
        ts.append(piece.t)
        maxima = np.maximum(maxima, piece.maxima)
    return Tests(np.hstack(effects), np.hstack(ts), maxima)
