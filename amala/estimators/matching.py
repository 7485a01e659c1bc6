"""Bringing new images to a fitted template, block by block."""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from amala._core.threads import single_threaded_blas, thread_count
from amala._errors import InputError
from amala.estimators.blocks import BlockRecipe, ImageBlock, Subject, make_recipes, map_images
from amala.estimators.execution import run_each
from amala.estimators.fitted import FittedTemplate
from amala.estimators.monitoring import progress_bar
from amala.estimators.options import AtlasOptions
from amala.estimators.registration import Registration
from amala.imaging.failures import describe
from amala.imaging.frame import Frame
from amala.imaging.sources import Source, check_sources, collect_sources

Result = TypeVar("Result")
_Row = tuple[Subject, np.ndarray, float]  # with its z and its misfit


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
    output: str | os.PathLike[str] | None = None,
    client: Any = None,
) -> list[Registration]:
    """With `output`, each image's files are written by whoever matches it, and only its z is kept."""
    folder = None if output is None else _made_folder(output)
    work, n_threads = partial(_match, fitted=fitted, folder=folder), thread_count(options.n_jobs)
    blocks = map_blocks(work, options, fitted.frame, sources, client)
    return [Registration(fitted, *row, n_threads) for rows in blocks for row in rows]


def _load_and_work(work: Callable[[ImageBlock, int], Result], recipe: BlockRecipe, n_threads: int) -> Result:
    return work(recipe.load(n_threads), n_threads)


def _match(block: ImageBlock, n_threads: int, *, fitted: FittedTemplate, folder: Path | None) -> list[_Row]:
    match = fitted.matcher(block.images, n_threads)
    rows = list(zip(block.subjects, match.z, match.misfit, strict=True))
    if folder is not None:
        each = max(n_threads // len(rows), 1)
        map_images(
            lambda row: Registration(fitted, *row, each).save(folder), rows, fitted.frame.grid, n_threads
        )
    return rows


def _made_folder(output: str | os.PathLike[str]) -> Path:
    if not isinstance(output, str | os.PathLike):
        raise InputError(f"output is the path of a folder, not {output!r}")
    folder = Path(output).absolute()  # a worker has a working folder of its own
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{output}: cannot be made a folder for the results: {describe(error)}") from error
    return folder
