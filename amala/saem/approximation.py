"""The stochastic approximation s of the sufficient statistics, and the state that carries it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from math import inf, isfinite
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from amala._arrays import Arrays, nest, part_of
from amala._errors import InputError

Statistics = Arrays
Theta = TypeVar("Theta")  # a model's parameters

LATEST = "latest:"  # a statistic whose name starts so is that of the latest draws, and is not averaged

# Statistics can fill much of the memory. A chunk stays in cache, so each array is read from memory once.
_CHUNK = 1 << 15
_COUNTERS = ("iteration", "kappa", "nu", "zeta")


@dataclass(frozen=True)
class State(Generic[Theta]):
    """All that the loop keeps between iterations. Its arrays are never written to.

    `units` holds the scale against which truncation measures each statistic: the larger of its start
    and of its first change, since a start may well be zero. It is 0 until the statistic has changed.
    """

    parameters: Theta
    statistics: Statistics
    start_statistics: Statistics
    units: dict[str, float]
    iteration: int = 0  # iterations done
    kappa: int = 0  # restarts so far, and index of the compact set
    nu: int = 0  # iterations since the last restart
    zeta: int = 0  # index of the jump bound

    @classmethod
    def start(cls, parameters: Theta, statistics: Mapping[str, ArrayLike]) -> "State[Theta]":
        """The state before the first iteration. Restarts return to `statistics`, which are not copied."""
        arrays = {}
        for name, value in statistics.items():
            array = np.asarray(value)
            arrays[name] = np.asarray(array, array.dtype if array.dtype.kind == "f" else float, order="C")
            if not isfinite(_max_norm(arrays[name])):
                raise InputError(f"statistic {name!r} is not finite at the start")
        return cls(parameters, arrays, arrays, dict.fromkeys(arrays, 0.0))

    def without(self, names: Collection[str]) -> "State[Theta]":
        """Once the loop has ended, to free their memory."""
        kept = {name: value for name, value in self.statistics.items() if name not in names}
        return replace(self, statistics=kept, start_statistics=kept)

    def to_arrays(self) -> Arrays:
        """Everything but the parameters."""
        counters = {name: np.asarray(getattr(self, name), np.int64) for name in _COUNTERS}
        units = {name: np.asarray(unit) for name, unit in self.units.items()}
        return counters | nest({"statistic": self.statistics, "start": self.start_statistics, "unit": units})

    @classmethod
    def from_arrays(cls, arrays: Arrays, parameters: Theta) -> "State[Theta]":
        units = {name: float(unit) for name, unit in part_of(arrays, "unit").items()}
        counters = (int(arrays[name]) for name in _COUNTERS)
        return cls(parameters, part_of(arrays, "statistic"), part_of(arrays, "start"), units, *counters)


class Candidate(NamedTuple):
    """Statistics that truncation has yet to admit, with the maximum norms that it judges."""

    statistics: Statistics
    units: dict[str, float]
    size: float
    jump: float


def approximate(state: State[Theta], simulated: Statistics, gain: float) -> Candidate:
    """s + gain (S - s), written over S."""
    statistics, units, norms = _conform(simulated, state.statistics), dict(state.units), [(0.0, 0.0)]
    for name, previous in state.statistics.items():
        if name.startswith(LATEST):
            continue
        size, jump = _blend(statistics[name], previous, gain)
        if jump != 0:
            units[name] = units[name] or max(_max_norm(state.start_statistics[name]), jump / gain)
            norms.append((size / units[name], jump / units[name]))
    return Candidate(statistics, units, *np.max(norms, axis=0).tolist())


def _conform(simulated: Statistics, previous: Statistics) -> Statistics:
    """`simulated` with the layout of `previous`, copied only where it differs."""
    shapes = {name: np.shape(value) for name, value in simulated.items()}
    expected = {name: value.shape for name, value in previous.items()}
    if shapes != expected:
        raise InputError(f"the statistics changed their names or shapes, from {expected} to {shapes}")
    return {name: np.require(simulated[name], value.dtype, ["C", "W"]) for name, value in previous.items()}


def _blend(simulated: np.ndarray, previous: np.ndarray, gain: float) -> tuple[float, float]:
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
