"""The SAEM loop: Algorithm 1 of Allassonnière and Kuhn, for any model and sampler."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from math import inf, isfinite
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from amala._errors import InputError
from amala.saem.schedule import Schedule, Stage
from amala.saem.truncation import Truncation

Statistics = dict[str, np.ndarray]
Parameters = TypeVar("Parameters")

# Statistics can fill much of the memory. A chunk stays in cache, so each array is read from memory once.
_CHUNK = 1 << 15
_COUNTERS = ("iteration", "kappa", "nu", "zeta")
_DEFAULT_TRUNCATION = Truncation()


class Problem(Protocol[Parameters]):
    """A model with its Markov chains."""

    def simulate(self, parameters: Parameters, stage: Stage) -> Statistics:
        """Move the chains and return S(z) in new arrays, which the loop overwrites and keeps."""

    def maximize(self, statistics: Statistics, parameters: Parameters, stage: Stage) -> Parameters:
        """Return the parameters that best fit `statistics`, which must be left unchanged."""

    def restart(self) -> None:
        """Put the chains back at their start."""


@dataclass(frozen=True)
class State(Generic[Parameters]):
    """All that the loop keeps between iterations. Its arrays are never written to.

    `units` holds the scale against which truncation measures each statistic: the larger of its start
    and of its first change, since a start may well be zero. It is 0 until the statistic has changed.
    """

    parameters: Parameters
    statistics: Statistics
    start_statistics: Statistics
    units: dict[str, float]
    iteration: int = 0  # iterations done
    kappa: int = 0  # restarts so far, and index of the compact set
    nu: int = 0  # iterations since the last restart
    zeta: int = 0  # index of the jump bound

    @classmethod
    def start(cls, parameters: Parameters, statistics: Mapping[str, Any]) -> "State[Parameters]":
        """The state before the first iteration. Restarts return to `statistics`, which are not copied."""
        arrays = {}
        for name, value in statistics.items():
            array = np.asarray(value)
            arrays[name] = np.asarray(array, array.dtype if array.dtype.kind == "f" else float, order="C")
            if not isfinite(_max_norm(arrays[name])):
                raise InputError(f"statistic {name!r} is not finite at the start")
        return cls(parameters, arrays, arrays, dict.fromkeys(arrays, 0.0))

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Everything but the parameters."""
        arrays = {name: np.asarray(getattr(self, name), np.int64) for name in _COUNTERS}
        for name, value in self.statistics.items():
            arrays[f"statistic.{name}"] = value
            arrays[f"start.{name}"] = self.start_statistics[name]
            arrays[f"unit.{name}"] = np.asarray(self.units[name])
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], parameters: Parameters) -> "State[Parameters]":
        names = [key.removeprefix("statistic.") for key in arrays if key.startswith("statistic.")]
        return cls(
            parameters,
            statistics={name: arrays[f"statistic.{name}"] for name in names},
            start_statistics={name: arrays[f"start.{name}"] for name in names},
            units={name: float(arrays[f"unit.{name}"]) for name in names},
            **{name: int(arrays[name]) for name in _COUNTERS},
        )


def iterate(
    problem: Problem[Parameters],
    state: State[Parameters],
    schedule: Schedule,
    truncation: Truncation = _DEFAULT_TRUNCATION,
) -> Iterator[State[Parameters]]:
    """Run the iterations that `state` has left, and yield a new state after each."""
    while state.iteration < schedule.n_iterations:
        stage = schedule.stage(state.iteration + 1)
        state = _simulate_and_truncate(problem, state, stage, truncation)
        parameters = problem.maximize(state.statistics, state.parameters, stage)
        state = replace(state, parameters=parameters, iteration=stage.iteration)
        yield state


def _simulate_and_truncate(
    problem: Problem[Parameters], state: State[Parameters], stage: Stage, truncation: Truncation
) -> State[Parameters]:
    statistics = _conform(problem.simulate(state.parameters, stage), state.statistics)
    units = dict(state.units)
    for name, previous in state.statistics.items():
        size, jump = _approximate(statistics[name], previous, stage.gain)
        if jump == 0:
            continue
        if units[name] == 0:
            units[name] = max(_max_norm(state.start_statistics[name]), jump / stage.gain)
        if not truncation.admits(size / units[name], jump / units[name], kappa=state.kappa, zeta=state.zeta):
            problem.restart()
            zeta = state.zeta + truncation.psi(state.nu)
            return replace(state, statistics=state.start_statistics, kappa=state.kappa + 1, nu=0, zeta=zeta)
    return replace(state, statistics=statistics, units=units, nu=state.nu + 1, zeta=state.zeta + 1)


def _conform(simulated: Statistics, previous: Statistics) -> Statistics:
    """`simulated` with the layout of `previous`, copied only where it differs."""
    shapes = {name: np.shape(value) for name, value in simulated.items()}
    expected = {name: value.shape for name, value in previous.items()}
    if shapes != expected:
        raise InputError(f"the statistics changed their names or shapes, from {expected} to {shapes}")
    return {name: np.require(simulated[name], value.dtype, ["C", "W"]) for name, value in previous.items()}


def _approximate(simulated: np.ndarray, previous: np.ndarray, gain: float) -> tuple[float, float]:
    """Overwrite S with s + gamma (S - s). Return the maximum norms of the result and of the change."""
    simulated, previous = simulated.reshape(-1), previous.reshape(-1)
    size = jump = 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        for first in range(0, simulated.size, _CHUNK):
            new, old = simulated[first : first + _CHUNK], previous[first : first + _CHUNK]
            change = new - old
            if gain != 1:  # otherwise S is the result already, and without rounding
                change *= gain
                np.add(old, change, out=new)
            size, jump = max(size, _max_norm(new)), max(jump, _max_norm(change))
    return size, jump


def _max_norm(values: np.ndarray) -> float:
    """The largest magnitude, with NaN counted as infinite."""
    norm = float(np.maximum(values.max(initial=0), -values.min(initial=0)))
    return norm if isfinite(norm) else inf
