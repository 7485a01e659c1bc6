"""Matrices from one axis to another that are zero away from their diagonal, and so take no more room than the axes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

GAUSSIAN_REACH = 4.5  # widths; beyond them lies less than 1e-5 of the weight


class Band(NamedTuple):
    """Row r has values[r] from column starts[r]."""

    values: np.ndarray
    starts: np.ndarray
    n_columns: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.starts), self.n_columns

    @classmethod
    def identity(cls, size: int) -> "Band":
        return cls(np.ones((size, 1)), np.arange(size), size)

    @classmethod
    def of_kernel(
        cls, kernel: Callable[[np.ndarray], np.ndarray], reach: float, points: np.ndarray, nodes: np.ndarray
    ) -> "Band":
        """The kernel of the distance from each point to each of the ascending nodes, as far as it reaches."""
        starts, stops = (np.searchsorted(nodes, points + side * reach) for side in (-1, 1))
        count = min(int((stops - starts).max()) + 2, len(nodes))
        starts = np.clip(starts - 1, 0, len(nodes) - count)
        return cls(kernel(np.abs(points[:, None] - nodes[starts[:, None] + np.arange(count)])), starts, len(nodes))

    def normalized(self) -> "Band":
        """With rows that sum to 1."""
        return self._replace(values=self.values / self.values.sum(axis=1, keepdims=True))


def gaussian_band(points: np.ndarray, nodes: np.ndarray, width: float) -> Band:
    """Of height 1. A point always has its nearest node."""

    def kernel(distance: np.ndarray) -> np.ndarray:
        squares = np.square(distance / width)
        return np.where(squares < squares.min(axis=1, keepdims=True) + GAUSSIAN_REACH**2, np.exp(-0.5 * squares), 0)

    return Band.of_kernel(kernel, GAUSSIAN_REACH * width, points, nodes)


def tent_weights(points: np.ndarray, nodes: np.ndarray) -> Band:
    """From evenly spaced `nodes` to evenly spaced `points`, continuing the edge values.

    It interpolates linearly if the points are the finer, and averages if they are the coarser.
    """
    width = max(np.diff(points).max(initial=1e-9), np.diff(nodes).max(initial=1e-9))
    inside = np.clip(points, nodes[0], nodes[-1])
    return Band.of_kernel(lambda distance: np.maximum(1 - distance / width, 0), width, inside, nodes).normalized()
