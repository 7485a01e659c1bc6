"""Bringing new images to a fitted template, block by block."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from amala._checks import check_count, seed_from
from amala._core.threads import Result, single_threaded_blas, thread_count
from amala._errors import InputError, describe
from amala.estimators.registration import Registration, RegistrationData
from amala.execution.backends import run_each
from amala.imaging.alignment.frame import Frame
from amala.io.inputs.sources import Source, check_sources, collect_sources
from amala.models.template.inference import without_folds
from amala.models.template.uncertainty import draw_posterior
from amala.pipeline.blocks import BlockRecipe, ImageBlock, make_recipes, map_images
from amala.pipeline.fitted import FittedTemplate
from amala.pipeline.options import AtlasOptions
from amala.pipeline.progress import progress_bar

FEWEST_DRAWS = 20


@dataclass(frozen=True)
class Request:
    """What is wanted of a registration besides the match."""

    n_draws: int
    seed: int
    folder: Path | None

    @classmethod
    def of(
        cls, options: AtlasOptions, n_draws: int, random_state: Any, output: str | os.PathLike[str] | None
    ) -> "Request":
        if n_draws != 0:
            check_count("n_draws", n_draws, minimum=FEWEST_DRAWS)
        seed = seed_from(options.random_state if random_state is None else random_state) if n_draws else 0
        return cls(n_draws, seed, None if output is None else _made_folder(output))


def new_sources(options: AtlasOptions, frame: Frame, images: Any, masks: Any = None) -> list[Source]:
    ndim = frame.grid.ndim
    sources = collect_sources(images, masks=masks, channel=options.channel, ndim=ndim)
    check_sources(sources, minimum=1)
    if (found := sources[0].header()[0].ndim) != ndim:
        raise InputError(f"{sources[0].origin}: is {found}D, but the atlas is {ndim}D")
    return sources


def map_blocks(
    work: Callable[[ImageBlock, int], Result],
    options: AtlasOptions,
    frame: Frame,
    sources: Sequence[Source],
    client: Any = None,
) -> Iterator[Result]:
    """`work(block, n_threads)` for each block in turn, with few in memory at a time. `work` must pickle."""
    recipes = make_recipes(sources, frame)
    with single_threaded_blas(), progress_bar(options.progress, len(sources), "matching") as bar:
        results = run_each(partial(_load_and_work, work), recipes, options.n_jobs, client)
        for result, recipe in zip(results, recipes, strict=True):
            yield result
            bar.update(len(recipe.indices))


def register(
    options: AtlasOptions,
    fitted: FittedTemplate,
    sources: Sequence[Source],
    request: Request,
    client: Any = None,
) -> list[Registration]:
    """With a folder, each image's files are written by whoever matches it, and only numbers are kept."""
    work, n_threads = partial(_match, fitted=fitted, request=request), thread_count(options.n_jobs)
    blocks = map_blocks(work, options, fitted.frame, sources, client)
    return [Registration(fitted, matched, n_threads) for block in blocks for matched in block]


def _load_and_work(work: Callable[[ImageBlock, int], Result], recipe: BlockRecipe, n_threads: int) -> Result:
    return work(recipe.load(n_threads), n_threads)


def _match(block: ImageBlock, n_threads: int, *, fitted: FittedTemplate, request: Request) -> list[RegistrationData]:
    match = fitted.find_modes(block.images, n_threads)
    draws = np.empty((len(match.z), 0, 0))
    if request.n_draws:
        draws = draw_posterior(fitted.parameters, match, request.n_draws, request.seed, block.indices, n_threads)
    rows = list(
        map(
            RegistrationData,
            block.subjects,
            without_folds(fitted.parameters.resolution, match.z, n_threads),
            match.misfit,
            draws,
        )
    )
    if (folder := request.folder) is None:
        return rows

    def save(row: RegistrationData) -> RegistrationData:
        registration = Registration(fitted, row, max(n_threads // len(rows), 1))
        registration.save(folder)
        return registration._measured()

    return map_images(save, rows, fitted.frame.grid, n_threads)


def _made_folder(output: str | os.PathLike[str]) -> Path:
    if not isinstance(output, str | os.PathLike):
        raise InputError(f"output is the path of a folder, not {output!r}")
    folder = Path(output).absolute()  # a worker has a working folder of its own
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{output}: cannot be made a folder for the results: {describe(error)}") from error
    return folder
