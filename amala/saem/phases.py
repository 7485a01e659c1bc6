"""A fit as a series of phases, each a run of Algorithm 1 that starts from the parameters of the last."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from amala._arrays import Arrays, Storable, nest, part_of
from amala.saem.approximation import State
from amala.saem.loop import Problem, iterate
from amala.saem.schedule import Schedule, Stage

Stored = TypeVar("Stored", bound=Storable)  # parameters that a checkpoint can hold


class Model(Problem[Stored], Protocol[Stored]):
    """A model with its chains, during one phase."""

    def schedule_after(self, history: Sequence[np.ndarray]) -> Schedule:
        """Given this phase's rows so far and nothing else, so that a resumed fit decides as it would have."""

    def enter(self, previous: Stored | None) -> State[Stored]:
        """Carry the chains and the parameters over from the phase before, or start them."""

    def trace(self, number: int, stage: Stage, state: State[Stored]) -> np.ndarray:
        """The history's row for an iteration of this phase, whose number is given."""

    def read_parameters(self, arrays: Arrays) -> Stored: ...

    def read_chains(self, arrays: Arrays) -> Storable:
        """The state of one block."""


@dataclass(frozen=True)
class Progress(Generic[Stored]):
    """How far a fit has come. With the chains, it is all that is needed to go on."""

    phase: int
    state: State[Stored]
    history: tuple[np.ndarray, ...]  # a row for each iteration of every phase so far

    @property
    def of_phase(self) -> tuple[np.ndarray, ...]:
        return self.history[len(self.history) - self.state.iteration :]

    def to_arrays(self) -> Arrays:
        place = {"phase": np.asarray(self.phase), "history": np.array(self.history)}
        return place | self.state.to_arrays() | nest({"parameters": self.state.parameters.to_arrays()})

    @classmethod
    def from_arrays(cls, arrays: Arrays, models: Sequence[Model[Stored]]) -> "Progress[Stored]":
        phase = int(arrays["phase"])
        parameters = models[phase].read_parameters(part_of(arrays, "parameters"))
        return cls(phase, State.from_arrays(arrays, parameters), tuple(arrays["history"]))


def run_phases(
    models: Sequence[Model[Stored]],
    progress: Progress[Stored] | None,
    callbacks: Sequence[Callable[[Progress[Stored]], None]],
) -> Progress[Stored]:
    """Go on from `progress`, or start, with one model a phase. The callbacks see each iteration, and change nothing."""
    progress = progress or Progress(0, models[0].enter(None), ())
    for number, model in enumerate(models[progress.phase :], start=progress.phase):
        if number > progress.phase:
            progress = Progress(number, model.enter(progress.state.parameters), progress.history)
        while progress.state.iteration < (schedule := model.schedule_after(progress.of_phase)).n_iterations:
            state = next(iterate(model, progress.state, schedule))
            row = model.trace(number, schedule.stage(state.iteration), state)
            progress = Progress(number, state, (*progress.history, row))
            for callback in callbacks:
                callback(progress)
    return progress
