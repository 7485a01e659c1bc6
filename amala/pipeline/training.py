"""From a user's images to a population that a model can be fitted to."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from amala._arrays import Arrays, add_arrays, evenly_spaced, join_arrays
from amala._checks import seed_from
from amala._core.threads import single_threaded_blas, thread_count
from amala._errors import InputError
from amala.execution.backends import open_population
from amala.execution.dask.connection import Connected
from amala.execution.memory import room
from amala.execution.population import Population, ResumablePopulation
from amala.imaging.alignment.build import build_frame
from amala.imaging.alignment.frame import Frame, Placement
from amala.io.inputs.listing import Images
from amala.io.inputs.sources import Source, check_sources, collect_sources, read_image
from amala.io.points.files import PointSets
from amala.io.points.landmarks import with_landmarks
from amala.models.template.plan import Phase, plan_fit
from amala.models.template.settings import Settings
from amala.pipeline.blocks import AtHand, ImageBlock, make_recipes, map_images, split_sources
from amala.pipeline.footprint import check_headers, must_stream, state_bytes
from amala.pipeline.options import METRICS, AtlasOptions, check_options, freedom_of, settings_for, wants_turns
from amala.pipeline.quality import Norms, likenesses
from amala.samplers.registry import get_sampler

# The frame is built from a pilot of the images, which are in memory together.
MOST_PILOT_IMAGES, FEWEST_PILOT_IMAGES, PILOT_VOXELS = 64, 8, 1 << 27


@dataclass(frozen=True)
class Setup:
    """What a fit settles before its first iteration. A resumed fit keeps it."""

    frame: Frame
    settings: Settings
    plan: list[Phase]
    blocks: list[range]
    seed: int
    placements: Sequence[Placement] = ()  # from a checkpoint; otherwise they are found as the images are read


@dataclass(frozen=True, kw_only=True)
class Training(Setup):
    sources: Sequence[Source]
    population: ResumablePopulation
    mean: np.ndarray  # of the images as they lie in the frame, in working grey levels
    n_threads: int
    excludes_outliers: bool
    fuses_labels: bool

    @cached_property
    def strays(self) -> tuple[int, ...] | None:
        """The images that their alignment alone tells to leave out of one template. None if none ever is."""
        if not self.excludes_outliers:
            return None
        found = self.population.reduce(_likenesses, join_arrays)
        is_flagged = Norms.of(self.frame, found).judge(found)["flag"] != ""
        return tuple(np.flatnonzero(is_flagged & ~is_flagged.all()).tolist())


def training_sources(
    options: AtlasOptions,
    images: Images,
    labels: "Images | None",
    masks: "Images | None",
    landmarks: "PointSets | None" = None,
) -> list[Source]:
    """Check the options, and the inputs as far as their headers go."""
    check_options(options)
    sources = collect_sources(images, labels=labels, masks=masks, channel=options.channel)
    check_sources(sources)
    if options.fusion and not any(source.labels for source in sources):
        raise InputError("fusion weights the subjects' labels, and none were found; give labels (--labels)")
    return with_landmarks(sources, landmarks)


@contextmanager
def prepare(
    options: AtlasOptions, sources: Sequence[Source], cluster: Connected = None, known: Setup | None = None
) -> Iterator[Training]:
    """Read and align every image, so that no bad one is found after the long work has begun, and plan the fit."""
    seed, n_threads, available = seed_from(options.random_state), thread_count(options.n_jobs), room()
    with single_threaded_blas():
        if known is None:
            frame, at_hand = _pilot_frame(options, sources, n_threads)
        else:
            frame, at_hand = known.frame, {index: (None, at) for index, at in enumerate(known.placements)}
        blocks = known.blocks if known else split_sources(sources, frame.grid)
        recipes = make_recipes(sources, frame, blocks, at_hand)
        stream = must_stream(options, frame, len(sources), available)
        del at_hand  # so that each recipe frees the pilot's images as it loads
        n_bytes = state_bytes(len(sources), frame.grid)
        with open_population(recipes, n_bytes, options.n_jobs, cluster, stream=stream) as population:
            mean, *greys = moments(population)
            if known is None:
                settings = settings_for(options, frame, *greys)
                effort = options.n_iter, options.n_steps, options.coarse_to_fine, METRICS[options.metric]
                plan = plan_fit(settings, get_sampler(options.sampler), len(sources), *effort)
                known = Setup(frame, settings, plan, blocks, seed)
            yield Training(
                **vars(known),
                sources=sources,
                population=population,
                mean=mean,
                n_threads=n_threads,
                excludes_outliers=options.exclude_outliers,
                fuses_labels=options.fusion,
            )


def pilot_of(sources: Sequence[Source], most: int) -> list[int]:
    """Evenly spaced by name, so that the order of the input does not choose them."""
    return sorted(evenly_spaced(np.argsort([source.origin for source in sources], kind="stable"), most).tolist())


def _pilot_frame(options: AtlasOptions, sources: Sequence[Source], n_threads: int) -> tuple[Frame, AtHand]:
    grid = sources[0].header()[0]
    most = int(np.clip(PILOT_VOXELS // np.prod(grid.shape), FEWEST_PILOT_IMAGES, MOST_PILOT_IMAGES))
    pilot = pilot_of(sources, most)
    reference = None if options.reference is None else read_image(options.reference)
    headers = [sources[index].header()[0] for index in pilot]
    check_headers(options, headers, None if reference is None else reference.grid, len(sources))
    images = map_images(lambda index: sources[index].read(), pilot, grid, n_threads)
    frame, placements = build_frame(
        images,
        align="affine" if options.align == "auto" and wants_turns(options) else options.align,
        normalize=options.normalize,
        reference=reference,
        spacing=options.spacing,
        freedom=freedom_of(options),
        reference_align=options.reference_align,
        n_threads=n_threads,
    )
    return frame, dict(zip(pilot, zip(images, placements, strict=True), strict=True))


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


def _likenesses(block: ImageBlock, state: object, n_threads: int) -> tuple[object, Arrays]:
    return state, likenesses([subject.placement for subject in block.subjects])


def _sum_images(block: ImageBlock, state: object, n_threads: int) -> tuple[object, Arrays]:
    observed = np.isfinite(block.images)
    values = np.where(observed, block.images, np.float32(0))
    squares = np.einsum("n...,n...->...", values, values).sum(dtype=float)
    return state, {
        "count": observed.sum(axis=0, dtype=np.float32),
        "total": values.sum(axis=0),
        "squares": squares,
    }
