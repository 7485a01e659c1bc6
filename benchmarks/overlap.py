"""The measure of overlap, for the benchmarks and the tests."""

import numpy as np


def dice(truth: np.ndarray, estimate: np.ndarray, minimum_voxels: int = 100) -> dict[int, float]:
    """Dice's overlap for each structure of `truth` with at least `minimum_voxels`, background left out."""
    if truth.shape != estimate.shape:
        raise ValueError(f"label maps of shape {truth.shape} and {estimate.shape} cannot be compared")
    in_truth, in_estimate, in_both = map(_counts, (truth, estimate, truth[truth == estimate]))
    return {
        label: 2 * in_both.get(label, 0) / (size + in_estimate.get(label, 0))
        for label, size in in_truth.items()
        if label != 0 and size >= minimum_voxels
    }


def _counts(labels: np.ndarray) -> dict[int, int]:
    return {int(label): int(count) for label, count in zip(*np.unique(labels, return_counts=True), strict=True)}
