"""Which label map or mask belongs to which image, and how it lies on that image's grid."""

import warnings
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from amala._errors import InputError
from amala.imaging.entries import Entry
from amala.imaging.image import Grid
from amala.imaging.listing import Lister, is_path
from amala.imaging.naming import folded
from amala.imaging.readers.stored import Stored


def pair(images: list[Entry], given: Any, noun: str, ndim: int, may_share: bool) -> list[Entry | None]:
    """One partner or None an image: by name where names match, or else in order. A folder has no order."""
    lister = Lister(noun, ndim, descend=True)
    items = [given] if is_path(given) else given
    is_list = isinstance(items, list | tuple)
    if is_list and any(item is None for item in items):
        return _in_order(
            images,
            [None if item is None else lister.single(item, index) for index, item in enumerate(items)],
            noun,
        )
    partners = lister.entries(items)
    has_order = not (is_list and len(items) == 1 and is_path(items[0]) and Path(items[0]).is_dir())
    if not all(entry.has_own_name for entry in [*images, *partners]):
        candidates = []
    else:
        by_stem = defaultdict(list)
        for partner in partners:
            by_stem[folded(partner.stem)].append(partner)
        candidates = [_nearest(image, by_stem[folded(image.stem)]) for image in images]
    is_one_image = len(partners) == 1 and (has_order or bool(partners[0].slices))
    if is_one_image and (len(images) == 1 or (may_share and not any(candidates))):
        return [partners[0]] * len(images)
    is_tied = any(len(each) > 1 for each in candidates)
    if not candidates or (has_order and len(partners) == len(images) and (is_tied or not any(candidates))):
        return _in_order(images, list(partners), noun)
    return _by_name(images, partners, candidates, noun)


def onto_grid(
    partner: Stored, image: Stored, name: str, image_name: str
) -> Callable[[np.ndarray], np.ndarray]:
    """The flips and change of axis order that lay a partner's array on the image's. Nothing is resampled."""
    grid, target = partner.grid, image.grid
    if grid.ndim != target.ndim:
        raise InputError(f"{name}: is {grid.ndim}D, but its image {image_name} is {target.ndim}D")
    order, flips = list(range(grid.ndim)), []
    if "array" in (partner.kind, image.kind):
        matches = grid.shape == target.shape
    elif not partner.is_placed:  # voxel for voxel; a picture's array runs (y, x), and a scan's (x, y)
        order = order if partner.kind == image.kind else order[::-1]
        matches = tuple(grid.shape[axis] for axis in order) == target.shape
    else:
        steps = (grid.world_to_grid @ target.grid_to_world)[:-1, :-1]
        nearest = np.abs(steps).argmax(axis=0).tolist()
        if sorted(nearest) == order:
            order, flips = nearest, [axis for axis, own in enumerate(nearest) if steps[own, axis] < 0]
        grid = _turned(grid, order, flips)
        matches = target.matches(grid)
    if not matches:
        raise InputError(
            f"{name}: does not lie on the grid of its image {image_name} ({_difference(grid, target)}); "
            "correct its header, or resample it onto the image"
        )
    return lambda values: np.ascontiguousarray(np.flip(values.transpose(order), flips))


def _in_order(images: list[Entry], partners: list[Entry | None], noun: str) -> list[Entry | None]:
    if len(partners) != len(images):
        first = next((f"{partner.origin}: " for partner in partners if partner and partner.path), "")
        raise InputError(f"{first}{len(partners)} {noun}s cannot pair in order with {len(images)} images")
    return partners


def _by_name(
    images: list[Entry], partners: list[Entry], candidates: list[list[Entry]], noun: str
) -> list[Entry | None]:
    owners: dict[Entry, Entry] = {}
    for image, found in zip(images, candidates, strict=True):
        if len(found) > 1:
            raise InputError(
                f"{image.origin}: both {found[0].origin} and {found[1].origin} could be its {noun}"
            )
        if found and (owner := owners.setdefault(found[0], image)).path != image.path:
            raise InputError(f"{found[0].origin}: could be the {noun} of {owner.origin} or of {image.origin}")
    spare = [partner for partner in partners if partner not in owners]
    alone = [image for image, found in zip(images, candidates, strict=True) if not found]
    if spare and alone:
        raise InputError(
            f"{spare[0].origin}: pairs with no image, and {alone[0].origin} has no {noun}; "
            f"a {noun} must have its image's file name, with any extension"
        )
    if spare:
        warnings.warn(f"{spare[0].origin}: pairs with no image; {len(spare)} such left unused", stacklevel=2)
    if alone:
        warnings.warn(
            f"{alone[0].origin}: has no {noun}; {len(alone)} of {len(images)} lack one", stacklevel=2
        )
    return [found[0] if found else None for found in candidates]


def _nearest(image: Entry, namesakes: list[Entry]) -> list[Entry]:
    """Of several files of one name, those that share most folder names with the image: a/t1 for a/t1."""

    def folders(entry: Entry) -> set[str]:
        return set(map(folded, entry.path.parent.parts)) if entry.path else set()

    if len(namesakes) < 2:
        return namesakes
    own = folders(image)
    shared = [len(own & folders(namesake)) for namesake in namesakes]
    most = max(shared)
    return [namesake for namesake, count in zip(namesakes, shared, strict=True) if count == most]


def _turned(grid: Grid, order: list[int], flips: list[int]) -> Grid:
    shape = tuple(grid.shape[axis] for axis in order)
    matrix = grid.grid_to_world[:, [*order, grid.ndim]]
    for axis in flips:
        matrix[:, -1] += (shape[axis] - 1) * matrix[:, axis]
        matrix[:, axis] *= -1
    return Grid(shape, matrix)


def _difference(grid: Grid, target: Grid) -> str:
    if grid.shape != target.shape:
        return f"shape {grid.shape} against {target.shape}"
    corners = [[*(np.array(grid.shape) - 1) * corner, 1] for corner in np.ndindex((2,) * grid.ndim)]
    distance = np.linalg.norm(corners @ (grid.grid_to_world - target.grid_to_world).T, axis=1).max()
    return f"their headers place the voxels up to {distance:.3g} mm apart"
