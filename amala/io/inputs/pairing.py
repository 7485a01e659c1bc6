"""Which label map or mask belongs to which image, and how it lies on that image's grid."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from amala._errors import InputError
from amala._feedback import warn
from amala.imaging.image import Grid
from amala.io.inputs.entries import Entry
from amala.io.inputs.listing import Images, Lister, is_one_folder, is_path
from amala.io.inputs.naming import distinct_names, folded
from amala.io.readers.formats import split_name
from amala.io.readers.stored import Stored

_TOLERANCE = 0.1  # voxels: far more than headers lose to rounding, and too little to change a nearest voxel


class _Fit(NamedTuple):
    order: list[int]
    flips: list[int]
    fault: str  # empty when the two lie on one lattice


def pair(images: list[Entry], given: Images, lister: Lister, has_order: bool) -> list[Entry | None]:
    """One partner or None an image: by name where names match, or else in order. A folder has no order."""
    noun = lister.noun
    items = [given] if is_path(given) else given
    if isinstance(items, list | tuple) and any(item is None for item in items):
        return _in_order(
            images,
            [None if item is None else lister.single(item, index) for index, item in enumerate(items)],
            noun,
        )
    partners = lister.entries(items)
    if is_one_folder(items):  # it may hold the images too
        own = {image.path for image in images}
        others = {partner.stem for partner in partners if partner.path not in own}
        partners = [partner for partner in partners if partner.path not in own or partner.stem not in others]
    if not all(entry.has_own_name for entry in [*images, *partners]):
        candidates = []
    else:
        by_stem = defaultdict(list)
        for partner in partners:
            by_stem[folded(partner.stem)].append(partner)
        candidates = [
            _nearest(image, by_stem[folded(name)] or by_stem[folded(image.stem)])
            for image, name in zip(images, distinct_names(images), strict=True)
        ]
    is_one_image = len(partners) == 1 and (not is_one_folder(items) or bool(partners[0].slices))
    if is_one_image and (len(images) == 1 or (noun == "mask" and not any(candidates))):
        return [partners[0]] * len(images)
    has_order = has_order and not is_one_folder(items)
    is_tied = any(len(each) > 1 for each in candidates)
    if not candidates or (has_order and len(partners) == len(images) and (is_tied or not any(candidates))):
        return _in_order(images, list(partners), noun)
    return _by_name(images, partners, candidates, noun)


def onto_grid(partner: Stored, image: Stored, name: str, image_name: str) -> Callable[[np.ndarray], np.ndarray]:
    """The flips and change of axis order that lay a partner's array on the image's. Nothing is resampled."""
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
    return lambda values: np.ascontiguousarray(np.flip(values.transpose(fits[0].order), tuple(fits[0].flips)))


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
            raise InputError(f"{image.origin}: both {found[0].origin} and {found[1].origin} could be its {noun}")
        if found and (owner := owners.setdefault(found[0], image)).path != image.path:
            raise InputError(f"{found[0].origin}: could be the {noun} of {owner.origin} or of {image.origin}")
    spare = [partner for partner in partners if partner not in owners]
    alone = [image for image, found in zip(images, candidates, strict=True) if not found]
    if spare and not alone:  # the images may be a selection, and the partners those of the whole set
        left_out = _stems_beside(images)
        spare = [partner for partner in spare if folded(partner.stem) not in left_out]
    if spare:
        lacking = f", and {alone[0].origin} has no {noun}" if alone else ""
        raise InputError(
            f"{spare[0].origin}: pairs with no image{lacking}; "
            f"a {noun} must have its image's file name, with any extension"
        )
    if alone:
        warn(f"{alone[0].origin}: has no {noun}; {len(alone)} of {len(images)} lack one")
    return [found[0] if found else None for found in candidates]


def _stems_beside(images: list[Entry]) -> set[str]:
    """The names in the folders that hold the images. A DICOM series may be named after a folder above it."""
    homes = {
        next((place.parent for place in image.path.parents if image.slices and place.name == image.stem), None)
        or image.path.parent
        for image in images
        if image.path
    }
    return {folded(split_name(path)[0]) for home in homes for path in home.glob("*")}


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


def _fit_by_index(grid: Grid, target: Grid, order: list[int]) -> _Fit:
    shape = tuple(grid.shape[axis] for axis in order)
    return _Fit(order, [], "" if shape == target.shape else f"shape {shape} against {target.shape}")


def _fit_in_world(grid: Grid, target: Grid) -> _Fit:
    steps = (grid.world_to_grid @ target.grid_to_world)[:-1, :-1]
    order = np.abs(steps).argmax(axis=0).tolist()
    if len(set(order)) < grid.ndim:
        order = list(range(grid.ndim))
    if (fit := _fit_by_index(grid, target, order)).fault:
        return fit
    flips = [axis for axis, own in enumerate(order) if steps[own, axis] < 0]
    last = np.array(target.shape) - 1
    matrix = grid.grid_to_world[:, [*order, grid.ndim]]
    for axis in flips:
        matrix[:, -1] += last[axis] * matrix[:, axis]
        matrix[:, axis] *= -1
    if target.matches(Grid(target.shape, matrix), _TOLERANCE):
        return _Fit(order, flips, "")
    corners = [[*last * corner, 1] for corner in np.ndindex((2,) * grid.ndim)]
    distance = np.linalg.norm(corners @ (matrix - target.grid_to_world).T, axis=1).max()
    return _Fit(order, flips, f"their headers place the voxels up to {distance:.3g} mm apart")
