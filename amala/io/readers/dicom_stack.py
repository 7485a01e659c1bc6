"""DICOM slices, whether files or the frames of one, ordered by their positions into a volume."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from amala._errors import InputError

_POSITION_TOLERANCE = 0.1  # of the gap between slices: positions are stored as rounded text


class Slab(NamedTuple):
    """The frames of a file that have one position: a single frame, unless the file does not tell them apart."""

    path: Path
    name: str  # of the file
    frames: range
    grid_to_world: np.ndarray
    rank: tuple[float, ...]  # its order among the repeats (times, echoes) at its position
    rescale: tuple[float, float] | None = None  # slope and intercept, of a frame that is described on its own

    def __str__(self) -> str:
        return f"frame {self.frames.stop}" if self.rescale else self.path.name

    def cut(self, values: np.ndarray) -> np.ndarray:
        """Its part of the file's values, (columns, rows, frames, components)."""
        own = values[:, :, self.frames.start : self.frames.stop]
        return own if self.rescale is None or self.rescale == (1, 0) else own * self.rescale[0] + self.rescale[1]


class Stack(NamedTuple):
    layers: list[list[Slab]]  # the repeats at each position
    grid_to_world: np.ndarray


def are_parallel(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two slices have the same steps between their pixels."""
    return np.allclose(one[:3, :2], other[:3, :2], rtol=0, atol=1e-3 * np.abs(one[:3, :2]).max())


def stack(slabs: Sequence[Slab], name: str) -> Stack:
    if odd := [slab for slab in slabs if not are_parallel(slab.grid_to_world, slabs[0].grid_to_world)]:
        raise InputError(
            f"{name}: {slabs[0]} and {odd[0]} differ in orientation or pixel size, so they make no volume; "
            "split the file, for example with dcm2niix"
        )
    layers = _layers(slabs, name)
    if layers[0][0].frames.start > layers[-1][0].frames.start:  # frames that run downwards keep their file's order
        layers.reverse()
    return Stack(layers, _stack_to_world([layer[0] for layer in layers], name))


def _layers(slabs: Sequence[Slab], name: str) -> list[list[Slab]]:
    """Those at each position along the normal."""
    across, down = slabs[0].grid_to_world[:3, :2].T
    normal = np.cross(across, down) / math.prod(np.linalg.norm([across, down], axis=1))
    heights = np.array([slab.grid_to_world[:3, 3] @ normal for slab in slabs])
    order = np.argsort(heights, kind="stable")
    starts = np.flatnonzero(np.diff(heights[order]) > 1e-2 * np.linalg.norm(across)) + 1
    layers = [sorted((slabs[index] for index in part), key=lambda slab: slab.rank) for part in np.split(order, starts)]
    if len({len(layer) for layer in layers}) > 1:
        fullest = max(layers, key=len)
        raise InputError(
            f"{name}: some slices are repeated and others not ({fullest[0]} and {fullest[1]} lie at one position); "
            "remove the copies, or restore the missing slices"
        )
    return layers


def _stack_to_world(slabs: list[Slab], name: str) -> np.ndarray:
    """The third axis runs from slice to slice, which shears the grid when the gantry was tilted."""
    matrix = slabs[0].grid_to_world.copy()
    if len(slabs) > 1:
        positions = np.array([slab.grid_to_world[:3, 3] for slab in slabs])
        matrix[:3, 2] = step = (positions[-1] - positions[0]) / (len(slabs) - 1)
        misses = np.linalg.norm(positions - np.linspace(positions[0], positions[-1], len(slabs)), axis=1)
        if misses.max() > _POSITION_TOLERANCE * np.linalg.norm(step):
            gaps = np.linalg.norm(np.diff(positions, axis=0), axis=1)
            raise InputError(
                f"{name}: its slices are unevenly spaced, from {gaps.min():.3g} mm to {gaps.max():.3g} mm "
                f"after {slabs[gaps.argmax()]}; restore the missing slice, or resample the series"
            )
    return matrix
