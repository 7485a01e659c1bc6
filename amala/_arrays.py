"""Named arrays, the form in which everything is summed, sent and stored."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

Arrays = dict[str, np.ndarray]
_RUN = 512


class Storable(Protocol):
    def to_arrays(self) -> Arrays: ...


def nest(parts: Mapping[str, Arrays]) -> Arrays:
    return {f"{part}.{name}": array for part, arrays in parts.items() for name, array in arrays.items()}


def part_of(arrays: Arrays, part: str) -> Arrays:
    """Undoes `nest`."""
    return {name.removeprefix(f"{part}."): array for name, array in arrays.items() if name.startswith(f"{part}.")}


def add_arrays(total: Arrays, more: Arrays) -> Arrays:
    return {name: value + more[name] for name, value in total.items()}


def join_arrays(first: Arrays, second: Arrays) -> Arrays:
    return {name: np.concatenate([value, second[name]]) for name, value in first.items()}


def evenly_spaced(values: np.ndarray, most: int) -> np.ndarray:
    """At most so many of them, from the first to the last."""
    return values[np.linspace(0, len(values) - 1, min(len(values), most)).round().astype(int)]


def bounding_box(mask: np.ndarray) -> tuple[slice, ...]:
    """Of a mask that is not empty."""
    axes = set(range(mask.ndim))
    occupied = (np.flatnonzero(mask.any(axis=tuple(axes - {axis}))) for axis in range(mask.ndim))
    return tuple(slice(index[0], index[-1] + 1) for index in occupied)


def row_sums(array: np.ndarray) -> np.ndarray:
    """Over all axes but the first."""
    return np.asarray(array.sum(axis=tuple(range(1, array.ndim))))


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """Over all axes. Short runs are summed in the arrays' own precision, and those sums in float64."""
    first, second, whole = first.ravel(), second.ravel(), first.size // _RUN * _RUN
    runs = np.vecdot(first[:whole].reshape(-1, _RUN), second[:whole].reshape(-1, _RUN))
    return float(runs.sum(dtype=float) + first[whole:].astype(float) @ second[whole:])


def inner_products(rows: np.ndarray) -> np.ndarray:
    """rows @ rows.T in float32, which NumPy would leave to ssyrk. OpenBLAS 0.3.31's is wrong on ARM with SME."""
    return np.asarray(rows @ rows.copy().T)
