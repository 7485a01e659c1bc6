"""One template as a model for SAEM: how a phase starts, its simulation step and its M-step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from amala._arrays import Arrays, add_arrays, join_arrays
from amala.execution.population import Population
from amala.models.defaults import CHEAP_VOXELS, FIRST_SOLVER_STEPS, LUMPED_SOLVER_STEPS, SOLVER_STEPS
from amala.models.template import tasks
from amala.models.template.appearance.likelihood import Likelihood
from amala.models.template.appearance.shading import with_shading
from amala.models.template.appearance.temperature import temperature_from
from amala.models.template.block_state import BlockState
from amala.models.template.collapsed import Collapsed, with_latest
from amala.models.template.effects import Effects
from amala.models.template.empirical_bayes import centred, no_evidence
from amala.models.template.outliers import UsualMismatch
from amala.models.template.parameters import Parameters
from amala.models.template.plan import Phase
from amala.models.template.prior import Prior
from amala.saem.approximation import LATEST, State, Statistics
from amala.saem.schedule import Schedule, Stage


class Suspects(NamedTuple):
    """Foreign images are looked for when the last phase starts. Until then, those that may be shape nothing."""

    waiting: np.ndarray  # all that were aligned poorly in the mean's contrast
    foreign: np.ndarray  # those of them that were aligned well in another


@dataclass(frozen=True)
class TemplateModel:
    population: Population
    phase: Phase
    seed: int
    n_threads: int
    left_out: tuple[int, ...] | None = ()  # from the start; outliers join them, unless it is None
    suspects: Suspects | None = None  # None: no image is taken for another contrast
    is_last: bool = False
    design: np.ndarray | None = None  # the images' covariates, as `Effects` takes them

    read_chains = staticmethod(BlockState.from_arrays)

    def schedule_after(self, history: Sequence[np.ndarray]) -> Schedule:
        return self.phase.schedule_after(np.array(history))

    def enter(self, previous: Parameters | None) -> State[Parameters]:
        resolution, left_out = self.phase.resolution, np.array(self.left_out or (), dtype=int)
        suspects = self.suspects.waiting if self.suspects else np.empty(0, int)
        if previous is None:
            parameters = Parameters(Likelihood.flat(resolution), Prior.initial(resolution))
        else:
            left_out = np.union1d(left_out, self._outliers(previous, np.union1d(left_out, suspects)))
            likelihood = self._with_mean_shading(previous.likelihood, np.union1d(left_out, suspects))
            prior = Prior.initial(resolution, previous.prior.mean_z)
            parameters = Parameters(likelihood.refined(resolution, self.n_threads), prior)
        left_out = left_out if self.is_last else np.union1d(left_out, suspects)
        if self.design is not None:
            effects = Effects.initial(self.design.shape[1], resolution, previous.effects if previous else None)
            parameters = replace(parameters, effects=effects)
        task = partial(tasks.enter_phase, seed=self.seed, left_out=left_out, design=self.design)
        statistics = self.population.reduce(partial(task, parameters=parameters), add_arrays)
        if previous is None:
            # Residuals from a flat template say nothing about shading or temperature: first take the plain mean.
            parameters = replace(parameters, likelihood=parameters.likelihood.maximize(statistics, 10, self.n_threads))
            statistics = self.population.reduce(partial(task, parameters=parameters), add_arrays)
        if self.phase.learns_prior:
            statistics = with_latest(statistics) | no_evidence(resolution.n_dense, resolution.dim)
        return State.start(self.maximize(statistics, parameters, self.phase.schedule.stage(0)), statistics)

    def simulate(self, parameters: Parameters, stage: Stage) -> Statistics:
        task = partial(tasks.simulate, parameters=parameters, phase=self.phase, stage=stage, design=self.design)
        return self.completed(self.population.reduce(task, add_arrays))

    def completed(self, sums: Statistics) -> Statistics:
        """The sums over all the images, with what learning the prior needs besides."""
        return with_latest(centred(sums)) if self.phase.learns_prior else sums

    def maximize(self, statistics: Statistics, parameters: Parameters, stage: Stage) -> Parameters:
        """The M-step, and during burn-in the temperature. Iteration 0 is the start of the phase."""
        resolution, settings, k = self.phase.resolution, self.phase.resolution.settings, stage.iteration
        likelihood, prior, is_free = parameters.likelihood, parameters.prior, k > self.phase.n_held
        if stage.burn_in:
            temperature, cautions = temperature_from(likelihood, statistics)
            if resolution.shrink > 1:
                temperature = settings.coarse_temperature(temperature)
            elif settings.temperature:
                temperature, cautions = settings.temperature, 1.0
            likelihood = replace(likelihood, temperature=temperature * self.phase.annealing_at(k), cautions=cautions)
        n_steps = FIRST_SOLVER_STEPS if k == 0 and resolution.n_voxels <= CHEAP_VOXELS else SOLVER_STEPS
        n_steps = LUMPED_SOLVER_STEPS if likelihood.photometry.is_lumped else n_steps
        collapsed = None
        if is_free and self.phase.learns_prior and min(statistics["count"], statistics[LATEST + "count"]) > 1:
            prior = prior.relearnt(statistics, likelihood.temperature, burn_in=stage.burn_in)
            collapsed = Collapsed.of(prior, statistics)
        likelihood = likelihood.maximize(statistics, n_steps, self.n_threads)
        effects = parameters.effects and parameters.effects.maximize(statistics, resolution, burn_in=stage.burn_in)
        return Parameters(likelihood, prior.maximize(statistics, learn_covariance=is_free), collapsed, effects)

    def restart(self) -> None:
        self.population.reduce(tasks.restart, add_arrays)

    def trace(self, number: int, stage: Stage, state: State[Parameters]) -> np.ndarray:
        """In the order of `settling.TRACES`."""
        likelihood, statistics = state.parameters.likelihood, state.statistics
        count = max(float(statistics["count"]), 1e-12)
        squares = np.trace(statistics["z_dense"]) + statistics["z_diagonal"].sum()
        place = number, stage.burn_in
        chains = statistics["accepted"] / count, np.sqrt(squares / count / self.phase.resolution.settings.ndim)
        prior, template, ndim = state.parameters.prior, likelihood.template, self.phase.resolution.settings.ndim
        detail = np.sqrt(sum(np.mean(np.square(np.diff(template, axis=axis))) for axis in range(-ndim, 0)))
        learnt = np.sqrt(prior.variances.sum() / ndim), prior.weight, detail
        return np.array([*place, likelihood.noise_variance, likelihood.temperature, *chains, state.kappa, *learnt])

    def read_parameters(self, arrays: Arrays) -> Parameters:
        return Parameters.from_arrays(arrays, self.phase.resolution)

    def _outliers(self, parameters: Parameters, left_out: np.ndarray) -> np.ndarray:
        """When it is time, foreign images are first matched as such."""
        suspects = self.suspects if self.is_last else None
        if self.left_out is None and not suspects:
            return np.empty(0, int)
        found = self.population.reduce(partial(tasks.measure_mismatch, parameters=parameters), join_arrays)
        usual = UsualMismatch.of(found["mismatch"][~np.isin(found["index"], left_out)])
        if suspects:
            task = partial(tasks.translate_foreign, parameters=parameters, suspects=suspects.foreign)
            found = self.population.reduce(partial(task, found=found, usual=usual), join_arrays)
        return np.asarray(found["index"][usual.is_exceeded_by(found["mismatch"]) & (self.left_out is not None)])

    def _with_mean_shading(self, likelihood: Likelihood, left_out: np.ndarray) -> Likelihood:
        """Images are shaded to match the template, so nothing else would correct the template's own shading."""
        if not likelihood.resolution.settings.bias_correction:
            return likelihood
        total = self.population.reduce(partial(tasks.sum_shading, left_out=left_out), add_arrays)
        return with_shading(likelihood, total["sums"] / total["count"])
