"""The common frame of a population: the template's grid, and each image's place and grey scale in it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from amala._core.resample import resample
from amala._errors import InputError
from amala.imaging import intensity, lattice
from amala.imaging.alignment import Aligner, Subject, centred_pose, correlation
from amala.imaging.extent import Extent, Matrix, common_box, move, translation
from amala.imaging.image import Grid, Image, Kind
from amala.imaging.intensity import Levels
from amala.imaging.population import Population, is_typical, mean_image
from amala.imaging.smoothing import shrink

ALIGNMENTS = ("auto", "none", "translation", "rigid", "affine")
# "auto" moves images by whole voxels, sparing them interpolation, if the linear parts that it finds would
# move a typical image's voxels by less than this many voxels (root mean square).
SMALL_MOTION = 0.5
STRAY_LEVELS = 0.4  # a file whose levels are this far from a shared scale, as a share of it, is not on it
PREVIEW_VOXELS = 4096  # in the mean that unaligned images are compared with

Scaling = Literal["own", "shared", "shared unless stray"]


@dataclass(frozen=True, eq=False)
class Placement:
    """Where an image lies in a frame. Its grey level = offset + scale * working level."""

    subject_to_template: Matrix  # world to world, homogeneous
    offset: float
    scale: float
    similarity: float  # correlation with the population's mean; comparable between images of one frame


class _Match(NamedTuple):
    """An image compared with the mean, before the template's grid is known."""

    transform: Matrix
    levels: Levels
    similarity: float


@dataclass(frozen=True, eq=False)
class Frame:
    """Made by `build_frame`. Holds only coarse means, so it is small."""

    grid: Grid
    kind: Kind
    intensity_offset: float
    intensity_scale: float
    scaling: Scaling
    aligner: Aligner | None  # None when world coordinates are taken as they are
    unit_to_template: Matrix  # from the aligner's coordinates, or the preview's indices, to the world
    preview: NDArray[np.float32]  # a coarse mean in working levels, when there is no aligner
    rounded_motion: float  # linear parts that move voxels by less than this give way to a whole-voxel shift

    @property
    def normalized(self) -> bool:
        """Whether each image has a grey scale of its own."""
        return self.scaling == "own"

    @cached_property
    def _world_to_grid(self) -> Matrix:
        return self.grid.world_to_grid

    def locate(self, image: Image, n_threads: int = 1) -> Placement:
        """Find the place and grey scale of any image. The work is on coarse copies, and takes one thread."""
        _check_dimension(image, self.grid.ndim)
        if self.aligner is None and self.scaling == "shared":
            levels = Levels(self.intensity_offset, self.intensity_scale)
            similarity = correlation(levels.normalize(self._previewed(image)), self.preview)
            return Placement(np.eye(image.grid.ndim + 1), levels.offset, levels.scale, similarity)
        levels = intensity.measure_levels(image)
        working = _in_working_levels(image, levels)
        if self.aligner is None:
            return self._settle(image.grid, _match_preview(self._previewed(working), levels, self.preview))
        match = _match(self.aligner, Subject(working, Extent.of(working), self.aligner.resolutions), levels)
        return self._settle(image.grid, match._replace(transform=self.unit_to_template @ match.transform))

    def place(self, image: Image, placement: Placement, n_threads: int = 1) -> NDArray[np.float32]:
        """The image on the template's grid, in working grey levels, NaN where it is unobserved."""
        data = Levels(placement.offset, placement.scale).normalize(image.data)
        to_template = placement.subject_to_template @ image.grid.grid_to_world
        if _is_same(image.grid.shape, to_template, self.grid.shape, self.grid.grid_to_world):
            return np.ascontiguousarray(data)
        to_image = np.linalg.solve(to_template, self.grid.grid_to_world)
        if lattice.is_whole(to_image, self.grid.shape):
            return resample(data, np.rint(to_image), self.grid.shape, order=0, n_threads=n_threads)
        factor = np.linalg.norm(to_image[:-1, :-1], axis=1)  # image voxels to a template voxel
        if factor.max() > 1.3:
            smooth = shrink(replace(image, data=data), factor * image.grid.spacing, oversampling=2)
            data, to_image = smooth.data, smooth.grid.world_to_grid @ image.grid.grid_to_world @ to_image
        return resample(data, to_image, self.grid.shape, order=3, n_threads=n_threads)

    def _previewed(self, image: Image) -> NDArray[np.float32]:
        return _sampled(image, Grid(self.preview.shape, self.unit_to_template))

    def _settle(self, grid: Grid, match: _Match) -> Placement:
        """Spare an image interpolation and rescaling where the frame allows it."""
        transform, levels = match.transform, match.levels
        shared = Levels(self.intensity_offset, self.intensity_scale)
        is_stray = levels.distance(shared) > STRAY_LEVELS * shared.scale + 4 * levels.error
        if self.scaling == "shared" or (self.scaling != "own" and not is_stray):
            levels = shared
        if self.rounded_motion > 0 and _linear_motion(transform, self.grid) < self.rounded_motion:
            indices = self._world_to_grid @ _shift_only(transform, self.grid) @ grid.grid_to_world
            if lattice.is_parallel(indices, grid.shape):
                transform = self.grid.grid_to_world @ np.rint(indices) @ grid.world_to_grid
        return Placement(transform, levels.offset, levels.scale, match.similarity)

    def to_arrays(self) -> dict[str, np.ndarray]:
        aligner = {} if self.aligner is None else self.aligner.to_arrays()
        return {
            "shape": np.array(self.grid.shape),
            "grid_to_world": self.grid.grid_to_world,
            "kind": np.array(self.kind),
            "intensity": np.array([self.intensity_offset, self.intensity_scale]),
            "scaling": np.array(self.scaling),
            "unit_to_template": self.unit_to_template,
            "preview": self.preview,
            "rounded_motion": np.array(self.rounded_motion),
            **aligner,
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Frame":
        offset, scale = arrays["intensity"].tolist()
        return cls(
            Grid(tuple(arrays["shape"].tolist()), arrays["grid_to_world"]),
            cast(Kind, str(arrays["kind"])),
            offset,
            scale,
            cast(Scaling, str(arrays["scaling"])),
            Aligner.from_arrays(dict(arrays)) if "basis" in arrays else None,
            arrays["unit_to_template"],
            arrays["preview"],
            float(arrays["rounded_motion"]),
        )


def _check_dimension(image: Image, ndim: int) -> None:
    if image.grid.ndim != ndim:
        raise InputError(f"{image.name}: the image is {image.grid.ndim}D, but the template is {ndim}D")


def _is_same(shape: tuple[int, ...], matrix: Matrix, other_shape: tuple[int, ...], other: Matrix) -> bool:
    return shape == other_shape and matrix.tolist() == other.tolist()


def _in_working_levels(image: Image, levels: Levels) -> Image:
    return replace(image, data=levels.normalize(image.data).clip(-2, 3))  # a wild voxel must not steer


def _sampled(image: Image, grid: Grid) -> NDArray[np.float32]:
    if _is_same(image.grid.shape, image.grid.grid_to_world, grid.shape, grid.grid_to_world):
        return image.data
    coarse = shrink(image, grid.spacing.min())
    return resample(coarse.data, coarse.grid.world_to_grid @ grid.grid_to_world, grid.shape)


def _match(aligner: Aligner, subject: Subject, levels: Levels) -> _Match:
    pose, similarity = aligner.find_pose(subject)
    aligned = subject.grey_on(aligner.levels[-1].grid, pose)
    return _Match(np.linalg.inv(pose), intensity.match_levels(levels, aligned, aligner.grey), similarity)


def _match_preview(sampled: np.ndarray, levels: Levels, preview: np.ndarray) -> _Match:
    levels = intensity.match_levels(levels, sampled, preview)
    return _Match(np.eye(preview.ndim + 1), levels, correlation(sampled, preview))


def _linear_motion(transform: Matrix, grid: Grid) -> float:
    """The root mean square of the voxels by which a transform moves a grid, apart from shifting it."""
    steps = grid.grid_to_world[:-1, :-1]
    change = np.linalg.solve(steps, transform[:-1, :-1] @ steps) - np.eye(grid.ndim)
    return float(np.linalg.norm(change * grid.shape) / np.sqrt(12))


def _shift_only(transform: Matrix, grid: Grid) -> Matrix:
    """The translation that brings the same point to the grid's centre."""
    centre = move(grid.grid_to_world, (np.array(grid.shape) - 1) / 2)
    return translation(centre - move(np.linalg.inv(transform), centre))


def _check_options(align: str, normalize: bool | str, spacing: ArrayLike | None, ndim: int) -> Matrix | None:
    if not isinstance(align, str) or align not in ALIGNMENTS:
        raise InputError(f"align is one of {', '.join(ALIGNMENTS)}, not {align!r}")
    if normalize not in ("auto", True, False):
        raise InputError(f"normalize is True, False or 'auto', not {normalize!r}")
    if spacing is None:
        return None
    try:
        steps = np.broadcast_to(np.asarray(spacing, dtype=np.float64), ndim)
    except (TypeError, ValueError):
        steps = np.zeros(ndim)
    if not (np.isfinite(steps) & (steps > 0)).all():
        raise InputError(f"spacing is one positive number, or {ndim} of them, not {spacing!r}")
    return steps


def _covering_grid(extents: list[Extent], transforms: list[Matrix]) -> Grid:
    """A grid with the typical axes and spacing, whose voxels lie on the images' where those coincide."""
    directions, spacing = lattice.typical_axes([extent.grid for extent in extents])
    pairs = list(zip(extents, transforms, strict=True))
    centres = [move(transform, extent.anchors[0]) for extent, transform in pairs]
    to_world = centred_pose(directions * spacing, np.median(centres, axis=0))
    to_lattice = [np.linalg.solve(to_world, transform) for transform in transforms]
    voxels = [
        move(matrix @ extent.grid.grid_to_world, np.rint(extent.box.mean(axis=0)))
        for extent, matrix in zip(extents, to_lattice, strict=True)
    ]
    phase = lattice.common_phase(np.array(voxels))
    return lattice.lattice_in(common_box(extents, to_lattice) - phase, to_world @ translation(phase))


def _with_spacing(grid: Grid, spacing: Matrix | None) -> Grid:
    if spacing is None or np.allclose(spacing, grid.spacing, rtol=1e-5, atol=0):
        return grid
    box = np.array([np.zeros(grid.ndim), grid.shape]) - 0.5
    return lattice.centred_lattice(box, spacing / grid.spacing, grid.grid_to_world)


def _rounded_motion(align: str, grid: Grid, grids: list[Grid], transforms: list[Matrix]) -> float:
    if align == "translation":
        return np.inf
    if align != "auto":
        return 0.0
    parallel = all(lattice.is_parallel(grid.world_to_grid @ own.grid_to_world, own.shape) for own in grids)
    motion = np.median([_linear_motion(transform, grid) for transform in transforms])
    return 4 * SMALL_MOTION if parallel and motion < SMALL_MOTION else 0.0  # a rare tilted image stays affine


def build_frame(
    images: list[Image],
    *,
    align: str = "auto",
    normalize: bool | str = "auto",
    reference: Image | None = None,
    spacing: ArrayLike | None = None,
    n_threads: int = 1,
) -> tuple[Frame, list[Placement]]:
    """Find the common frame of a pilot of images. The placements are those that `Frame.locate` gives."""
    first, grids = images[0], [image.grid for image in images]
    steps = _check_options(align, normalize, spacing, first.grid.ndim)
    for image in images if reference is None else [*images, reference]:
        _check_dimension(image, first.grid.ndim)
    ranges = [intensity.grey_range(image) for image in images]
    share_grid = all(first.grid.matches(grid) for grid in grids)
    plain = share_grid and all(image.kind == "array" for image in images)
    own_levels = [intensity.measure_levels(image) for image in images]
    working = list(map(_in_working_levels, images, own_levels))
    given = reference.grid if reference is not None else first.grid if share_grid else None

    if align == "none" or (align == "auto" and plain and reference is None):
        aligner, rounded_motion = None, 0.0
        grid = given or _covering_grid(list(map(Extent.of, working)), [np.eye(first.grid.ndim + 1)] * len(images))
        factor = max(np.prod(grid.shape, dtype=float) / PREVIEW_VOXELS, 1) ** (1 / grid.ndim)
        coarse = _with_spacing(grid, grid.spacing * factor)
        stack = np.array([_sampled(image, coarse) for image in working])
        preview, unit_to_template = mean_image(stack), coarse.grid_to_world
        matches = [_match_preview(*pair, preview) for pair in zip(stack, own_levels, strict=True)]
        grid = _with_spacing(grid, steps)
    else:
        extents = list(map(Extent.of, working))
        population = Population(working, extents, "affine" if align == "auto" else align)
        aligner, preview = population.align(), np.empty(0, dtype=np.float32)
        matches = [_match(aligner, *pair) for pair in zip(population.subjects, own_levels, strict=True)]
        typical = np.flatnonzero(is_typical(np.array([match.similarity for match in matches])))
        if reference is None:
            centres = [np.linalg.inv(matches[index].transform)[:-1, -1] for index in typical]
            unit_to_template = centred_pose(aligner.basis, np.mean(centres, axis=0))
        else:
            model = _in_working_levels(reference, intensity.measure_levels(reference))
            unit_to_template = aligner.find_pose(Subject(model, Extent.of(model), aligner.resolutions))[0]
        transforms = [unit_to_template @ matches[index].transform for index in typical]
        grid = _with_spacing(given or _covering_grid([extents[index] for index in typical], transforms), steps)
        rounded_motion = _rounded_motion(align, grid, grids, transforms)
        if rounded_motion > 0 and reference is None:
            # Shifts that all end near half a voxel would be rounded both ways.
            shifts = [_shift_only(own, grid) @ grids[i].grid_to_world for i, own in zip(typical, transforms, strict=True)]
            phase = lattice.common_phase((grid.world_to_grid @ np.array(shifts))[:, :-1, -1])
            unit_to_template = translation(-grid.grid_to_world[:-1, :-1] @ phase) @ unit_to_template
        matches = [match._replace(transform=unit_to_template @ match.transform) for match in matches]

    levels = [match.levels for match in matches]
    scaling: Scaling = "own" if normalize else "shared"
    if normalize == "auto" and plain:
        scaling = "own" if intensity.ranges_differ(ranges) else "shared"
    elif normalize == "auto" and (intensity.levels_agree(own_levels) or intensity.levels_agree(levels)):
        scaling = "shared unless stray"
    offset, scale, _ = intensity.median_levels(levels)
    frame = Frame(grid, first.kind, offset, scale, scaling, aligner, unit_to_template, preview, rounded_motion)
    if aligner is None:
        return frame, [frame.locate(image) for image in images]
    return frame, list(map(frame._settle, grids, matches))
