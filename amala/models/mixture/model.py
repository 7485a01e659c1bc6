"""Fitting several templates in one run of the SAEM loop.

Images come in groups, and each component is open to one group: a mixture has a single group, a classifier
one for each class. All components share the noise variance and the temperature.

The simulation step moves each image's chain under its own template. Every few iterations it first draws the
image's component with z integrated out: given z, which suits one template only, it would never change.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from amala.execution.population import Block, Population, add_arrays, join_arrays
from amala.models.mixture import membership
from amala.models.mixture.membership import ComponentPopulation, MixtureState, reduce_each
from amala.models.mixture.scoring import Scorer
from amala.models.mixture.start import start_assignments
from amala.models.template import tasks
from amala.models.template.model import TRACES, enter, trace, update
from amala.models.template.parameters import Parameters
from amala.models.template.plan import Phase
from amala.models.template.resolution import Resolution
from amala.saem.loop import State, Statistics, iterate
from amala.saem.schedule import Schedule, Stage

FEWEST_MEMBERS = 2
N_DRAWS = 6  # of the assignments, in the last phase
DRAWING_SHARE = 0.7  # of its iterations; in the rest, the averages settle

Scoring = Callable[[np.ndarray, np.ndarray, int], tuple[np.ndarray, np.ndarray]]  # a method of Scorer


@dataclass(frozen=True)
class Groups:
    of_images: np.ndarray  # every group has at least FEWEST_MEMBERS for each of several components
    of_components: np.ndarray  # ascending


@dataclass(frozen=True)
class Mixture:
    components: tuple[Parameters, ...]
    weights: np.ndarray  # they add up to 1 in each group

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"weights": self.weights, **membership.by_component(dict(enumerate(self.components)))}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], resolution: Resolution) -> "Mixture":
        parts = (membership.of_component(arrays, k) for k in range(len(arrays["weights"])))
        return cls(tuple(Parameters.from_arrays(part, resolution) for part in parts), arrays["weights"])


@dataclass(frozen=True)
class MixtureProgress:
    """How far a fit has come. The statistics have the component as their first axis."""

    phase: int
    state: State[Mixture]
    history: np.ndarray  # (iterations, 1 + components, TRACES): of all images, then of each component

    def to_arrays(self) -> dict[str, np.ndarray]:
        place = {"phase": np.asarray(self.phase), "history": self.history}
        return place | self.state.to_arrays() | self.state.parameters.to_arrays()

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], plan: Sequence[Phase]) -> "MixtureProgress":
        phase = int(arrays["phase"])
        mixture = Mixture.from_arrays(arrays, plan[phase].resolution)
        return cls(phase, State.from_arrays(arrays, mixture), arrays["history"])


@dataclass(frozen=True)
class MixtureProblem:
    population: Population
    groups: Groups
    phase: Phase
    draws: Sequence[int]  # the iterations at which assignments are drawn
    seed: int
    n_threads: int

    def simulate(self, parameters: Mixture, stage: Stage) -> Statistics:
        if stage.iteration in self.draws:
            scorer = Scorer(parameters.components, parameters.weights)
            scores, misfit = _score_population(self.population, self.groups, scorer.quickly)
            noise = np.random.default_rng([self.seed, stage.iteration]).gumbel(size=scores.shape)
            assignments = refill((scores + noise).argmax(axis=1), self.groups, misfit)
            move_images(self.population, assignments, parameters)
        steps = {
            k: partial(tasks.simulate, parameters=component, phase=self.phase, stage=stage)
            for k, component in enumerate(parameters.components)
        }
        results = reduce_each(self.population, steps, add_arrays)
        return _stack([results[k] for k in steps])

    def maximize(self, statistics: Statistics, parameters: Mixture, stage: Stage) -> Mixture:
        pooled = {"residuals": statistics["residuals"].sum(axis=0)}
        components = [
            update(_part(statistics, k) | pooled, component, self.phase, stage.iteration, self.n_threads)
            for k, component in enumerate(parameters.components)
        ]
        return _tie(components, statistics, self.groups)

    def restart(self) -> None:
        reduce_each(self.population, dict.fromkeys(range(len(self.groups.of_components)), tasks.restart), add_arrays)


def fit_mixture(
    population: Population,
    groups: Groups,
    plan: Sequence[Phase],
    seed: int,
    n_threads: int,
    progress: MixtureProgress | None = None,
) -> Iterator[MixtureProgress]:
    """Yield after each iteration. Given one of those and the population as it then was, go on from there."""
    if progress is None:
        assignments = start_assignments(
            population, plan[-1].resolution.settings, groups.of_images, groups.of_components, seed
        )
        assignments = refill(assignments, groups, np.zeros(len(assignments)))
        population.reduce(partial(membership.enrol, assignments=assignments), add_arrays)
    has_choice = np.bincount(groups.of_components).max() > 1
    for index in range(progress.phase if progress else 0, len(plan)):
        phase = plan[index]
        if progress is None or progress.phase != index:
            history = progress.history if progress else np.empty((0, 1 + len(groups.of_components), len(TRACES)))
            previous = progress.state.parameters if progress else None
            start = _enter(population, groups, phase, previous, seed, n_threads)
            progress = MixtureProgress(index, start, history)
        draws = _draws(phase.schedule) if has_choice and index == len(plan) - 1 else []
        problem = MixtureProblem(population, groups, phase, draws, seed, n_threads)
        for state in iterate(problem, progress.state, phase.schedule):
            history = np.concatenate([progress.history, [_traces(index, phase, state)]])
            progress = MixtureProgress(index, state, history)
            yield progress


def _score_population(population: Population, groups: Groups, scoring: Scoring) -> tuple[np.ndarray, np.ndarray]:
    """A score is -inf for the components of other groups."""
    found = population.reduce(partial(_score, scoring=scoring, groups=groups), join_arrays)
    return found["scores"], found["misfit"]


def settle(population: Population, groups: Groups, mixture: Mixture) -> np.ndarray:
    """Put each image in its most probable component, and return the scores."""
    scores, misfit = _score_population(population, groups, Scorer(mixture.components, mixture.weights).carefully)
    move_images(population, refill(scores.argmax(axis=1), groups, misfit), mixture)
    return scores


def move_images(population: Population, assignments: np.ndarray, mixture: Mixture) -> None:
    population.reduce(partial(membership.regroup, assignments=assignments, components=mixture.components), add_arrays)


def refill(assignments: np.ndarray, groups: Groups, misfit: np.ndarray) -> np.ndarray:
    """An emptied component starts again from the worst explained images that the others can spare."""
    assignments = assignments.copy()
    counts = np.bincount(assignments, minlength=len(groups.of_components))
    for k in np.flatnonzero(counts < FEWEST_MEMBERS):
        own = np.flatnonzero(groups.of_images == groups.of_components[k])
        for image in own[np.argsort(-misfit[own], kind="stable")]:
            if counts[k] < FEWEST_MEMBERS < counts[assignments[image]]:
                counts[assignments[image]] -= 1
                counts[k] += 1
                assignments[image] = k
    return assignments


def _score(
    block: Block, state: MixtureState, n_threads: int, *, scoring: Scoring, groups: Groups
) -> tuple[MixtureState, dict[str, np.ndarray]]:
    own = groups.of_images[block.indices]
    scores, misfit = np.where(own[:, None] == groups.of_components, 0, -np.inf), np.zeros(len(own))
    for group in np.unique(own):
        rows, among = np.flatnonzero(own == group), np.flatnonzero(groups.of_components == group)
        if len(among) > 1:
            scores[np.ix_(rows, among)], misfit[rows] = scoring(block.images[rows], among, n_threads)
    return state, {"scores": scores, "misfit": misfit}


def _draws(schedule: Schedule) -> list[int]:
    last = max(DRAWING_SHARE * schedule.n_iterations, 1)
    return np.ceil(np.linspace(0, last, N_DRAWS + 1)[1:]).astype(int).tolist()


def _enter(
    population: Population, groups: Groups, phase: Phase, previous: Mixture | None, seed: int, n_threads: int
) -> State[Mixture]:
    states = [
        enter(ComponentPopulation(population, k), phase, previous.components[k] if previous else None, seed, n_threads)
        for k in range(len(groups.of_components))
    ]
    statistics = _stack([state.statistics for state in states])
    return State.start(_tie([state.parameters for state in states], statistics, groups), statistics)


def _tie(components: Sequence[Parameters], statistics: Statistics, groups: Groups) -> Mixture:
    """One noise level for all, and weights under a Dirichlet prior that is worth an image each."""
    levels = [(component.noise_variance, component.temperature) for component in components]
    variance, temperature = np.average(levels, axis=0, weights=statistics["observed"] + 1e-9).tolist()
    counts = statistics["count"] + 1
    return Mixture(
        tuple(replace(one, noise_variance=variance, temperature=temperature) for one in components),
        counts / np.bincount(groups.of_components, counts)[groups.of_components],
    )


def _traces(index: int, phase: Phase, state: State[Mixture]) -> list[list[float]]:
    components = state.parameters.components
    parts = [_part(state.statistics, k) for k in range(len(components))]
    total = {name: value.sum(axis=0) for name, value in state.statistics.items()}
    return [
        trace(index, phase, State(parameters, statistics, {}, {}, state.iteration, state.kappa))
        for parameters, statistics in zip([components[0], *components], [total, *parts], strict=True)
    ]


def _stack(parts: Sequence[Statistics]) -> Statistics:
    return {name: np.stack([part[name] for part in parts]) for name in parts[0]}


def _part(statistics: Statistics, component: int) -> Statistics:
    return {name: value[component, ...] for name, value in statistics.items()}
