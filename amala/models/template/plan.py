"""The course of a fit: short climbs from coarse to fine, then SAEM with the sampler at full size."""

from dataclasses import dataclass

import numpy as np

from amala.models.template.resolution import SHORTEST_AXIS, Resolution, resolution_of
from amala.models.template.settings import Settings
from amala.saem.schedule import Schedule
from amala.samplers.base import Sampler
from amala.samplers.mode import Mode

START_ANNEALING = 4.0  # multiplies the temperature at the very start, and fades
# Iterations, and steps in each: of the climb on each coarse resolution, and of that at full size.
COARSE_ITERATIONS, FIT_COARSE_STEPS = 5, 4
FINE_ITERATIONS, FIT_FINE_STEPS = 2, 5
# Of SAEM with the sampler: the budget is divided by the root of the number of voxels.
ITERATION_BUDGET, LEAST_ITERATIONS, MOST_ITERATIONS = 1300, 6, 80
N_STEPS = 3
# A metric for each image mixes about twice as fast. Beyond these sizes it also costs twice as much.
FEW_COORDINATES, FEW_IMAGES = 100, 256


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

    @property
    def iteration_cost(self) -> float:
        """Roughly, in passes over an image; the statistics are worth about five."""
        steps = self.sampler.n_ascent_steps if isinstance(self.sampler, Mode) else self.n_steps
        return (steps + 5) * self.resolution.n_voxels / np.prod(self.resolution.settings.shape, dtype=float)

    def annealing_at(self, iteration: int) -> float:
        """For the iteration after this one; it has faded by the end of `n_held`."""
        return float(self.annealing ** max(1 - iteration / max(self.n_held, 1), 0))


def coarse_shrinks(settings: Settings) -> list[int]:
    """The coarsest resolution is about a dozen voxels long. Tiny images have a single one."""
    longest = settings.extent.max()
    return [shrink for shrink in (16, 8, 4, 2) if longest / shrink >= SHORTEST_AXIS * (1 if shrink <= 4 else 1.5)]


def plan_fit(
    settings: Settings,
    sampler: Sampler,
    n_images: int,
    *,
    n_iterations: int | None = None,
    n_steps: int | None = None,
    coarse_to_fine: bool = True,
    per_image_metric: bool | None = None,
) -> list[Phase]:
    full = resolution_of(settings, 1)
    if n_iterations is None:
        # A large image pins its deformation down, so the climbs leave little to do; a small one is cheap.
        n_iterations = int(np.clip(ITERATION_BUDGET / np.sqrt(full.n_voxels), LEAST_ITERATIONS, MOST_ITERATIONS))
        n_iterations *= 1 if coarse_to_fine else 3
    if per_image_metric is None:
        per_image_metric = full.dim <= FEW_COORDINATES and n_images <= FEW_IMAGES

    climbs = [(shrink, COARSE_ITERATIONS, FIT_COARSE_STEPS) for shrink in coarse_shrinks(settings)]
    phases = [
        Phase(
            resolution_of(settings, shrink),
            Schedule(count, count),
            Mode(n_ascent_steps=steps),
            n_steps=1,
            annealing=1.0 if index else START_ANNEALING,
            n_held=count,
        )
        for index, (shrink, count, steps) in enumerate([*climbs, (1, FINE_ITERATIONS, FIT_FINE_STEPS)])
        if coarse_to_fine
    ]
    schedule = Schedule(n_iterations, n_iterations // 2)
    n_held = 0 if coarse_to_fine else n_iterations // 4
    return [*phases, Phase(full, schedule, sampler, n_steps or N_STEPS, 1.0, n_held, per_image_metric)]
