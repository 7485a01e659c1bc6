"""From a user's images to a population that a model can be fitted to."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from amala._core.threads import single_threaded_blas, thread_count
from amala.execution.backends import ResumablePopulation, open_population
from amala.execution.dask.connection import connected
from amala.execution.population import Population, add_arrays
from amala.imaging.alignment.build import build_frame
from amala.imaging.alignment.frame import Frame, Placement
from amala.io.inputs.sources import Source, check_sources, collect_sources, read_image
from amala.models.template.settings import Settings
from amala.pipeline.blocks import BlockRecipe, ImageBlock, make_recipes, map_images
from amala.pipeline.footprint import check_headers, must_stream, room
from amala.pipeline.options import AtlasOptions, check_options, settings_for

# The frame is built from an evenly spaced pilot of the images, which are in memory together.
MOST_PILOT_IMAGES, FEWEST_PILOT_IMAGES, PILOT_VOXELS = 64, 8, 1 << 27


@dataclass(frozen=True)
class Training:
    sources: Sequence[Source]
    frame: Frame
    population: ResumablePopulation
    settings: Settings
    mean: np.ndarray  # of the images as they lie in the frame, in working grey levels
    n_threads: int


@dataclass(frozen=True)
class Setup:
    """What a fit settles before its first iteration. A resumed fit keeps it."""

    frame: Frame
    placements: Sequence[Placement]
    settings: Settings


def training_sources(options: AtlasOptions, images: Any, labels: Any, masks: Any) -> list[Source]:
    """Check the options, and the inputs as far as their headers go."""
    check_options(options)
    sources = collect_sources(images, labels=labels, masks=masks, channel=options.channel)
    check_sources(sources)
    return sources


@contextmanager
def prepare(
    options: AtlasOptions, sources: Sequence[Source], client: Any = None, known: Setup | None = None
) -> Iterator[Training]:
    """Read every image, so that no bad one is found after the long work has begun."""
    n_threads, available = thread_count(options.n_jobs), room()
    with connected(client) as cluster, single_threaded_blas():
        if known is None:
            frame, recipes = _frame_and_recipes(options, sources, n_threads)
        else:
            frame = known.frame
            recipes = make_recipes(sources, frame, {i: (None, at) for i, at in enumerate(known.placements)})
        stream = must_stream(options, frame, len(sources), available)
        with open_population(recipes, options.n_jobs, cluster, stream=stream) as population:
            mean, *greys = moments(population)
            settings = known.settings if known else settings_for(options, frame, *greys)
            yield Training(sources, frame, population, settings, mean, n_threads)


def _frame_and_recipes(
    options: AtlasOptions, sources: Sequence[Source], n_threads: int
) -> tuple[Frame, list[BlockRecipe]]:
    grid = sources[0].header()[0]
    most = int(np.clip(PILOT_VOXELS // np.prod(grid.shape), FEWEST_PILOT_IMAGES, MOST_PILOT_IMAGES))
    pilot = np.linspace(0, len(sources) - 1, min(len(sources), most)).round().astype(int).tolist()
    reference = None if options.reference is None else read_image(options.reference)
    headers = [sources[index].header()[0] for index in pilot]
    check_headers(options, headers, None if reference is None else reference.grid, len(sources))
    images = map_images(lambda index: sources[index].read(), pilot, grid, n_threads)
    frame, placements = build_frame(
        images,
        align=options.align,
        normalize=options.normalize,
        reference=reference,
        spacing=options.spacing,
        n_threads=n_threads,
    )
    at_hand = dict(zip(pilot, zip(images, placements, strict=True), strict=True))
    return frame, make_recipes(sources, frame, at_hand)


def moments(population: Population) -> tuple[np.ndarray, float, float, float]:
    """The plain mean, the mean and SD of all grey levels, and their SD about the plain mean."""
    sums = population.reduce(_sum_images, add_arrays)
    n_observed = max(sums["count"].sum(dtype=float), 1.0)
    level = sums["total"].sum(dtype=float) / n_observed
    contrast = np.sqrt(max(sums["squares"] / n_observed - level**2, 0))
    mean = np.where(sums["count"] > 0, sums["total"] / np.maximum(sums["count"], 1), np.float32(level))
    unexplained = max(sums["squares"] - (mean * sums["total"]).sum(dtype=float), 0)
    freedom = n_observed - np.count_nonzero(sums["count"])
    return mean, float(level), float(contrast), float(np.sqrt(unexplained / freedom) if freedom else contrast)


def _sum_images(block: ImageBlock, state: Any, n_threads: int) -> tuple[Any, dict[str, np.ndarray]]:
    observed = np.isfinite(block.images)
    values = np.where(observed, block.images, np.float32(0))
    squares = np.einsum("n...,n...->...", values, values).sum(dtype=float)
    return state, {
        "count": observed.sum(axis=0, dtype=np.float32),
        "total": values.sum(axis=0),
        "squares": squares,
    }
