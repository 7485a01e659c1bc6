"""Runs a fit to its end, with its progress bar and its checkpoints."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields
from itertools import chain
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np

from amala._checks import seed_from
from amala._errors import InputError
from amala.execution.backends import fingerprints
from amala.execution.dask.connection import connected
from amala.execution.population import join_arrays, split_into_blocks
from amala.execution.throttle import Throttle
from amala.imaging.alignment.frame import Frame, Placement
from amala.io.inputs.sources import Source
from amala.io.workspace import claim_file
from amala.models.template.plan import Phase
from amala.models.template.settings import Settings
from amala.pipeline import identity
from amala.pipeline.blocks import ImageBlock
from amala.pipeline.checkpoint import Arrays, read_checkpoint, write_checkpoint
from amala.pipeline.footprint import checkpoint_bytes
from amala.pipeline.options import AtlasOptions
from amala.pipeline.progress import with_progress_bar
from amala.pipeline.training import Setup, Training, prepare

LONGEST_PARTING_SAVE = 15.0  # seconds for which Ctrl-C may be kept waiting


class Storable(Protocol):
    def to_arrays(self) -> Arrays: ...


Progress = TypeVar("Progress", bound=Storable)


@contextmanager
def open_fit(
    options: AtlasOptions,
    sources: Sequence[Source],
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    client: Any = None,
) -> Iterator["Fit"]:
    """`prepare`, with the seed and the driver. Ctrl-C inside the block saves the last whole iteration."""
    path, seed = _checked_path(checkpoint, resume), seed_from(options.random_state)
    resumes = path is not None and path.exists()
    setup, marks = None, []
    if path and resumes:
        with read_checkpoint(path) as saved:
            identity.require_same_options(path, saved.header, options)
    with connected(client) as cluster:
        if path and resumes:
            marks = fingerprints(sources, options.n_jobs, cluster)
            seed, setup = _reopen(path, sources, marks)
        with prepare(options, sources, cluster, setup) as training:
            if path and not resumes:  # not sooner, so that a job that is too large is refused quickly
                marks = fingerprints(sources, options.n_jobs, cluster)
            keeper = _Keeper(path, resumes, options, training, seed, marks) if path else None
            try:
                yield Fit(training, seed, options.progress, keeper)
            except KeyboardInterrupt:
                if keeper:
                    keeper.save_on_leaving()
                raise


@dataclass(frozen=True)
class Fit:
    training: Training
    seed: int  # the checkpoint's, if the fit is resumed
    _shows_progress: bool | None
    _keeper: "_Keeper | None"

    def run(
        self,
        steps: Callable[[Progress | None], Iterable[Progress]],
        plan: Sequence[Phase],
        read_progress: Callable[[Arrays], Progress],
        read_state: Callable[[Arrays], Storable],
    ) -> Progress:
        """Return the last progress. A fit calls this once.

        `steps(progress)` yields after each iteration of `plan` that follows `progress`, or of all if that is
        None. The readers undo `to_arrays` of a progress and of a block's state.
        """
        keeper = self._keeper
        progress, n_done = keeper.start(plan, read_progress, read_state) if keeper else (None, 0)
        for progress in with_progress_bar(steps(progress), plan, self._shows_progress, n_done):  # noqa: B020
            n_done += 1
            if keeper:
                keeper.note(progress, n_done)
        assert progress is not None
        return progress


class _Keeper:
    """Keeps the checkpoint of one fit."""

    def __init__(
        self,
        path: Path,
        resumes: bool,
        options: AtlasOptions,
        training: Training,
        seed: int,
        marks: list[str],
    ) -> None:
        self._path, self._resumes, self._population = path, resumes, training.population
        n_images, n_voxels = len(marks), int(np.prod(training.frame.grid.shape))
        self._header: dict[str, Any] = {
            "build": identity.build(),
            "estimator": type(options).__name__,
            "options": identity.describe_options(options),
            "seed": seed,
            "settings": asdict(training.settings),
            "block_sizes": list(map(len, split_into_blocks(n_images, n_voxels))),
        }
        self._fixed_parts = {
            "inputs": {"fingerprints": np.array(marks, dtype=bytes)},
            "frame": training.frame.to_arrays(),
            "placements": self._population.reduce(_placements, join_arrays),
        }
        self._throttle = Throttle(checkpoint_bytes(n_images, n_voxels))
        self._unsaved: tuple[Storable, int, Iterable[Arrays]] | None = None

    def start(
        self,
        plan: Sequence[Phase],
        read_progress: Callable[[Arrays], Progress],
        read_state: Callable[[Arrays], Storable],
    ) -> tuple[Progress | None, int]:
        """Put the blocks in their saved states. Return the saved progress and the iterations it has done."""
        self._header["phases"] = [
            {
                "shape": list(phase.resolution.shape),
                "dim": phase.resolution.dim,
                "iterations": phase.schedule.n_iterations,
            }
            for phase in plan
        ]
        if not self._resumes:
            return None, 0
        with read_checkpoint(self._path) as saved:
            if any(saved.header[name] != self._header[name] for name in ("phases", "block_sizes")):
                raise InputError(
                    f"{self._path}: was made by {saved.header['build']}, which planned this fit differently; "
                    "finish it with that version, or delete it to start afresh"
                )
            blocks = range(len(self._header["block_sizes"]))
            self._population.restore(read_state(saved.part(f"blocks/{index}")) for index in blocks)
            return read_progress(saved.part("progress")), saved.header["iterations_done"]

    def note(self, progress: Storable, n_done: int) -> None:
        # One assignment, so that Ctrl-C cannot part a progress from its states.
        self._unsaved = (progress, n_done, self._population.snapshot())
        if self._throttle.is_due():
            self._save(progress, n_done, self._population.current())

    def save_on_leaving(self) -> None:
        if self._unsaved is None:
            return
        cause = f"that would take about {self._throttle.cost:.0f} s"
        if self._throttle.cost <= LONGEST_PARTING_SAVE:
            try:
                return self._save(*self._unsaved)
            except InputError as error:
                cause = str(error)
        outcome = "will resume from the last checkpoint" if self._path.exists() else "will start afresh"
        warnings.warn(f"The fit was not saved ({cause}), and {outcome}.", RuntimeWarning, stacklevel=2)

    def _save(self, progress: Storable, n_done: int, states: Iterable[Arrays]) -> None:
        blocks = ((f"blocks/{index}", arrays) for index, arrays in enumerate(states))
        parts = chain(self._fixed_parts.items(), [("progress", progress.to_arrays())], blocks)
        with self._throttle.copying():
            write_checkpoint(self._path, {**self._header, "iterations_done": n_done}, parts)
        self._unsaved = None


def _checked_path(checkpoint: Any, resume: bool) -> Path | None:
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


def _reopen(path: Path, sources: Sequence[Source], marks: Sequence[str]) -> tuple[int, Setup]:
    with read_checkpoint(path) as saved:
        before = saved.part("inputs")["fingerprints"].astype(str).tolist()
        identity.require_same_images(path, before, marks, sources)
        identity.warn_of_other_build(f"{path} was made by", saved.header["build"])
        columns = saved.part("placements")
        placements = [
            Placement(**{name: x[row] if x.ndim > 1 else x[row].item() for name, x in columns.items()})
            for row in range(len(sources))
        ]
        frame, settings = Frame.from_arrays(saved.part("frame")), Settings.from_dict(saved.header["settings"])
        return saved.header["seed"], Setup(frame, placements, settings)


def _placements(block: ImageBlock, state: Any, n_threads: int) -> tuple[Any, Arrays]:
    return state, {
        field.name: np.array([getattr(subject.placement, field.name) for subject in block.subjects])
        for field in fields(Placement)
    }
