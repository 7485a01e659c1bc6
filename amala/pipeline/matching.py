"""Bringing new images to fitted templates, block by block."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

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
from amala.models.template.folds import unfolded
from amala.models.template.foreign import ForeignModel
from amala.models.template.inference import PosteriorModes, draw_posterior, log_evidence
from amala.models.template.outliers import mismatches
from amala.models.template.screening import find_foreign
from amala.pipeline.blocks import BlockRecipe, ImageBlock, Subject, make_recipes, split_sources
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
    frame = replace(frame, freedom=freedom_of(options, frame.grid, bool(frame.channels)))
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
    return np.asarray(z * fitted.unit)


class Matches(NamedTuple):
    """A row for each image of a block."""

    subjects: list[Subject]
    modes: PosteriorModes
    z: np.ndarray  # without folds
    judged: Arrays  # "shortening", "quality" and "flag"


def match_block(fitted: FittedTemplate, block: ImageBlock, n_threads: int) -> Matches:
    likelihood, modes = fitted.parameters.likelihood, fitted.find_modes(block.images, n_threads)
    found, rows = likenesses([subject.placement for subject in block.subjects]), np.empty(0, int)
    found["mismatch"] = mismatch = mismatches(likelihood, modes.images, modes.z, n_threads)
    if (finished := fitted.find_modes.finished(block.images, modes.z, n_threads)) is not None:
        modes = replace(modes, z=finished)
    judged = mismatch, fitted.norms.mismatch, found["is_foreign"]
    if block.may_be_foreign and (
        foreign := find_foreign(lambda: fitted.find_modes, likelihood, block.images, *judged, n_threads)
    ):
        rows, counts = foreign.rows, row_sums(np.isfinite(foreign.translated))
        modes.z[rows], mismatch[rows] = foreign.z, foreign.mismatch
        modes.misfit[rows] = likelihood.squared_residuals(foreign.translated, foreign.z) / np.where(
            counts, counts, np.nan
        )
    z, shares = unfolded(fitted.parameters.resolution, modes.z, n_threads)
    subjects = [subject.taken_as(row in rows) for row, subject in enumerate(block.subjects)]
    return Matches(subjects, modes, z, {"shortening": shares, **fitted.norms.judge(found, is_new=True)})


def draw_matches(
    fitted: FittedTemplate, block: ImageBlock, matches: Matches, n_draws: int, seed: int, n_threads: int
) -> np.ndarray:
    """From the posterior of each, (n, n_draws, dim)."""
    z, indices = matches.modes.z, np.array(block.indices)
    is_foreign = np.array([subject.placement.is_foreign for subject in matches.subjects])
    draws, rows = np.empty((len(z), n_draws, z.shape[1]), np.float32), np.flatnonzero(~is_foreign)
    if len(rows):
        draws[rows] = draw_posterior(
            fitted.parameters, matches.modes.images[rows], z[rows], n_draws, seed, indices[rows].tolist(), n_threads
        )
    for row in np.argwhere(is_foreign):
        own = ForeignModel(fitted.parameters).near(block.images[row], z[row])
        draws[row] = draw_posterior(*own, z[row], n_draws, seed, indices[row].tolist(), n_threads)
    return draws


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
    *_, z, judged = match_block(fitted, block, n_threads)
    return z, judged["shortening"], judged["flag"]


def _log_likelihood(fitted: FittedTemplate, block: ImageBlock, n_threads: int) -> np.ndarray:
    modes = fitted.find_modes(block.images, n_threads)
    change_of_units = row_sums(modes.n_observed * np.log(fitted.scales))
    return np.asarray(log_evidence(fitted.parameters, modes, n_threads) - change_of_units)


def _score(scoring: Scoring, block: ImageBlock, n_threads: int) -> np.ndarray:
    return scoring(block.images, None, n_threads)[0]
