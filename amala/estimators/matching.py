"""Bringing new images to a fitted template, block by block."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from amala._core.threads import single_threaded_blas, thread_count
from amala._errors import InputError
from amala.estimators.blocks import ImageBlock, make_recipes
from amala.estimators.monitoring import progress_bar
from amala.estimators.options import AtlasOptions
from amala.imaging.frame import Frame
from amala.imaging.sources import Source, check_sources, collect_sources

Result = TypeVar("Result")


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
    """`work(block, n_threads)` for each block in turn. Only one is in memory at a time. `work` must pickle."""
    n_threads = thread_count(options.n_jobs)
    with single_threaded_blas(), progress_bar(options.progress, len(sources), "matching") as bar:
        for recipe in make_recipes(sources, frame):
            yield work(recipe.load(n_threads), n_threads)
            bar.update(len(recipe.indices))
