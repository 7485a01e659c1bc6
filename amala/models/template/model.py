"""Fitting one template: each phase of the plan is a run of the SAEM loop."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from amala.execution.population import Population, add_arrays, join_arrays
from amala.models.template import tasks
from amala.models.template.appearance.shading import with_shading
from amala.models.template.appearance.temperature import temperature_from
from amala.models.template.outliers import are_outliers
from amala.models.template.parameters import Parameters, maximize
from amala.models.template.plan import Phase
from amala.saem.loop import State, Statistics, iterate
from amala.saem.schedule import Stage

TRACES = ("phase", "burn_in", "noise_variance", "temperature", "acceptance", "deformation_sd", "restarts")
# Of conjugate gradients for the template. They start from the last one, which is far off on a new resolution.
SOLVER_STEPS, FIRST_SOLVER_STEPS, CHEAP_VOXELS = 4, 30, 1 << 14


@dataclass(frozen=True)
class Progress:
    """How far a fit has come. With the blocks' states, it is all that is needed to go on."""

    phase: int
    state: State[Parameters]
    history: np.ndarray  # a row for each iteration of every phase so far, a column for each of TRACES

    def to_arrays(self) -> dict[str, np.ndarray]:
        parameters = {f"parameters.{name}": value for name, value in self.state.parameters.to_arrays().items()}
        return {
            "phase": np.asarray(self.phase),
            "history": self.history,
            **self.state.to_arrays(),
            **parameters,
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], plan: Sequence[Phase]) -> "Progress":
        phase = int(arrays["phase"])
        own = {name.removeprefix("parameters."): value for name, value in arrays.items()}
        parameters = Parameters.from_arrays(own, plan[phase].resolution)
        return cls(phase, State.from_arrays(arrays, parameters), arrays["history"])


@dataclass(frozen=True)
class TemplateProblem:
    population: Population
    phase: Phase
    n_threads: int

    def simulate(self, parameters: Parameters, stage: Stage) -> Statistics:
        task = partial(tasks.simulate, parameters=parameters, phase=self.phase, stage=stage)
        return self.population.reduce(task, add_arrays)

    def maximize(self, statistics: Statistics, parameters: Parameters, stage: Stage) -> Parameters:
        return update(statistics, parameters, self.phase, stage.iteration, self.n_threads)

    def restart(self) -> None:
        self.population.reduce(tasks.restart, add_arrays)


def update(statistics: Statistics, parameters: Parameters, phase: Phase, iteration: int, n_threads: int) -> Parameters:
    """The M-step, and during burn-in the temperature. Iteration 0 is the start of the phase."""
    resolution = phase.resolution
    if iteration <= phase.schedule.n_burn_in:
        given = resolution.settings.temperature if resolution.shrink == 1 else None
        temperature = given or temperature_from(statistics["residuals"])
        parameters = replace(parameters, temperature=temperature * phase.annealing_at(iteration))
    learn_covariance = iteration > phase.n_held
    n_steps = FIRST_SOLVER_STEPS if iteration == 0 and resolution.n_voxels <= CHEAP_VOXELS else SOLVER_STEPS
    return maximize(
        statistics, parameters, learn_covariance=learn_covariance, n_solver_steps=n_steps, n_threads=n_threads
    )


def fit_template(
    population: Population, plan: Sequence[Phase], seed: int, n_threads: int, progress: Progress | None = None
) -> Iterator[Progress]:
    """Yield after each iteration. Given one of those and the population as it then was, go on from there."""
    for index in range(progress.phase if progress else 0, len(plan)):
        phase = plan[index]
        if progress is None or progress.phase != index:
            history = progress.history if progress else np.empty((0, len(TRACES)))
            previous = progress.state.parameters if progress else None
            progress = Progress(index, enter(population, phase, previous, seed, n_threads), history)
        states = iterate(TemplateProblem(population, phase, n_threads), progress.state, phase.schedule)
        for state in states:
            progress = Progress(index, state, np.vstack([progress.history, trace(index, phase, state)]))
            yield progress


def enter(
    population: Population, phase: Phase, previous: Parameters | None, seed: int, n_threads: int
) -> State[Parameters]:
    left_out = np.empty(0, dtype=int)
    if previous is None:
        parameters = Parameters.at_prior(phase.resolution)
    else:
        task = partial(tasks.measure_misfit, parameters=previous)
        found = population.reduce(task, join_arrays)
        left_out = found["index"][are_outliers(found["misfit"])]
        if previous.resolution.settings.bias_correction:
            previous = _with_mean_shading(population, previous, left_out)
        parameters = previous.refined(phase.resolution, n_threads)
    task = partial(tasks.enter_phase, seed=seed, left_out=left_out)
    statistics = population.reduce(partial(task, parameters=parameters), add_arrays)
    if previous is None:
        # Residuals from a flat template say nothing about shading or temperature: first take the plain mean.
        parameters = maximize(statistics, parameters, learn_covariance=False, n_solver_steps=10, n_threads=n_threads)
        statistics = population.reduce(partial(task, parameters=parameters), add_arrays)
    return State.start(update(statistics, parameters, phase, 0, n_threads), statistics)


def _with_mean_shading(population: Population, parameters: Parameters, left_out: np.ndarray) -> Parameters:
    """Images are shaded to match the template, so nothing else would correct the template's own shading."""
    total = population.reduce(partial(tasks.sum_shading, left_out=left_out), add_arrays)
    return replace(
        parameters, raster=with_shading(parameters.resolution, parameters.raster, total["sums"] / total["count"])
    )


def trace(index: int, phase: Phase, state: State[Parameters]) -> list[float]:
    parameters, statistics = state.parameters, state.statistics
    count = max(float(statistics["count"]), 1e-12)
    squares = np.trace(statistics["z_dense"]) + statistics["z_diagonal"].sum()
    return [
        index,
        state.iteration <= phase.schedule.n_burn_in,
        parameters.noise_variance,
        parameters.temperature,
        float(statistics["accepted"]) / count,
        float(np.sqrt(squares / count / phase.resolution.settings.ndim)),
        state.kappa,
    ]
