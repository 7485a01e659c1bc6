"""Headers that contradict those of the other images. A turn, a shift or a crop alone is no contradiction."""

from collections.abc import Sequence

import numpy as np

from amala._feedback import some_of, warn
from amala.imaging.alignment.lattice import centre_of
from amala.imaging.image import Grid, Kind

# Subjects and protocols differ by less. The nearest units, cm and mm, differ by 10.
_SIDE_RATIO, _VOXEL_RATIO = 3.0, 2.0
_MOST = 2 / 3  # of the images must agree on a hand and a place before the others are doubted
_MOST_NAMED = 10


def warn_of_odd_headers(names: Sequence[str], headers: Sequence[tuple[Grid, Kind]]) -> None:
    grids = [grid for grid, _ in headers]
    if len(grids) > 1:
        _compare_sizes(np.array(names), grids)
    scans = [row for row, (grid, kind) in enumerate(headers) if kind == "scan" and grid.ndim == 3]
    if len(scans) > 2:
        _compare_hands(np.array(names)[scans], [grids[row] for row in scans])


def _compare_sizes(names: np.ndarray, grids: list[Grid]) -> None:
    """A side is odd if the voxels are to blame for it. Sides are matched by length, since the axes may be turned."""
    voxels = np.array([grid.spacing for grid in grids])
    sides = voxels * [grid.shape for grid in grids]
    order = np.argsort(sides, axis=1)
    logs = np.log([np.take_along_axis(lengths, order, axis=1) for lengths in (sides, voxels)])
    typical = np.quantile(logs, 0.5, axis=1, method="higher")
    # One wrong side can change places with the others and so spread over all, but it still shows in the volume.
    gaps = logs - typical[:, None]
    by_side, by_voxel = np.dstack([gaps, gaps.sum(axis=2) / 2])
    is_odd = ((np.abs(by_side) > np.log(_SIDE_RATIO)) & (np.sign(by_side) * by_voxel > np.log(_VOXEL_RATIO))).any(1)
    if is_odd.any():
        others = "the others" if 2 * is_odd.sum() < len(names) else _listed(names[~is_odd])
        own, usual = (" x ".join(f"{x:.4g}" for x in np.exp(row)) for row in (logs[0, is_odd][0], typical[0]))
        warn(
            f"{_listed(names[is_odd])}: by the header, the field of view measures {own} mm, against {usual} mm for "
            f"{others}. Correct the voxel size or its unit in the header that is wrong, or leave that image out."
        )


def _compare_hands(names: np.ndarray, grids: list[Grid]) -> None:
    """An axis that is stored backwards leaves the image in its place. A wrong sign mirrors it to another."""
    hands = np.sign([np.linalg.det(grid.grid_to_world) for grid in grids])
    is_usual = hands == np.sign(hands.sum())
    if is_usual.all() or not is_usual.any():
        return
    centres = np.array([centre_of(grid) for grid in grids])
    side = np.median([(grid.shape * grid.spacing).min() for grid in grids])
    distances = np.linalg.norm(centres - np.median(centres[is_usual], axis=0), axis=1) / side
    is_odd = ~is_usual & (distances > max(0.5, 2 * np.quantile(distances[is_usual], 0.9)))
    if is_odd.any() and np.mean(is_usual & (distances < 0.5)) >= _MOST:
        warn(
            f"{_listed(names[is_odd])}: the header is of the other handedness than the rest, and puts the image "
            "elsewhere, as a wrong sign would. See in a viewer whether it is mirrored, and if so correct the header."
        )


def _listed(names: np.ndarray) -> str:
    return some_of(names, _MOST_NAMED)
