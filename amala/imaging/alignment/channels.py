"""Subjects with several channels: one pose in the frame, and for each channel its own world and grey scale."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from amala.imaging.alignment.build import with_grey_scale
from amala.imaging.alignment.extent import Matrix
from amala.imaging.alignment.frame import Frame, Placement, previewed
from amala.imaging.alignment.groupwise import aligner_like, mean_image
from amala.imaging.alignment.pyramid import Pyramid
from amala.imaging.alignment.rigid import rigid_motion
from amala.imaging.defaults import LEADING_SHARE
from amala.imaging.image import Grid, Image
from amala.imaging.intensity import GreyScale, match_grey_scale, measure_grey_scale
from amala.imaging.smoothing import shrunk

_STRUCTURE_SAMPLES = 16  # across an image: what alignment goes by, and noise does not show


@dataclass(frozen=True)
class InRegister:
    """A subject's channels in one world, which is that of its own grid."""

    images: list[Image | None]
    poses: Matrix  # (n, ndim + 1, ndim + 1): from each one's own world

    @classmethod
    def of(cls, images: Sequence[Image | None], grid: Grid, *, may_move: bool) -> "InRegister":
        """Channels that share a grid are taken to be in register."""
        present, poses = list(filter(None, images)), np.tile(np.eye(grid.ndim + 1), (len(images), 1, 1))
        fixed = next((image for image in present if image.grid.matches(grid)), present[0])
        known = [(fixed.grid, poses[0].copy())]
        for number, image in enumerate(images):
            if image is not None and may_move:
                pose = next((pose for other, pose in known if other.matches(image.grid)), None)
                poses[number] = rigid_motion(image, fixed) if pose is None else pose
                known.append((image.grid, poses[number]))
        return cls([image and _moved(image, pose) for image, pose in zip(images, poses, strict=True)], poses)

    def located(self, frame: Frame, placement: Placement | None = None) -> Placement:
        """By the leader, or else by the first channel that it has. That placement may be known."""
        first = frame.leader if self.images[frame.leader] else next(k for k, own in enumerate(self.images) if own)
        if placement is None:
            own, image = replace(frame.channels[first], freedom=frame.freedom), self.images[first]
            assert image is not None
            placement = own.locate(image)
            if own.aligner and frame.aligner and own.aligner.typical_similarity > 0:
                ratio = frame.aligner.typical_similarity / own.aligner.typical_similarity
                placement = replace(placement, similarity=min(ratio * placement.similarity, 1.0))
        levels = np.full((len(self.images), 2), np.nan)
        for number, (own, image) in enumerate(zip(frame.channels, self.images, strict=True)):
            if image is not None and number != first:
                levels[number] = own.grey_scale_for(_levels(own, image, placement)[1])[:2]
        levels[first] = placement.offset, placement.scale
        return replace(placement, channel_poses=self.poses, channel_levels=levels)


def choose_leader(subjects: Sequence[InRegister]) -> int:
    """The first channel that most subjects have, and that shows something to align."""
    channels = [list(filter(None, own)) for own in zip(*(subject.images for subject in subjects), strict=True)]
    counts = np.array(list(map(len, channels)))
    structure = np.array([np.median([_structure(image) for image in own[:4]]) for own in channels])
    structure[counts < LEADING_SHARE * counts.max()] = 0
    return int(np.argmax(structure >= LEADING_SHARE * structure.max()))


def frame_of_channel(frame: Frame, images: list[Image], placements: list[Placement], normalize: bool | str) -> Frame:
    """Like the leader's, from another channel of subjects whose places are known."""
    pairs, preparation = list(zip(images, placements, strict=True)), frame.preparation
    if aligner := frame.aligner:
        members = [
            Pyramid.of(x, aligner.resolutions, preparation).at(aligner.resolutions, at.magnification) for x, at in pairs
        ]
        poses = np.array([np.linalg.solve(at.subject_to_template, frame.unit_to_template) for at in placements])
        frame = replace(frame, aligner=aligner_like(aligner, members, poses))
    else:
        grid = _mean_of(frame)[1]
        stack = [previewed(image, measure_grey_scale(image, preparation), grid, preparation) for image in images]
        frame = replace(frame, preview=mean_image(np.array(stack)))
    own, matched = map(list, zip(*(_levels(frame, *pair) for pair in pairs), strict=True))
    return with_grey_scale(frame, images, own, matched, normalize)


def _moved(image: Image, pose: Matrix) -> Image:
    return replace(image, grid=Grid(image.grid.shape, pose @ image.grid.grid_to_world))


def _structure(image: Image) -> float:
    """The share of its variance that is left in a coarse copy."""
    coarse = shrunk(image.data, [size / _STRUCTURE_SAMPLES for size in image.data.shape])
    seen = coarse[np.isfinite(coarse)]
    return float(seen.var() / np.nanvar(image.data)) if len(seen) else 0.0


def _mean_of(frame: Frame) -> tuple[np.ndarray, Grid]:
    """In working levels, and its grid in the template's world."""
    if frame.aligner is None:
        return frame.preview, Grid(frame.preview.shape, frame.unit_to_template)
    grid = frame.aligner.levels[-1].grid
    return frame.aligner.grey, Grid(grid.shape, frame.unit_to_template @ grid.grid_to_world)


def _levels(frame: Frame, image: Image, placement: Placement) -> tuple[GreyScale, GreyScale]:
    """Its own, and those corrected for what it does not show."""
    own, (mean, grid) = measure_grey_scale(image, frame.preparation), _mean_of(frame)
    sampled = previewed(_moved(image, placement.subject_to_template), own, grid, frame.preparation)
    return own, match_grey_scale(own, sampled, mean, frame.preparation.plateau)
