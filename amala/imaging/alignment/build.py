"""Builds the common frame from a pilot of images."""

import math
from dataclasses import replace
from functools import partial
from itertools import compress, repeat

import numpy as np
from numpy.typing import ArrayLike

from amala._checks import check_choice
from amala._core.threads import map_threads, single_threaded_blas
from amala._errors import InputError
from amala._feedback import warn
from amala.imaging import intensity
from amala.imaging.alignment import lattice
from amala.imaging.alignment.affine import Aligner, centred_pose
from amala.imaging.alignment.consensus import agreeing
from amala.imaging.alignment.extent import Extent, Matrix, translation
from amala.imaging.alignment.frame import FREEDOM, Alignment, Frame, Placement, Scaling, check_dimension, previewed
from amala.imaging.alignment.groupwise import (
    GroupwiseAligner,
    Layout,
    Spread,
    drift,
    is_typical,
    mean_image,
    members_of,
)
from amala.imaging.alignment.pyramid import Part, Pyramid
from amala.imaging.alignment.search import Freedom, find_pose
from amala.imaging.alignment.starts import lie_alike, nearest_rotation, size_of
from amala.imaging.artefacts import without_artefacts
from amala.imaging.defaults import ICON_PIXELS, PREPARATION, SMALL_MOTION, STRAY, UNEQUAL_LEVELS
from amala.imaging.image import Grid, Image
from amala.imaging.intensity import GreyScale

ALIGNMENTS = ("auto", "none", "translation", "rigid", "affine")
THREADED_VOXELS = 50_000  # smaller images keep the interpreter's lock most of the time
PREVIEW_VOXELS = 4096  # in the mean that unaligned images are compared with


@single_threaded_blas()
def build_frame(
    images: list[Image],
    *,
    align: str = "auto",
    normalize: bool | str = "auto",
    reference: Image | None = None,
    spacing: ArrayLike | None = None,
    freedom: Freedom = FREEDOM,
    reference_align: str = "auto",
    n_threads: int = 1,
) -> tuple[Frame, list[Placement]]:
    """Find the common frame of a pilot of images. Each is replaced by what `Frame.clean` gives, and is located."""
    first = images[0]
    check_choice("align", align, ALIGNMENTS)
    check_choice("normalize", normalize, ("auto", True, False))
    steps = None if spacing is None else checked_spacing(spacing, first.grid.ndim)
    for image in images if reference is None else [*images, reference]:
        check_dimension(image, first.grid.ndim)
    share_grid = all(first.grid.matches(image.grid) for image in images)
    stackable = ("array", "picture") if first.data.size <= ICON_PIXELS else ("array",)
    is_stack = share_grid and all(image.kind in stackable for image in images)
    given = reference.grid if reference is not None else first.grid if share_grid else None
    preparation = PREPARATION._replace(hides_overlays=not is_stack)  # a stack's images are as their maker wants them
    is_large = math.prod(first.grid.shape) >= THREADED_VOXELS
    spread = partial(map_threads, n_threads=n_threads if is_large else 1)
    images[:] = spread(partial(without_artefacts, preparation=preparation), images)
    for image in images:
        intensity.grey_range(image)  # names one that shows nothing
    grey_scales = [intensity.measure_grey_scale(image, PREPARATION) for image in images]
    if align == "none" or (align == "auto" and is_stack and reference is None):
        frame, alignments = _unaligned(images, grey_scales, given, steps)
    else:
        aligner, found = _align(images, grey_scales, "affine" if align == "auto" else align, freedom, spread)
        pose = None
        if reference is not None:
            pose = _pose_of(without_artefacts(reference, preparation), aligner, freedom, reference_align)
        frame, alignments = _aligned(aligner, found, given, steps, align, pose)

    frame = replace(frame, kind=first.kind, preparation=preparation, freedom=freedom)
    frame = with_grey_scale(frame, images, grey_scales, [own.grey_scale for own in alignments], normalize)
    if frame.aligner is None:
        return frame, [frame.locate(image) for image in images]
    return frame, [frame.settle(image.grid, alignment) for image, alignment in zip(images, alignments, strict=True)]


def with_grey_scale(
    frame: Frame, images: list[Image], own: list[GreyScale], matched: list[GreyScale], normalize: bool | str
) -> Frame:
    """From the images' levels, as each has them alone and as they compare with the mean."""
    scaling: Scaling = "own" if normalize else "shared"
    if normalize == "auto" and not any(map(intensity.is_standardized, images)):
        if not frame.preparation.hides_overlays:  # a stack
            scaling = "own" if intensity.ranges_differ(list(map(intensity.grey_range, images))) else "shared"
        elif intensity.grey_scales_agree(own) or intensity.grey_scales_agree(matched):
            scaling = "shared unless stray"
    offset, scale, _ = intensity.median_grey_scale([levels for levels in matched if levels.scale > 0] or own)
    if normalize == "auto" and scaling == "shared" and frame.freedom.contrast:
        _warn_of_scales(min(map(intensity.typical_departure, (own, matched))))
    return replace(frame, intensity_offset=offset, intensity_scale=scale, scaling=scaling)


def _warn_of_scales(departure: float) -> None:
    if departure > UNEQUAL_LEVELS:
        warn(
            f"Arrays are taken on one grey scale, but these typically differ in their levels by {departure:.0%}, which "
            'deformations would try to explain. For scans or photographs give normalize=True and align="affine", '
            "as files get. If the difference belongs to the population, give normalize=False."
        )


def checked_spacing(spacing: ArrayLike, ndim: int) -> Matrix:
    try:
        steps = np.broadcast_to(np.asarray(spacing, dtype=np.float64), ndim)
    except (TypeError, ValueError):
        steps = np.zeros(ndim)
    if not (np.isfinite(steps) & (steps > 0)).all():
        raise InputError(f"spacing is one positive number, or {ndim} of them, not {spacing!r}")
    return steps


def _unaligned(
    images: list[Image], grey_scales: list[GreyScale], grid: Grid | None, steps: Matrix | None
) -> tuple[Frame, list[Alignment]]:
    if grid is None:
        identities = [np.eye(image.grid.ndim + 1) for image in images]
        grid = lattice.covering_grid(
            list(map(Extent.of, images, grey_scales, repeat(PREPARATION))), identities, [image.grid for image in images]
        )
    factor = max(np.prod(grid.shape, dtype=float) / PREVIEW_VOXELS, 1) ** (1 / grid.ndim)
    coarse = lattice.with_spacing(grid, grid.spacing * np.minimum(factor, grid.shape))
    stack = np.array([previewed(*pair, coarse, PREPARATION) for pair in zip(images, grey_scales, strict=True)])
    preview = mean_image(stack)
    alignments = [
        Alignment.in_place(*pair, preview, PREPARATION.plateau) for pair in zip(stack, grey_scales, strict=True)
    ]
    return Frame(lattice.with_spacing(grid, steps), None, coarse.grid_to_world, preview, 0.0), alignments


def _align(
    images: list[Image], grey_scales: list[GreyScale], align: str, freedom: Freedom, spread: Spread
) -> tuple[Aligner, list[tuple[Extent, Alignment]]]:
    rows = range(len(images))
    extents = spread(lambda row: Extent.of(images[row], grey_scales[row], PREPARATION), rows)
    layout = Layout.of(extents, align)
    pyramids = spread(lambda k: Pyramid(images[k], grey_scales[k], extents[k], layout.resolutions, PREPARATION), rows)
    aligner = agreeing(GroupwiseAligner(layout, members_of(pyramids)), freedom, spread).aligner
    alignments = spread(lambda row: Alignment.by_search(pyramids[row].at(aligner.resolutions), aligner, freedom), rows)
    return aligner, list(zip(extents, alignments, strict=True))


def _aligned(
    aligner: Aligner,
    found: list[tuple[Extent, Alignment]],
    grid: Grid | None,
    steps: Matrix | None,
    align: str,
    reference_pose: Matrix | None,
) -> tuple[Frame, list[Alignment]]:
    are_typical = is_typical(np.array([alignment.match.similarity for _, alignment in found]))
    extents, typical = (list(compress(column, are_typical)) for column in zip(*found, strict=True))
    poses, grids = np.array([own.match.pose for own in typical]), [own.grid for own in extents]
    turns = np.linalg.solve(aligner.basis, poses[:, :-1, :-1])
    magnifications = np.array([own.match.magnification for own in typical])[:, None, None]
    upright = lie_alike(nearest_rotation(turns) * magnifications)
    upright |= not upright.any()
    unit_to_template = reference_pose
    if unit_to_template is None:  # the mean shape of all, lying and placed as the upright ones are
        poses[~upright, :-1, :-1] = (aligner.basis @ nearest_rotation(turns).mT @ turns / magnifications)[~upright]
        unit_to_template = centred_pose(aligner.basis, poses[upright, :-1, -1].mean(axis=0)) @ drift(
            aligner.basis, poses
        )
    transforms = [unit_to_template @ own.transform for own in typical]
    grid = lattice.with_spacing(
        grid or lattice.covering_grid(extents, transforms, list(compress(grids, upright))), steps
    )
    rounded_motion = _rounded_motion(align, grid, grids, transforms)
    if rounded_motion > 0 and reference_pose is None:
        unit_to_template = _onto_voxels(grid, grids, transforms) @ unit_to_template
    alignments = [alignment.moved(unit_to_template) for _, alignment in found]
    return Frame(grid, aligner, unit_to_template, np.empty(0, dtype=np.float32), rounded_motion), alignments


def _pose_of(reference: Image, aligner: Aligner, freedom: Freedom, align: str) -> Matrix:
    """A reference that shows nothing is only a grid, and the population goes to its centre."""
    if not np.fmin.reduce(reference.data, axis=None) < np.fmax.reduce(reference.data, axis=None):
        return centred_pose(aligner.basis, lattice.centre_of(reference.grid))
    match = find_pose(aligner, Pyramid.of(reference, aligner.resolutions, PREPARATION), freedom)
    if match.wants_mirror:
        warn(f"{reference.name}: this reference is a mirror image; allow that with mirror=True (--mirror yes)")
    elif match.similarity < STRAY * aligner.typical_similarity:
        warn(f"{reference.name}: this reference hardly looks like the population; check that the template lies on it")
    # The outline of a brain says too little of a head's size.
    if align == "affine" or (align == "auto" and match.part == Part.WHOLE):
        return match.pose
    return centred_pose(size_of(aligner.basis) * nearest_rotation(match.pose[:-1, :-1]), match.pose[:-1, -1])


def _rounded_motion(align: str, grid: Grid, grids: list[Grid], transforms: list[Matrix]) -> float:
    if align != "auto":
        return np.inf if align == "translation" else 0.0
    if np.median([lattice.linear_motion(transform, grid) for transform in transforms]) >= SMALL_MOTION:
        return 0.0
    parallel = all(lattice.is_parallel(grid.world_to_grid @ own.grid_to_world, own.shape) for own in grids)
    return 4 * SMALL_MOTION if parallel else 0.0  # a rare tilted image stays affine


def _onto_voxels(grid: Grid, grids: list[Grid], transforms: list[Matrix]) -> Matrix:
    """The shift that makes the images' shifts whole. Near half a voxel they would be rounded both ways."""
    pairs = zip(transforms, grids, strict=True)
    shifts = np.array([lattice.shift_only(transform, grid) @ own.grid_to_world for transform, own in pairs])
    phase = lattice.common_phase((grid.world_to_grid @ shifts)[:, :-1, -1])
    return translation(-grid.grid_to_world[:-1, :-1] @ phase)
