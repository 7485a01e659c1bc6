"""The common frame of a population: the template's grid, and each image's place and grey scale in it."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from amala._arrays import nest, part_of
from amala._core.resample import resample
from amala._errors import InputError
from amala.imaging.alignment import lattice
from amala.imaging.alignment.affine import Aligner, correlation
from amala.imaging.alignment.extent import Matrix
from amala.imaging.alignment.pyramid import Part, Pyramid, outside_of
from amala.imaging.alignment.search import Freedom, Match, find_pose
from amala.imaging.alignment.starts import angle_of
from amala.imaging.artefacts import without_artefacts
from amala.imaging.defaults import ALIASING, DOUBTFUL, LOST, PREPARATION, SAME_ANGLE, STRAY_LEVELS, Preparation
from amala.imaging.image import Grid, Image, Kind
from amala.imaging.intensity import GreyScale, looked_up, match_grey_scale, match_moments, measure_grey_scale
from amala.imaging.smoothing import resizing, shrunk

Scaling = Literal["own", "shared", "shared unless stray"]
FREEDOM = Freedom()
FOREIGN = "in another contrast"


@dataclass(frozen=True, eq=False)
class Placement:
    """Where an image lies in a frame. Its grey level = offset + scale * working level."""

    subject_to_template: Matrix  # world to world, homogeneous
    offset: float
    scale: float
    similarity: float  # correlation with the population's mean; comparable between images of one frame
    part: int = Part.WHOLE
    magnification: float = 1.0  # of a picture, if it is not the population's; it is no part of the subject's shape
    wants_mirror: bool = False
    is_foreign: bool = False  # in another contrast than the template
    # With several channels, a row for each: the rigid map from its own world to the subject's, and its offset and
    # scale, which are NaN if the subject lacks it.
    channel_poses: Matrix | None = None
    channel_levels: np.ndarray | None = None

    def of_channels(self) -> "list[Placement]":
        """Where each lies, from its own world."""
        if self.channel_poses is None or self.channel_levels is None:
            return [self]
        plain = replace(self, channel_poses=None, channel_levels=None)
        return [
            replace(plain, subject_to_template=self.subject_to_template @ pose, offset=offset, scale=scale)
            for pose, (offset, scale) in zip(self.channel_poses, self.channel_levels.tolist(), strict=True)
        ]

    def describe(self) -> str:
        """What the search changed beyond the usual alignment, or ""."""
        linear = self.subject_to_template[:-1, :-1]
        angle, is_mirrored = float(angle_of(linear)), np.linalg.det(linear) < 0
        changes = {
            "mirrored": is_mirrored,
            f"turned by {np.degrees(angle):.0f} degrees": angle > SAME_ANGLE and not is_mirrored,
            f"magnified {self.magnification:.2g} times": self.magnification != 1,
            "inverted": self.scale < 0,
            FOREIGN: self.is_foreign,
            "shows part of the template": self.part == Part.OWN_OBJECT,
            "shows more than the template": self.part == Part.TEMPLATE_OBJECT,
        }
        return "; ".join(text for text, applies in changes.items() if applies)


class Alignment(NamedTuple):
    """An image compared with the population's mean, before it is rounded to the frame's grid and scale."""

    transform: Matrix  # from the image's world
    grey_scale: GreyScale
    match: Match

    @classmethod
    def by_search(cls, pyramid: Pyramid, aligner: Aligner, freedom: Freedom) -> "Alignment":
        match = find_pose(aligner, pyramid, freedom)
        pyramid = pyramid.inverted if match.is_inverted else pyramid
        pyramid = (match.part == Part.OWN_OBJECT and pyramid.of_object) or pyramid
        aligned = pyramid.grey_on(aligner.levels[-1].grid, match.pose)
        if match.part == Part.OWN_OBJECT:
            return cls(np.linalg.inv(match.pose), match_moments(pyramid.grey_scale, aligned, aligner.grey), match)
        grey_scale = match_grey_scale(pyramid.grey_scale, aligned, aligner.grey, pyramid.preparation.plateau)
        return cls(np.linalg.inv(match.pose), grey_scale, match)

    @classmethod
    def in_place(cls, sampled: np.ndarray, grey_scale: GreyScale, preview: np.ndarray, plateau: float) -> "Alignment":
        grey_scale, identity = match_grey_scale(grey_scale, sampled, preview, plateau), np.eye(preview.ndim + 1)
        return cls(identity, grey_scale, Match(identity, correlation(sampled, preview), 1.0))

    def moved(self, matrix: Matrix) -> "Alignment":
        return self._replace(transform=matrix @ self.transform)


@dataclass(frozen=True, eq=False)
class Frame:
    """Made by `build_frame`. Holds only coarse means, so it is small."""

    grid: Grid
    aligner: Aligner | None  # None when world coordinates are taken as they are
    unit_to_template: Matrix  # from the aligner's coordinates, or the preview's indices, to the world
    preview: NDArray[np.float32]  # a coarse mean in working levels, when there is no aligner
    rounded_motion: float  # linear parts that move voxels by less than this give way to a whole-voxel shift
    kind: Kind = "array"
    intensity_offset: float = 0.0
    intensity_scale: float = 1.0
    scaling: Scaling = "shared"
    preparation: Preparation = PREPARATION
    freedom: Freedom = FREEDOM  # not saved: it follows the options of whoever uses the frame
    # Several channels each have a frame on the same grid, with means and a grey scale of their own. This one is then
    # that of the leader, by which images are aligned if they have it.
    channels: "tuple[Frame, ...]" = ()
    leader: int = 0
    name: str = ""  # of a channel

    @property
    def channel_axis(self) -> tuple[int, ...]:
        """What the model's arrays have before the grid's shape."""
        return (len(self.channels),) if self.channels else ()

    @property
    def channel_names(self) -> tuple[str, ...]:
        return tuple(own.name for own in self.channels)

    @property
    def of_channels(self) -> "tuple[Frame, ...]":
        return self.channels or (self,)

    @property
    def normalized(self) -> bool:
        """Whether each image has a grey scale of its own, in any channel."""
        return any(own.scaling == "own" for own in self.of_channels)

    @property
    def may_be_shaded(self) -> bool:
        """Files whose levels agree have often been scaled to, and keep their shading."""
        return any(own.scaling != "shared" for own in self.of_channels)

    def clean(self, image: Image) -> Image:
        """The image as `locate` and `place` expect it."""
        return without_artefacts(image, self.preparation)

    def locate(self, image: Image) -> Placement:
        """Find the place and grey scale of any image. The work is on coarse copies, and takes one thread."""
        check_dimension(image, self.grid.ndim)
        if self.aligner is not None:
            pyramid = Pyramid.of(image, self.aligner.resolutions, self.preparation)
            alignment = Alignment.by_search(pyramid, self.aligner, self.freedom)
            return self.settle(image.grid, alignment.moved(self.unit_to_template))
        shared = GreyScale(self.intensity_offset, self.intensity_scale)
        grey_scale = shared if self.scaling == "shared" else measure_grey_scale(image, self.preparation)
        sampled = previewed(image, grey_scale, Grid(self.preview.shape, self.unit_to_template), self.preparation)
        alignment = Alignment.in_place(sampled, grey_scale, self.preview, self.preparation.plateau)
        if self.freedom.contrast and (match := alignment.match).similarity < LOST:
            own = previewed(
                image,
                measure_grey_scale(image, self.preparation),
                Grid(self.preview.shape, self.unit_to_template),
                self.preparation,
            )
            if (similarity := correlation(looked_up(own, own, self.preview), self.preview)) > DOUBTFUL:
                alignment = alignment._replace(match=match._replace(similarity=similarity, is_foreign=True))
        return self.settle(image.grid, alignment)

    def place(self, image: Image, placement: Placement, n_threads: int = 1) -> NDArray[np.float32]:
        """The image on the template's grid, in working grey levels, NaN where it is unobserved."""
        data = GreyScale(placement.offset, placement.scale).normalize(image.data)
        if placement.part == Part.OWN_OBJECT and (outside := outside_of(image)) is not None:
            data[outside] = np.nan
        to_template = placement.subject_to_template @ image.grid.grid_to_world
        placed = _on_grid(data, to_template, self.grid, order=3, n_threads=n_threads)
        if placement.part == Part.TEMPLATE_OBJECT and self.aligner and self.aligner.inside is not None:
            to_mean = np.linalg.solve(
                self.unit_to_template @ self.aligner.levels[-1].grid.grid_to_world, self.grid.grid_to_world
            )
            placed[resample(self.aligner.inside.astype(np.float32), to_mean, self.grid.shape, fill=0) < 0.5] = np.nan
        return placed

    def settle(self, grid: Grid, alignment: Alignment) -> Placement:
        """Spare an image on `grid` interpolation and rescaling where the frame allows it."""
        transform, grey_scale = alignment.transform, self.grey_scale_for(alignment.grey_scale)
        if self.rounded_motion > 0 and lattice.linear_motion(transform, self.grid) < self.rounded_motion:
            indices = self.grid.world_to_grid @ lattice.shift_only(transform, self.grid) @ grid.grid_to_world
            if lattice.is_parallel(indices, grid.shape):
                transform = self.grid.grid_to_world @ np.rint(indices) @ grid.world_to_grid
        match = alignment.match
        found = match.similarity, int(match.part), match.magnification, match.wants_mirror, match.is_foreign
        return Placement(transform, grey_scale.offset, grey_scale.scale, *found)

    def grey_scale_for(self, own: GreyScale) -> GreyScale:
        """An image's own, or the shared one."""
        shared = GreyScale(self.intensity_offset, self.intensity_scale)
        is_stray = own.distance(shared) > STRAY_LEVELS * shared.scale + 4 * own.error
        is_shared = (self.scaling == "shared" and own.scale > 0) or (self.scaling != "own" and not is_stray)
        return shared if is_shared else own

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
            **{f"preparation.{name}": np.array(value) for name, value in self.preparation._asdict().items()},
            **aligner,
            **nest({f"channel{number}": own.to_arrays() for number, own in enumerate(self.channels)}),
            "channels": np.array(self.channel_names, dtype=str),
            "leader": np.array(self.leader),
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray], name: str = "") -> "Frame":
        offset, scale = arrays["intensity"].tolist()
        return cls(
            Grid(tuple(arrays["shape"].tolist()), arrays["grid_to_world"]),
            Aligner.from_arrays(arrays) if "basis" in arrays else None,
            arrays["unit_to_template"],
            arrays["preview"],
            float(arrays["rounded_motion"]),
            cast(Kind, str(arrays["kind"])),
            offset,
            scale,
            cast(Scaling, str(arrays["scaling"])),
            Preparation(*(arrays[f"preparation.{field}"].item() for field in Preparation._fields)),
            channels=tuple(
                cls.from_arrays(part_of(arrays, f"channel{number}"), str(own))
                for number, own in enumerate(arrays.get("channels", ()))
            ),
            leader=int(arrays.get("leader", 0)),
            name=name,
        )


def check_dimension(image: Image, ndim: int) -> None:
    if image.grid.ndim != ndim:
        raise InputError(f"{image.name}: the image is {image.grid.ndim}D, but the template is {ndim}D")


def previewed(image: Image, grey_scale: GreyScale, grid: Grid, preparation: Preparation) -> NDArray[np.float32]:
    """An image where its own header puts it, on a coarse grid and in working levels."""
    return _on_grid(grey_scale.tame(image.data, preparation), image.grid.grid_to_world, grid, order=1, n_threads=1)


def _on_grid(data: np.ndarray, to_world: Matrix, grid: Grid, *, order: int, n_threads: int) -> np.ndarray:
    """Data whose indices `to_world` places, seen on a grid. Voxels that fall on voxels keep their values."""
    if data.shape == grid.shape and to_world.tolist() == grid.grid_to_world.tolist():
        return np.ascontiguousarray(data)
    to_data = np.linalg.solve(to_world, grid.grid_to_world)
    if lattice.is_whole(to_data, grid.shape):
        return resample(data, np.rint(to_data), grid.shape, order=0, n_threads=n_threads)
    factors = np.linalg.norm(to_data[:-1, :-1], axis=1).tolist()
    if max(factors) > ALIASING:
        smooth = shrunk(data, factors, oversampling=2)
        data, to_data = smooth, resizing(data.shape, smooth.shape) @ to_data
    return resample(data, to_data, grid.shape, order=order, n_threads=n_threads)
