"""Several templates as one model for SAEM.

Images come in groups, and each component is open to one group: a mixture has a single group, a classifier
one for each class. All components share the noise variance and the temperature.

The simulation step moves each image's chain under its own template. Every few iterations it first draws the
image's component with z integrated out: given z, which suits one template only, it would never change.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from amala._arrays import Arrays, add_arrays, join_arrays, nest, part_of, row_sums
from amala.execution.population import Block, Population
from amala.models.defaults import DRAWING_SHARE, FEWEST_MEMBERS, N_DRAWS
from amala.models.mixture import membership
from amala.models.mixture.membership import ComponentPopulation, MixtureState, reduce_each
from amala.models.mixture.scoring import Scorer, Scoring
from amala.models.mixture.start import start_assignments
from amala.models.template import tasks
from amala.models.template.appearance.temperature import no_residuals
from amala.models.template.model import TemplateModel
from amala.models.template.parameters import Parameters
from amala.models.template.plan import Phase
from amala.models.template.resolution import Resolution
from amala.models.template.settling import TRACES
from amala.saem.approximation import State, Statistics
from amala.saem.schedule import Schedule, Stage


@dataclass(frozen=True)
class Groups:
    of_images: np.ndarray  # every group has at least FEWEST_MEMBERS for each of several components
    of_components: np.ndarray  # ascending

    @property
    def is_mixture(self) -> bool:
        return not self.of_components.any()


@dataclass(frozen=True)
class Mixture:
    components: tuple[Parameters, ...]
    weights: np.ndarray  # they add up to 1 in each group

    def to_arrays(self) -> Arrays:
        return {"weights": self.weights} | nest({str(k): one.to_arrays() for k, one in enumerate(self.components)})

    @classmethod
    def from_arrays(cls, arrays: Arrays, resolution: Resolution) -> "Mixture":
        parts = (part_of(arrays, str(k)) for k in range(len(arrays["weights"])))
        return cls(tuple(Parameters.from_arrays(part, resolution) for part in parts), arrays["weights"])


@dataclass(frozen=True)
class MixtureModel:
    """Its statistics have the component as their first axis."""

    population: Population
    groups: Groups
    phase: Phase
    is_last: bool  # of the phases: only then are the assignments drawn
    seed: int
    n_threads: int
    left_out: tuple[int, ...] | None = ()  # as in TemplateModel

    read_chains = staticmethod(MixtureState.from_arrays)

    def schedule_after(self, history: Sequence[np.ndarray]) -> Schedule:
        return self.phase.schedule_after(np.array([rows[0] for rows in history]))

    @property
    def _components(self) -> list[TemplateModel]:
        members = (ComponentPopulation(self.population, k) for k in range(len(self.groups.of_components)))
        return [
            TemplateModel(population, self.phase, self.seed, self.n_threads, self.left_out) for population in members
        ]

    def enter(self, previous: Mixture | None) -> State[Mixture]:
        if previous is None:
            settings, groups = self.phase.resolution.settings, self.groups
            start = start_assignments(self.population, settings, groups.of_images, groups.of_components, self.seed)
            start = refill(start, groups, np.zeros(len(start)))
            self.population.reduce(partial(membership.enrol, assignments=start), add_arrays)
        states = [model.enter(previous.components[k] if previous else None) for k, model in enumerate(self._components)]
        statistics = _stack([state.statistics for state in states])
        return State.start(_tie([state.parameters for state in states], statistics, self.groups), statistics)

    def simulate(self, parameters: Mixture, stage: Stage) -> Statistics:
        if self._draws_assignments(stage):
            shape = len(self.groups.of_images), len(self.groups.of_components)
            noise = np.random.default_rng([self.seed, stage.iteration]).gumbel(size=shape)  # its argmax is a draw
            scorer = Scorer(parameters.components, parameters.weights)
            self._reassign(parameters, scorer.likelihood if self.groups.is_mixture else scorer.quickly, noise)
        steps = {
            k: partial(tasks.simulate, parameters=component, phase=self.phase, stage=stage)
            for k, component in enumerate(parameters.components)
        }
        results = reduce_each(self.population, steps, add_arrays)
        return _stack([model.completed(results[k]) for k, model in enumerate(self._components)])

    def maximize(self, statistics: Statistics, parameters: Mixture, stage: Stage) -> Mixture:
        pooled = {name: statistics[name].sum(axis=0) for name in no_residuals(self.phase.resolution.settings)}
        components = [
            model.maximize(of_component(statistics, k) | pooled, parameters.components[k], stage)
            for k, model in enumerate(self._components)
        ]
        return _tie(components, statistics, self.groups)

    def restart(self) -> None:
        for model in self._components:
            model.restart()

    def trace(self, number: int, stage: Stage, state: State[Mixture]) -> np.ndarray:
        """(1 + components, TRACES): the mean over all the images, then each component's."""
        components = enumerate(zip(self._components, state.parameters.components, strict=True))
        rows = [
            model.trace(number, stage, replace(state, parameters=own, statistics=of_component(state.statistics, k)))  # type: ignore[arg-type]
            for k, (model, own) in components
        ]
        average = partial(np.average, axis=0, weights=state.statistics["count"] + 1e-9)
        mean = rows[0] + average(rows - rows[0])  # about the first, so that what they share stays exact
        is_sd = [name.endswith("_sd") for name in TRACES]
        return np.array([np.where(is_sd, np.sqrt(average(np.square(rows))), mean), *rows])

    def read_parameters(self, arrays: Arrays) -> Mixture:
        return Mixture.from_arrays(arrays, self.phase.resolution)

    def settle(self, mixture: Mixture) -> np.ndarray:
        """Put each image in its most probable component, and return the scores."""
        return self._reassign(mixture, Scorer(mixture.components, mixture.weights).likelihood, 0.0)

    def _reassign(self, mixture: Mixture, scoring: Scoring, noise: np.ndarray | float) -> np.ndarray:
        """By the highest score plus noise. A score is -inf for the components of other groups."""
        found = self.population.reduce(partial(_score, scoring=scoring, groups=self.groups), join_arrays)
        chosen = refill((found["scores"] + noise).argmax(axis=1), self.groups, found["misfit"])
        self.population.reduce(
            partial(membership.regroup, assignments=chosen, components=mixture.components), add_arrays
        )
        return found["scores"]

    def _draws_assignments(self, stage: Stage) -> bool:
        """At even intervals, and for as long as burn-in goes on."""
        span = max(DRAWING_SHARE * self.phase.schedule.n_iterations, 1)
        is_due = stage.iteration * N_DRAWS // span > (stage.iteration - 1) * N_DRAWS // span
        has_choice = self.is_last and np.bincount(self.groups.of_components).max() > 1
        return bool(has_choice and is_due and (stage.burn_in or stage.iteration < span + 1))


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
) -> tuple[MixtureState, Arrays]:
    own = groups.of_images[block.indices]
    scores, misfit = np.where(own[:, None] == groups.of_components, 0, -np.inf), np.zeros(len(own))
    for group in np.unique(own):
        rows, among = np.flatnonzero(own == group), np.flatnonzero(groups.of_components == group)
        if len(among) > 1:
            scores[np.ix_(rows, among)], misfit[rows] = scoring(block.images[rows], among, n_threads)
    return state, {"scores": scores, "misfit": misfit}


def _tie(components: Sequence[Parameters], statistics: Statistics, groups: Groups) -> Mixture:
    """One noise level for all, and weights under a Dirichlet prior that is worth an image each."""
    likelihoods, observed = [one.likelihood for one in components], statistics["observed"] + 1e-9
    variances = np.average([one.noise_variances for one in likelihoods], axis=0, weights=observed)
    temperature = float(np.average([one.temperature for one in likelihoods], weights=row_sums(observed)))
    tied = (replace(one, temperature=temperature).with_noise(variances) for one in likelihoods)
    counts = statistics["count"] + 1
    return Mixture(
        tuple(replace(one, likelihood=likelihood) for one, likelihood in zip(components, tied, strict=True)),
        counts / np.bincount(groups.of_components, counts)[groups.of_components],
    )


def _stack(parts: Sequence[Statistics]) -> Statistics:
    return {name: np.stack([part[name] for part in parts]) for name in parts[0]}


def of_component(statistics: Statistics, component: int) -> Statistics:
    return {name: value[component, ...] for name, value in statistics.items()}
