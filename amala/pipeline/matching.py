"""Bringing new images to fitted templates, block by block."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from amala._arrays import Arrays, row_sums
from amala._core.threads import Result, single_threaded_blas
from amala._errors import InputError
from amala._feedback import progress_bar, warn_of
from amala.execution.backends import run_each
from amala.execution.dask.connection import Cluster
from amala.imaging.alignment.frame import Frame
from amala.io.inputs.sources import Source
from amala.models.mixture.scoring import Scoring
from amala.models.template.inference import PosteriorModes, log_evidence, shortening
from amala.models.template.outliers import mismatches
from amala.pipeline.blocks import BlockRecipe, ImageBlock, make_recipes, split_sources
from amala.pipeline.fitted import FittedTemplate
from amala.pipeline.options import AtlasOptions, freedom_of, wants_turns
from amala.pipeline.quality import announce_flags, likenesses
from amala.pipeline.verdict import judge_shortening


def map_blocks(
    work: Callable[[ImageBlock, int], Result],
    options: AtlasOptions,
    frame: Frame,
    sources: Sequence[Source],
    client: Cluster = None,
) -> Iterator[Result]:
    """`work(block, n_threads)` for each block in turn, with few in memory at a time. `work` must pickle."""
    if wants_turns(options) and not (frame.aligner and frame.aligner.plane):
        raise InputError("mirror and pose_search turn images, but this model's own were not; fit it with them too")
    frame = replace(frame, freedom=freedom_of(options))
    recipes = make_recipes(sources, frame, split_sources(sources, frame.grid), {})
    with single_threaded_blas(), progress_bar(options.progress, len(sources), "matching") as bar:
        results = run_each(partial(_load_and_work, work), recipes, options.n_jobs, client)
        for result, recipe in zip(results, recipes, strict=True):
            yield result
            bar.update(len(recipe.indices))


def find_coordinates(options: AtlasOptions, fitted: FittedTemplate, sources: Sequence[Source]) -> np.ndarray:
    blocks = map_blocks(partial(_coordinates, fitted), options, fitted.frame, sources)
    z, shares, flags = map(np.concatenate, zip(*blocks, strict=True))
    warn_of(judge_shortening(shares.tolist()))
    names = [source.name for source in sources]
    warn_of(announce_flags(names, flags.tolist(), ", whose coordinates are not to be trusted"), UserWarning)
    return np.asarray(z * shares[:, None] * fitted.unit)


def judge_matches(fitted: FittedTemplate, block: ImageBlock, modes: PosteriorModes, n_threads: int) -> Arrays:
    """The "shortening", "quality" and "flag" of each new image."""
    found = likenesses([subject.placement for subject in block.subjects])
    found["mismatch"] = mismatches(fitted.parameters.likelihood, modes.images, modes.z, n_threads)
    shares = shortening(fitted.parameters.resolution, modes.z, n_threads)
    return {"shortening": shares, **fitted.norms.judge(found, is_new=True)}


def log_likelihoods(options: AtlasOptions, fitted: FittedTemplate, sources: Sequence[Source]) -> np.ndarray:
    return np.concatenate(list(map_blocks(partial(_log_likelihood, fitted), options, fitted.frame, sources)))


def log_membership(
    options: AtlasOptions, frame: Frame, scoring: Scoring, sources: Sequence[Source], client: Cluster = None
) -> np.ndarray:
    """log p(component | image), (n, components)."""
    return normalized(np.concatenate(list(map_blocks(partial(_score, scoring), options, frame, sources, client))))


def normalized(scores: np.ndarray) -> np.ndarray:
    """Logarithms whose exponentials add up to 1 in each row."""
    scores = scores - scores.max(axis=1, keepdims=True)  # first, or rounding could lift a probability above 1
    return np.asarray(scores - np.log(np.exp(scores).sum(axis=1, keepdims=True)))


def _load_and_work(work: Callable[[ImageBlock, int], Result], recipe: BlockRecipe, n_threads: int) -> Result:
    return work(recipe.load(n_threads), n_threads)


def _coordinates(fitted: FittedTemplate, block: ImageBlock, n_threads: int) -> tuple[np.ndarray, ...]:
    modes = fitted.find_modes(block.images, n_threads)
    judged = judge_matches(fitted, block, modes, n_threads)
    return modes.z, judged["shortening"], judged["flag"]


def _log_likelihood(fitted: FittedTemplate, block: ImageBlock, n_threads: int) -> np.ndarray:
    modes = fitted.find_modes(block.images, n_threads)
    change_of_units = row_sums(modes.n_observed * np.log(fitted.scales))
    return np.asarray(log_evidence(fitted.parameters, modes, n_threads) - change_of_units)


def _score(scoring: Scoring, block: ImageBlock, n_threads: int) -> np.ndarray:
    return scoring(block.images, None, n_threads)[0]
