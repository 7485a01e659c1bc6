"""How a label map or mask lies on its image's grid. Nothing is resampled."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from amala._errors import InputError
from amala.imaging.image import Grid
from amala.io.readers.stored import Stored

_TOLERANCE = 0.1  # voxels: far more than headers lose to rounding, and too little to change a nearest voxel


class _Fit(NamedTuple):
    order: list[int]
    flips: list[int]
    fault: str  # empty when the two lie on one lattice
    margins: tuple[tuple[int, int], ...] = ()  # the voxels that were cropped from either end of each axis


def onto_grid(partner: Stored, image: Stored, name: str, image_name: str) -> Callable[[np.ndarray], np.ndarray]:
    """The flips, change of axis order and margin of zeros that lay a partner's array on the image's."""
    if partner.grid.ndim != image.grid.ndim:
        raise InputError(f"{name}: is {partner.grid.ndim}D, but its image {image_name} is {image.grid.ndim}D")
    order = list(range(image.grid.ndim))
    if "array" in (partner.kind, image.kind):
        fits = [_fit_by_index(partner.grid, image.grid, order)]
    elif not partner.is_placed:  # a picture's array runs (y, x), and a scan's (x, y)
        fits = [_fit_by_index(partner.grid, image.grid, order if partner.kind == image.kind else order[::-1])]
    else:  # each position that the partner's header gives must be one that the image's gives
        targets = list(filter(None, (image.grid, image.rival_grid)))
        fits = [
            min((_fit_in_world(grid, target) for target in targets), key=lambda fit: bool(fit.fault))
            for grid in filter(None, (partner.grid, partner.rival_grid))
        ]
    for fit in fits:
        if fit.fault:
            raise InputError(
                f"{name}: does not lie on the grid of its image {image_name} ({fit.fault}); "
                "correct its header, or resample it onto the image"
            )
    order, flips, _, margins = fits[0]
    return lambda values: np.ascontiguousarray(np.pad(np.flip(values.transpose(order), tuple(flips)), margins or 0))


def _fit_by_index(grid: Grid, target: Grid, order: list[int]) -> _Fit:
    shape = tuple(grid.shape[axis] for axis in order)
    return _Fit(order, [], "" if shape == target.shape else f"shape {shape} against {target.shape}")


def _fit_in_world(grid: Grid, target: Grid) -> _Fit:
    steps = (grid.world_to_grid @ target.grid_to_world)[:-1, :-1]
    order = np.abs(steps).argmax(axis=0).tolist()
    if len(set(order)) < grid.ndim:
        order = list(range(grid.ndim))
    flips = [axis for axis, own in enumerate(order) if steps[own, axis] < 0]
    shape = np.array(grid.shape)[order]
    matrix = grid.grid_to_world[:, [*order, grid.ndim]]
    for axis in flips:
        matrix[:, -1] += (shape[axis] - 1) * matrix[:, axis]
        matrix[:, axis] *= -1
    fit, spare = _fit_by_index(grid, target, order), target.shape - shape
    start = np.rint(target.world_to_grid @ matrix[:, -1])[:-1].astype(int) * bool(fit.fault)
    # A smaller file that begins at the image's own corner has more likely lost its place, or is another image's.
    is_moved = start.any() and np.abs(target.world_to_grid @ grid.grid_to_world[:, -1])[:-1].max() > 0.5
    if fit.fault and not (is_moved and (start >= 0).all() and (start <= spare).all()):
        return fit
    window = target.grid_to_world.copy()
    window[:, -1] = target.grid_to_world @ [*start, 1]
    size = tuple(shape.tolist())
    if Grid(size, window).matches(Grid(size, matrix), _TOLERANCE):
        return _Fit(order, flips, "", tuple(zip(start.tolist(), (spare - start).tolist(), strict=True)))
    corners = [[*(shape - 1) * corner, 1] for corner in np.ndindex((2,) * grid.ndim)]
    distance = np.linalg.norm(corners @ (matrix - window).T, axis=1).max()
    return _Fit(order, flips, fit.fault or f"their headers place the voxels up to {distance:.3g} mm apart")
