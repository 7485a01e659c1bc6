"""One run of the SAEM loop on a user's model."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from amala._arrays import Arrays
from amala._checks import as_finite_array
from amala._errors import InputError
from amala._feedback import progress_bar
from amala.saem.approximation import State, Statistics
from amala.saem.convergence import Moments, Verdict, judge_chains, judge_history
from amala.saem.latent_chains import LatentModel, Named, Simulation
from amala.saem.loop import iterate
from amala.saem.schedule import Schedule, Stage
from amala.samplers.base import Sampler
from amala.samplers.mode import Mode

# Simulation steps before the first M-step, which would shrink every variance around chains still at rest.
_WARM_UP = 30
_WARMING = Stage(0, gain=1.0, burn_in=True, tuning=1.0)
_METHODS = ("start", "log_density", "statistics", "maximize")


class Run:
    """A `LatentModel` as the loop's problem."""

    def __init__(self, model: LatentModel, sampler: Sampler, schedule: Schedule, *, n_steps: int, seed: int) -> None:
        if isinstance(model, type) or not all(callable(getattr(model, name, None)) for name in _METHODS):
            raise InputError(f"model must be an object with the methods {', '.join(_METHODS)}; got {model!r}")
        self.model, self.sampler, self.schedule = model, sampler, schedule
        first, z = _checked_start(model.start())
        self.simulation = Simulation(model, sampler, z, seed, n_steps)
        self.simulation.check_start(first)
        for _ in range(_WARM_UP):
            self.simulation.advance(first, _WARMING)
        self._start = self.simulation.chains.position.copy()
        self.state = State.start(first, self._statistics(first))
        self.moments = Moments()
        self._mean: Statistics = {}

    def finish(self, describe: Callable[[Named], Named], progress: bool | None) -> Arrays:
        """Run to the end, and stack what `describe` makes of each iteration's parameters."""
        rows = []
        with progress_bar(progress, self.schedule.n_iterations, "SAEM", "it") as bar:
            for state in iterate(self, self.state, self.schedule):
                self._average(state)
                rows.append(describe(state.parameters))
                bar.update()
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def judge(self, history: Arrays, slack: Mapping[str, float], name_row: Callable[[int], str]) -> Verdict:
        verdict = [] if isinstance(self.sampler, Mode) else judge_chains(self.moments, name_row)
        if self.state.nu < self.schedule.n_iterations - self.schedule.n_burn_in:
            verdict.append(
                f"SAEM restarted {self.state.kappa} times, last after burn-in, because the statistics were "
                "not finite or grew without bound. Check the model and its starting values."
            )
        return verdict + judge_history(history, slack)

    def estimate(self) -> Named:
        """The M-step on the mean of the statistics since burn-in (Polyak averaging), or since a restart."""
        return self.maximize(self._mean, self.state.parameters, _WARMING)

    def simulate(self, parameters: Named, stage: Stage) -> Statistics:
        self.simulation.advance(parameters, stage)
        return self._statistics(parameters)

    def maximize(self, statistics: Statistics, parameters: Named, stage: Stage) -> Named:
        answer = self.model.maximize(_as_arrays("statistics", statistics), dict(parameters))
        updated = _as_arrays("maximize", answer)
        if (shapes := _shapes(updated)) != _shapes(parameters):
            raise InputError(f"model.maximize returned {shapes}, but model.start gave {_shapes(parameters)}")
        return _finite("maximize", updated)

    def restart(self) -> None:
        self.simulation.chains.position[:] = self._start

    def _average(self, state: State[Named]) -> None:
        self.state = state
        if state.iteration <= self.schedule.n_burn_in + 1 or state.nu <= 1:
            self.moments, self._mean = Moments(), state.statistics
        self.moments.add(self.simulation.chains.position, self.simulation.acceptance)
        count = self.moments.count
        self._mean = {name: mean + (state.statistics[name] - mean) / count for name, mean in self._mean.items()}

    def _statistics(self, parameters: Named) -> Statistics:
        z = self.simulation.chains.position.copy()
        return _as_arrays("statistics", self.model.statistics(z, parameters))


def _checked_start(answer: object) -> tuple[Named, np.ndarray]:
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        raise InputError(f"model.start must return the pair (parameters, z), got {type(answer).__name__}")
    z = as_finite_array("the z from model.start", answer[1])
    if z.ndim != 2:
        raise InputError(f"the z from model.start must have shape (n, dim), got {z.shape}")
    return _finite("start", _as_arrays("start", answer[0])), z


def _as_arrays(method: str, named: Any) -> dict[str, Any]:
    """Copies in float64. Numbers stay numbers."""
    try:
        return {name: np.array(value, dtype=np.float64)[()] for name, value in named.items()}
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"model.{method} must give a dict of numbers or arrays of numbers") from None


def _finite(method: str, parameters: Named) -> Named:
    for name, value in parameters.items():
        if not np.isfinite(value).all():
            raise InputError(f"model.{method} gave a parameter {name!r} that is not finite")
    return parameters


def _shapes(named: Named) -> dict[str, tuple[int, ...]]:
    return {name: np.shape(value) for name, value in named.items()}
