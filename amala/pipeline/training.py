"""From a user's images to a population that a model can be fitted to."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from amala._arrays import Arrays, add_arrays, join_arrays
from amala._checks import seed_from
from amala._core.threads import single_threaded_blas, thread_count
from amala._errors import InputError
from amala.execution.backends import open_population
from amala.execution.dask.connection import Connected
from amala.execution.memory import room
from amala.execution.population import Population, ResumablePopulation
from amala.imaging.alignment.frame import Frame, Placement
from amala.imaging.defaults import DOUBTFUL
from amala.io.inputs.covariates import Table
from amala.io.inputs.listing import Images
from amala.io.inputs.sources import Source, check_sources, collect_sources
from amala.io.points.files import PointSets
from amala.io.points.landmarks import with_landmarks
from amala.models.regression.predictors import Predictors
from amala.models.template.model import Suspects
from amala.models.template.plan import Phase, plan_fit
from amala.models.template.settings import Settings
from amala.pipeline.blocks import ImageBlock, make_recipes, split_sources
from amala.pipeline.covariates import columns_of, for_fit
from amala.pipeline.footprint import must_stream, state_bytes
from amala.pipeline.options import METRICS, AtlasOptions, check_options, formula_of, freedom_of, settings_for
from amala.pipeline.pilot import pilot_frame
from amala.pipeline.quality import Norms, likenesses
from amala.samplers.registry import get_sampler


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
    predictors: Predictors | None

    @property
    def design(self) -> np.ndarray | None:
        return self.predictors.own_rows if self.predictors else None

    @cached_property
    def strays(self) -> tuple[int, ...] | None:
        """The images that their alignment alone tells to leave out of one template. None if none ever is."""
        if not self.excludes_outliers:
            return None
        found = self.population.reduce(_likenesses, join_arrays)
        is_flagged = Norms.of(self.frame, found).judge(found)["flag"] != ""
        return tuple(np.flatnonzero(is_flagged & ~is_flagged.all()).tolist())

    @cached_property
    def suspects(self) -> Suspects | None:
        """None if no image may be in another contrast."""
        if not self.frame.freedom.contrast:
            return None
        found = self.population.reduce(_likenesses, join_arrays)
        least = DOUBTFUL * self.frame.aligner.typical_similarity if self.frame.aligner else -np.inf
        is_waiting = found["is_foreign"] | (found["similarity"] < least)
        is_waiting &= len(np.setdiff1d(np.flatnonzero(~is_waiting), self.strays or ())) > 1
        return Suspects(np.flatnonzero(is_waiting), np.flatnonzero(is_waiting & found["is_foreign"]))


def training_sources(
    options: AtlasOptions,
    images: Images,
    labels: "Images | None",
    masks: "Images | None",
    landmarks: "PointSets | None" = None,
    covariates: Table = None,
) -> list[Source]:
    """Check the options, and the inputs as far as their headers go."""
    check_options(options)
    sources = collect_sources(images, labels=labels, masks=masks, channel=options.channel)
    check_sources(sources)
    if options.fusion and not any(source.labels for source in sources):
        raise InputError("fusion weights the subjects' labels, and none were found; give labels (--labels)")
    return for_fit(with_landmarks(sources, landmarks), covariates, formula_of(options))


@contextmanager
def prepare(
    options: AtlasOptions, sources: Sequence[Source], cluster: Connected = None, known: Setup | None = None
) -> Iterator[Training]:
    """Read and align every image, so that no bad one is found after the long work has begun, and plan the fit."""
    seed, n_threads, available = seed_from(options.random_state), thread_count(options.n_jobs), room()
    with single_threaded_blas():
        if known is None:
            frame, at_hand = pilot_frame(options, sources, n_threads)
        else:
            frame, at_hand = known.frame, {index: (None, at) for index, at in enumerate(known.placements)}
        frame = replace(frame, freedom=freedom_of(options, frame.grid, bool(frame.channels)))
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
                **vars(replace(known, frame=frame)),
                sources=sources,
                population=population,
                mean=mean,
                n_threads=n_threads,
                excludes_outliers=options.exclude_outliers,
                fuses_labels=options.fusion,
                predictors=Predictors(text, columns_of(sources)) if (text := formula_of(options)) else None,
            )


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
