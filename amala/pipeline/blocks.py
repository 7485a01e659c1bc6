"""Blocks of images, read from their sources and placed in the template's frame."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from amala._core.threads import Item, Result, map_threads
from amala.execution.population import split_into_blocks
from amala.imaging.alignment.channels import InRegister
from amala.imaging.alignment.frame import Frame, Placement
from amala.imaging.image import Grid, Image
from amala.io.inputs.sources import Source

AtHand = dict[int, tuple[Image | None, Placement]]

# With fewer voxels an image's work is mostly Python's, and threads would only queue for the interpreter.
FEWEST_VOXELS_FOR_THREADS = 1 << 14


@dataclass(frozen=True, eq=False)
class Subject:
    """What is left to know of an image once it lies in the frame."""

    source: Source
    grid: Grid
    placement: Placement

    @property
    def lacks_a_channel(self) -> bool:
        return self.placement.channel_levels is not None and bool(np.isnan(self.placement.channel_levels).any())

    def taken_as(self, is_foreign: bool) -> "Subject":
        """Alignment only suspects another contrast, and the model decides."""
        return replace(self, placement=replace(self.placement, is_foreign=is_foreign))


@dataclass(frozen=True, eq=False)
class ImageBlock:
    indices: range
    subjects: Sequence[Subject]
    images: np.ndarray  # (n, *channels, *shape) in float32 working grey levels, NaN where unobserved
    may_be_foreign: bool = False  # in another contrast than the template

    def rows_of(self, indices: np.ndarray) -> list[int]:
        return np.flatnonzero(np.isin(self.indices, indices)).tolist()


@dataclass(frozen=True, eq=False)
class BlockRecipe:
    """Cheap to send elsewhere, and gives the same bits wherever it is loaded."""

    indices: range
    sources: Sequence[Source]
    frame: Frame
    # By index, the placements that are known, with the clean images that were read for them. Loading uses them up.
    at_hand: AtHand = field(default_factory=dict)

    def __getstate__(self) -> dict:
        return {**vars(self), "at_hand": {index: (None, at) for index, (_, at) in self.at_hand.items()}}

    def load(self, n_threads: int = 1) -> ImageBlock:
        images = np.empty((len(self.sources), *self.frame.channel_axis, *self.frame.grid.shape), np.float32)

        def load_one(row: int) -> Subject:
            source = self.sources[row]
            image, placement = self.at_hand.pop(self.indices[row], (None, None))
            clean = [image] if image else read_clean(self.frame, source)
            subject = Subject(source, source.header()[0], placement or _locate(self.frame, source, clean))
            images[row] = place(self.frame, subject, clean)
            source.read_labels()  # a damaged label map must not wait for the end of the fit to be found
            return subject

        subjects = map_images(load_one, range(len(images)), self.frame.grid, n_threads)
        return ImageBlock(self.indices, subjects, images, self.frame.freedom.contrast)


def read_clean(frame: Frame, source: Source) -> list[Image | None]:
    """Its channels, or its one image."""
    return [image and frame.clean(image) for image in source.read_channels()]


def place(frame: Frame, subject: Subject, clean: Sequence[Image | None], n_threads: int = 1) -> np.ndarray:
    """(*channels, *shape), from what `read_clean` gives."""
    channels = list(zip(frame.of_channels, clean, subject.placement.of_channels(), strict=True))
    placed = [
        np.full(frame.grid.shape, np.nan, np.float32) if image is None else own.place(image, at, n_threads)
        for own, image, at in channels
    ]
    return masked_alike(subject, clean, placed) if frame.channels else placed[0]


def masked_alike(subject: Subject, images: Sequence[Image | None], moved: Sequence[np.ndarray]) -> np.ndarray:
    """The channels on one grid. A mask has so far hidden only those that lay on the subject's own."""
    stack, is_on_grid = np.array(moved), [bool(image and image.grid.matches(subject.grid)) for image in images]
    if subject.source.mask and any(is_on_grid):
        for channel in np.flatnonzero(np.logical_not(is_on_grid)):
            stack[channel, np.isnan(stack[is_on_grid.index(True)])] = np.nan
    return stack


def _locate(frame: Frame, source: Source, clean: Sequence[Image | None]) -> Placement:
    if frame.channels:
        return InRegister.of(clean, source.header()[0], may_move=frame.aligner is not None).located(frame)
    return frame.locate(*filter(None, clean))


def split_sources(sources: Sequence[Source], grid: Grid) -> list[range]:
    return split_into_blocks(len(sources), int(np.prod(grid.shape)) * max(len(sources[0].channels), 1))


def make_recipes(sources: Sequence[Source], frame: Frame, blocks: list[range], known: AtHand) -> list[BlockRecipe]:
    return [
        BlockRecipe(run, sources[run.start : run.stop], frame, {i: known[i] for i in run if i in known})
        for run in blocks
    ]


def map_images(function: Callable[[Item], Result], items: Iterable[Item], grid: Grid, n_threads: int) -> list[Result]:
    """Work on one image after another, on several threads if images on this grid are worth it."""
    return map_threads(function, items, n_threads if np.prod(grid.shape) >= FEWEST_VOXELS_FOR_THREADS else 1)
