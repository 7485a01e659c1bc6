"""The checkpoint of one fit: where that resumes, and the callback that saves it."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, fields
from functools import cache, partial
from itertools import accumulate, chain, pairwise
from pathlib import Path

import numpy as np

from amala._arrays import Arrays, join_arrays
from amala._build import build, warn_of_other_build
from amala._errors import InputError
from amala._feedback import warn
from amala.execution.dask.connection import Cluster
from amala.execution.throttle import Throttle
from amala.imaging.alignment.frame import Frame, Placement
from amala.io.inputs.sources import Source
from amala.io.storage import PathLike
from amala.io.workspace import claim_file
from amala.models.template.plan import Phase
from amala.models.template.settings import Settings
from amala.pipeline.blocks import ImageBlock
from amala.pipeline.checkpoint import (
    describe_options,
    fingerprints,
    read_checkpoint,
    require_same_images,
    require_same_options,
    write_checkpoint,
)
from amala.pipeline.finished import digest
from amala.pipeline.footprint import checkpoint_bytes
from amala.pipeline.options import AtlasOptions
from amala.pipeline.training import Setup, Training
from amala.saem.phases import Model, Progress, Stored
from amala.samplers.registry import get_sampler

LONGEST_PARTING_SAVE = 15.0  # seconds for which Ctrl-C may be kept waiting


class Checkpoint:
    """With no path it does nothing. `setup` is that of the fit which is resumed, if one is."""

    def __init__(
        self, path: PathLike | None, resume: bool, options: AtlasOptions, sources: Sequence[Source], cluster: Cluster
    ) -> None:
        self._path, self._options = _checked_path(path, resume), options
        self._fingerprints = cache(partial(fingerprints, sources, options.n_jobs, cluster))
        self._unsaved: tuple[Progress, Iterable[Arrays]] | None = None
        self.setup = self._reopen(self._path, sources) if self._path and self._path.exists() else None

    @contextmanager
    def watching(self, data: Training) -> Iterator[None]:
        """Ctrl-C inside the block saves the last whole iteration."""
        self._data, self._throttle = data, Throttle(checkpoint_bytes(len(data.sources), data.frame.grid))
        if self._path:  # not sooner, so that a job that is too large is refused quickly
            self._header = {
                "build": build(),
                "estimator": type(self._options).__name__,
                "options": describe_options(self._options),
                "seed": data.seed,
                "settings": asdict(data.settings),
                "plan": [phase.to_dict() for phase in data.plan],
                "block_sizes": list(map(len, data.blocks)),
            }
            self._fixed_parts = {
                "inputs": {"fingerprints": np.array(self._fingerprints(), dtype=bytes)},
                "frame": data.frame.to_arrays(),
                "placements": data.population.reduce(_placements, join_arrays),
            }
        try:
            yield
        except KeyboardInterrupt:
            self._save_on_leaving()
            raise

    def progress(self, models: Sequence[Model[Stored]]) -> Progress[Stored] | None:
        """The saved progress, if any. The chains are put back as they then were."""
        if self._path is None or self.setup is None:
            return None
        with read_checkpoint(self._path) as (_, part):
            blocks = range(len(self.setup.blocks))
            self._data.population.restore(models[0].read_chains(part(f"blocks/{index}")) for index in blocks)
            return Progress.from_arrays(part("progress"), models)

    def digest(self) -> str | None:
        """Of the inputs. Without a path it would cost a pass over them, and there is none."""
        return digest(self._fingerprints()) if self._path else None

    def __call__(self, progress: Progress) -> None:
        if self._path:
            # One assignment, so that Ctrl-C cannot part a progress from its states.
            self._unsaved = (progress, self._data.population.snapshot())
            if self._throttle.is_due():
                self._save(self._path, progress, self._data.population.current())

    def _save_on_leaving(self) -> None:
        if self._path is None or self._unsaved is None:
            return
        cause = f"that would take about {self._throttle.cost:.0f} s"
        if self._throttle.cost <= LONGEST_PARTING_SAVE:
            try:
                return self._save(self._path, *self._unsaved)
            except InputError as error:
                cause = str(error)
        outcome = "will resume from the last checkpoint" if self._path.exists() else "will start afresh"
        warn(f"The fit was not saved ({cause}), and {outcome}.", RuntimeWarning)

    def _save(self, path: Path, progress: Progress, states: Iterable[Arrays]) -> None:
        blocks = ((f"blocks/{index}", arrays) for index, arrays in enumerate(states))
        parts = chain(self._fixed_parts.items(), [("progress", progress.to_arrays())], blocks)
        with self._throttle.copying():
            write_checkpoint(path, self._header, parts)
        self._unsaved = None

    def _reopen(self, path: Path, sources: Sequence[Source]) -> Setup:
        with read_checkpoint(path) as (header, part):
            require_same_options(path, header, self._options)
            before = part("inputs")["fingerprints"].astype(str).tolist()
            require_same_images(path, before, self._fingerprints(), sources)
            warn_of_other_build(f"{path} was made by", header["build"])
            settings, sampler = Settings.from_dict(header["settings"]), get_sampler(self._options.sampler)
            plan = [Phase.from_dict(values, settings, sampler) for values in header["plan"]]
            blocks = [range(*ends) for ends in pairwise(accumulate(header["block_sizes"], initial=0))]
            columns = part("placements")
            placements = [
                Placement(**{name: x[row] if x.ndim > 1 else x[row].item() for name, x in columns.items()})
                for row in range(len(sources))
            ]
            return Setup(Frame.from_arrays(part("frame")), settings, plan, blocks, header["seed"], placements)


def _checked_path(checkpoint: object, resume: bool) -> Path | None:
    if checkpoint is None:
        if resume:
            raise InputError("resume=True needs `checkpoint`, the file to resume from")
        return None
    if not isinstance(checkpoint, str | os.PathLike):
        raise InputError(f"checkpoint is the path of a file, not {checkpoint!r}")
    path = Path(checkpoint)
    if path.is_file() and not resume:
        raise InputError(f"{path}: exists; go on from it with resume=True (--resume), or delete it")
    claim_file(path, overwrite=True)
    return path


def _placements(block: ImageBlock, state: object, n_threads: int) -> tuple[object, Arrays]:
    return state, {
        field.name: np.array([getattr(subject.placement, field.name) for subject in block.subjects])
        for field in fields(Placement)
        if getattr(block.subjects[0].placement, field.name) is not None
    }
