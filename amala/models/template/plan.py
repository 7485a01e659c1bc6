"""The course of a fit: a short ascent from coarse to fine, then SAEM with the sampler at full size."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from amala.models.defaults import (
    EXTENSION_TOTAL,
    EXTENSION_VOXELS,
    FAR_FROM_NOISE,
    FEW_COORDINATES,
    FEW_IMAGES,
    FIT_COARSE_ITERATIONS,
    FIT_COARSE_STEPS,
    FIT_FINE_ITERATIONS,
    FIT_FINE_STEPS,
    ITERATION_BUDGET,
    LEAST_EXTENSION,
    LEAST_ITERATIONS,
    MOST_EXTENSION,
    MOST_ITERATIONS,
    N_STEPS,
    N_TEMPERED_STEPS,
    START_ANNEALING,
    STRICTNESS,
)
from amala.models.template.resolution import Resolution, resolution_of
from amala.models.template.settings import Settings
from amala.models.template.settling import TRACES, unsettled
from amala.saem.schedule import Schedule
from amala.samplers.base import Sampler
from amala.samplers.mode import Mode


@dataclass(frozen=True)
class Phase:
    """One run of the SAEM loop."""

    resolution: Resolution
    schedule: Schedule
    sampler: Sampler
    n_steps: int  # of the sampler, in each iteration
    annealing: float = 1.0
    # Gamma stays at its prior for so many iterations: around chains that are still cold it would collapse.
    n_held: int = 0
    per_image_metric: bool = False
    most_burn_in: int = 0  # up to which it goes on beyond the schedule's, while an estimate drifts
    n_tempered_steps: int | None = None  # in place of `n_steps`, where the residuals are far from noise

    def steps_at(self, temperature: float) -> int:
        return (temperature > FAR_FROM_NOISE and self.n_tempered_steps) or self.n_steps

    def schedule_after(self, history: np.ndarray) -> Schedule:
        """Given a row of TRACES for each iteration so far. A longer burn-in is followed by a longer average."""
        planned = self.schedule
        if not planned.n_burn_in <= min(len(history), self.most_burn_in - 1):
            return planned
        traces = dict(zip(TRACES, history.T, strict=True))
        n = int(traces["burn_in"].sum())
        # Where the residuals are not noise, chains keep finding slightly better matches, however long they run.
        patience = (self.most_burn_in - planned.n_burn_in) / traces["temperature"][-1] ** 2
        if n == len(history) < min(planned.n_burn_in + round(patience), self.most_burn_in):
            n += bool(unsettled(traces, self.resolution.settings.contrast, strictness=STRICTNESS))
        return Schedule(n + max(planned.n_iterations - planned.n_burn_in, n // 2), n)

    def shortened(self, share: float) -> "Phase":
        n = min(max(round(share * self.schedule.n_iterations), LEAST_ITERATIONS), self.schedule.n_iterations)
        n_held = self.n_held * n // self.schedule.n_iterations
        return replace(self, schedule=Schedule(n, n // 2), n_held=n_held, most_burn_in=0)

    @property
    def iteration_cost(self) -> float:
        """Roughly, in passes over an image; the statistics are worth about five."""
        steps = self.sampler.n_ascent_steps if isinstance(self.sampler, Mode) else self.n_steps
        return (steps + 5) * self.resolution.n_voxels / np.prod(self.resolution.settings.shape, dtype=float)

    @property
    def learns_prior(self) -> bool:
        return self.resolution.settings.learns_prior and self.n_held < self.schedule.n_iterations

    def annealing_at(self, iteration: int) -> float:
        """For the iteration after this one; it has faded by the end of `n_held`."""
        return float(self.annealing ** max(1 - iteration / max(self.n_held, 1), 0))

    def to_dict(self) -> dict[str, Any]:
        """A resumed fit follows the plan that it began with. A sampler other than the ascent is among its options."""
        names = "n_steps", "annealing", "n_held", "per_image_metric", "most_burn_in", "n_tempered_steps"
        own = {name: getattr(self, name) for name in names}
        n_ascent_steps = self.sampler.n_ascent_steps if isinstance(self.sampler, Mode) else None
        return {"shrink": self.resolution.shrink, "schedule": asdict(self.schedule), "ascent": n_ascent_steps, **own}

    @classmethod
    def from_dict(cls, values: dict[str, Any], settings: Settings, sampler: Sampler) -> "Phase":
        own = dict(values)
        resolution, schedule = resolution_of(settings, own.pop("shrink")), Schedule(**own.pop("schedule"))
        return cls(resolution, schedule, Mode(n_ascent_steps=n) if (n := own.pop("ascent")) else sampler, **own)


def plan_fit(
    settings: Settings,
    sampler: Sampler,
    n_images: int,
    n_iterations: int | None,
    n_steps: int | None,
    coarse_to_fine: bool,
    per_image_metric: bool | None,
) -> list[Phase]:
    full = resolution_of(settings, 1)
    extension = 1.0
    if n_iterations is None:
        affordable = max(EXTENSION_VOXELS, EXTENSION_TOTAL / n_images) / full.n_voxels
        extension = float(np.clip(affordable, LEAST_EXTENSION, MOST_EXTENSION))
        n_iterations = int(np.clip(ITERATION_BUDGET / np.sqrt(full.n_voxels), LEAST_ITERATIONS, MOST_ITERATIONS))
        n_iterations *= 1 if coarse_to_fine else 3
    if per_image_metric is None:
        per_image_metric = full.dim <= FEW_COORDINATES and n_images <= FEW_IMAGES

    ascents = [(shrink, FIT_COARSE_ITERATIONS, FIT_COARSE_STEPS) for shrink in settings.shrinks]
    phases = [
        Phase(
            resolution_of(settings, shrink),
            Schedule(count, count),
            Mode(n_ascent_steps=steps),
            n_steps=1,
            annealing=1.0 if index else START_ANNEALING,
            n_held=count,
        )
        for index, (shrink, count, steps) in enumerate([*ascents, (1, FIT_FINE_ITERATIONS, FIT_FINE_STEPS)])
        if coarse_to_fine
    ]
    schedule = Schedule(n_iterations, n_iterations // 2)
    n_held = 0 if coarse_to_fine else n_iterations // 4
    most_burn_in = int(extension * schedule.n_burn_in)
    last = Phase(full, schedule, sampler, n_steps or N_STEPS, 1.0, n_held, per_image_metric, most_burn_in)
    return [*phases, replace(last, n_tempered_steps=N_TEMPERED_STEPS if coarse_to_fine and not n_steps else None)]
