"""Which images of a block belong to which component, and the chain of each under its own template."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from amala._arrays import Arrays, nest, part_of
from amala._core.threads import Result
from amala.execution.population import Block, Population, Task
from amala.models.template.appearance.shading import estimate_shading
from amala.models.template.block_state import BlockState
from amala.models.template.inference import ModeFinder
from amala.models.template.parameters import Parameters


@dataclass(frozen=True, eq=False)
class Members:
    """Some rows of a block, which the tasks of a single template take for a block."""

    block: Block
    rows: np.ndarray

    @cached_property
    def images(self) -> np.ndarray:
        return self.block.images[self.rows]

    @property
    def indices(self) -> np.ndarray:
        return np.asarray(self.block.indices)[self.rows]


@dataclass(frozen=True)
class MixtureState:
    """What a block keeps: each image's component, and by component the state of its members, in order."""

    assignments: np.ndarray
    parts: Mapping[int, BlockState]

    def __getstate__(self) -> dict:
        return {"assignments": self.assignments, "parts": self.parts}

    def rows(self, component: int) -> np.ndarray:
        return np.flatnonzero(self.assignments == component)

    @cached_property
    def whole(self) -> BlockState:
        """The parts put together in the block's order. A metric belongs to a template, and is left out."""
        order = np.argsort(np.concatenate([self.rows(component) for component in self.parts]))
        tables = [replace(part, metric=None, curvature=None).to_arrays() for part in self.parts.values()]
        return BlockState.from_arrays(
            {name: np.concatenate([table[name] for table in tables])[order] for name in tables[0]}
        )

    def to_arrays(self) -> Arrays:
        return {"labels": self.assignments} | nest({str(k): part.to_arrays() for k, part in self.parts.items()})

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "MixtureState":
        assignments = arrays["labels"]
        present = np.unique(assignments).tolist()
        return cls(assignments, {k: BlockState.from_arrays(part_of(arrays, str(k))) for k in present})


def select(state: MixtureState, *, component: int) -> tuple[np.ndarray, BlockState]:
    return state.rows(component), state.whole


def reduce_each(
    population: Population, tasks: Mapping[int, Task[Result]], combine: Callable[[Result, Result], Result]
) -> dict[int, Result]:
    """Run each component's task on its members, in one pass. A component with none has no result."""
    return population.reduce(partial(_run_each, tasks=tasks), partial(_combine_each, combine=combine))


def _run_each(
    block: Block, state: MixtureState, n_threads: int, *, tasks: Mapping[int, Task[Result]]
) -> tuple[MixtureState, dict[int, Result]]:
    parts, results = dict(state.parts), {}
    for k in np.unique(state.assignments).tolist():
        if k in tasks:
            parts[k], results[k] = tasks[k](Members(block, state.rows(k)), parts.get(k), n_threads)
    return MixtureState(state.assignments, parts) if results else state, results


def _combine_each(
    total: dict[int, Result], more: dict[int, Result], *, combine: Callable[[Result, Result], Result]
) -> dict[int, Result]:
    return total | {k: combine(total[k], result) if k in total else result for k, result in more.items()}


@dataclass(frozen=True)
class ComponentPopulation:
    """The members of one component, of which there must be some, as a population of their own."""

    population: Population
    component: int

    def reduce(self, task: Task[Result], combine: Callable[[Result, Result], Result]) -> Result:
        return reduce_each(self.population, {self.component: task}, combine)[self.component]


def enrol(block: Block, state: None, n_threads: int, *, assignments: np.ndarray) -> tuple[MixtureState, dict]:
    """`assignments` is of the whole population, here and below."""
    return MixtureState(assignments[block.indices], {}), {}


def regroup(
    block: Block,
    state: MixtureState,
    n_threads: int,
    *,
    assignments: np.ndarray,
    components: tuple[Parameters, ...],
) -> tuple[MixtureState, dict]:
    """A deformation is useless for another template, so an image that moves starts at its new mode."""
    assignments = assignments[block.indices]
    moves = assignments != state.assignments
    if not moves.any():
        return state, {}
    table, parts = state.whole.to_arrays(), {}
    for k in np.unique(assignments).tolist():
        rows = np.flatnonzero(assignments == k)
        if np.array_equal(rows, state.rows(k)):
            parts[k] = state.parts[k]
            continue
        part = parts[k] = BlockState.from_arrays({name: column[rows] for name, column in table.items()})
        if (new := moves[rows]).any():
            parameters, images = components[k], block.images[rows[new]]
            z = ModeFinder(parameters, n_threads)(images, n_threads).z
            part.chains.position[new] = part.start[new] = part.posterior_mean[new] = z
            part.weights[new] = 1
            if part.shading is not None:
                part.shading[new] = estimate_shading(parameters.likelihood, images, z, n_threads)
    return MixtureState(assignments, parts), {}
