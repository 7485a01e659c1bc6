"""The orientation tag of EXIF and TIFF, which says how to turn a picture upright."""

from typing import NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")


class Turn(NamedTuple):
    swaps: bool  # rows and columns change places
    flips: tuple[int, ...]  # and then these axes run backwards

    @classmethod
    def of(cls, orientation: int) -> "Turn":
        flips = {2: (1,), 3: (0, 1), 4: (0,), 6: (1,), 7: (0, 1), 8: (0,)}
        return cls(orientation in (5, 6, 7, 8), flips.get(orientation, ()))

    def ordered(self, pair: tuple[T, ...]) -> tuple[T, ...]:
        """What was true of (rows, columns) as stored, for the upright picture."""
        return pair[::-1] if self.swaps else pair

    def undoing(self, shape: tuple[int, ...]) -> np.ndarray:
        """The map from the indices of a turned array of this shape to those that they had before."""
        matrix = np.eye(len(shape) + 1)
        for axis in self.flips:
            matrix[axis, [axis, -1]] = -1, shape[axis] - 1
        return matrix[[*self.ordered((0, 1)), *range(2, len(matrix))]]

    def apply(self, values: np.ndarray) -> np.ndarray:
        return np.flip(values.swapaxes(0, 1) if self.swaps else values, self.flips)
