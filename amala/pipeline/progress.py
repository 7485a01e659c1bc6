"""Watching a fit: the progress bar, the traces in the user's units, and the verdict at the end."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np
from tqdm import tqdm

from amala.models.template.model import TRACES
from amala.models.template.plan import Phase
from amala.pipeline.fitted import FittedTemplate
from amala.saem.convergence import FEWEST_POINTS, is_drifting

Step = TypeVar("Step")

LEAST_ACCEPTANCE = 0.05
# Changes over the last quarter of the iterations. Where the images are flat, nothing pins the deformations
# down, and their size wanders.
NOISE_DRIFT, DEFORMATION_DRIFT = 0.08, 0.2


def progress_bar(progress: bool | None, total: float, description: str) -> tqdm:
    """By default it shows only on a terminal."""
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"
    quiet = None if progress is None else not progress
    return tqdm(total=total, desc=description, bar_format=layout, disable=quiet, leave=False, smoothing=0.1)


def with_progress_bar(
    steps: Iterable[Step], plan: Sequence[Phase], progress: bool | None, n_done: int = 0
) -> Iterator[Step]:
    """`steps` has one item for each iteration of the plan after the first `n_done`."""
    costs = [phase.iteration_cost for phase in plan for _ in range(phase.schedule.n_iterations)][n_done:]
    with progress_bar(progress, sum(costs) * (1 + 1e-9), "fitting") as bar:
        for step, cost in zip(steps, costs, strict=False):
            bar.update(cost)
            yield step


def name_traces(history: np.ndarray, fitted: FittedTemplate) -> dict[str, np.ndarray]:
    traces = dict(zip(TRACES, history.T.copy(), strict=True))
    traces["noise_variance"] *= fitted.frame.intensity_scale**2
    traces["deformation_sd"] *= fitted.unit
    for name in ("phase", "restarts"):
        traces[name] = traces[name].astype(int)
    traces["burn_in"] = traces["burn_in"].astype(bool)
    return traces


def find_problems(traces: dict[str, np.ndarray], fitted: FittedTemplate) -> list[str]:
    """Sentences that say what went wrong in the last phase, and what to do."""
    last = {name: trace[traces["phase"] == traces["phase"][-1]] for name, trace in traces.items()}
    problems = []
    if last["acceptance"][-1] < LEAST_ACCEPTANCE:
        problems.append(
            f"The chains hardly move: {last['acceptance'][-1]:.1%} of the proposals were accepted, so the "
            "deformations stay where they started. Use the default sampler, or a smaller step size."
        )
    # What is negligible beside the images' contrast, or beside a voxel, may go on falling.
    contrast = fitted.parameters.resolution.settings.contrast * fitted.frame.intensity_scale
    watched = {
        "noise level": (np.sqrt(last["noise_variance"]), 0.5 * contrast, NOISE_DRIFT),
        "size of the deformations": (last["deformation_sd"], 0.5 * fitted.unit, DEFORMATION_DRIFT),
    }
    if len(last["phase"]) < FEWEST_POINTS:
        problems.append("There were too few iterations to tell whether the estimates settled. Raise n_iter (--n-iter).")
    for name, (trace, floor, tolerance) in watched.items():
        if is_drifting(trace, tolerance=tolerance, scale=max(trace[-1], floor)):
            problems.append(
                f"The {name} was still changing at the end. Fit again with more iterations, "
                f"such as n_iter={3 * len(trace)} (--n-iter {3 * len(trace)})."
            )
    return problems
