"""Watching a fit: the progress bar, the traces in the user's units, and the verdict at the end."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from amala._arrays import Arrays
from amala._feedback import progress_bar
from amala.models.defaults import DEFORMATION_DRIFT, NOISE_DRIFT
from amala.models.template.model import TRACES
from amala.models.template.plan import Phase
from amala.pipeline.fitted import FittedTemplate
from amala.saem.convergence import Verdict, judge_phase
from amala.saem.phases import Progress


@contextmanager
def showing(plan: Sequence[Phase], start: Progress | None, shown: bool | None) -> Iterator[Callable[[Progress], None]]:
    """The callback that moves a progress bar through what is left of the plan."""
    costs = [phase.iteration_cost for phase in plan for _ in range(phase.schedule.n_iterations)]
    with progress_bar(shown, sum(costs[len(start.history) if start else 0 :]) * (1 + 1e-9), "fitting") as bar:
        yield lambda progress: bar.update(costs[len(progress.history) - 1])


def name_traces(history: np.ndarray, fitted: FittedTemplate) -> Arrays:
    traces = dict(zip(TRACES, history.T.copy(), strict=True))
    traces["noise_variance"] *= fitted.frame.intensity_scale**2
    traces["deformation_sd"] *= fitted.unit
    for name in ("phase", "restarts"):
        traces[name] = traces[name].astype(int)
    traces["burn_in"] = traces["burn_in"].astype(bool)
    return traces


def judge_fit(history: Arrays, fitted: FittedTemplate) -> Verdict:
    """What went wrong in the last phase."""
    last = {name: trace[history["phase"] == history["phase"][-1]] for name, trace in history.items()}
    noise, size = np.sqrt(last["noise_variance"]), last["deformation_sd"]
    # What is negligible beside the images' contrast, or beside a voxel, may go on falling.
    watched = {
        "noise level": (noise, NOISE_DRIFT * max(noise[-1], 0.5 * fitted.contrast)),
        "size of the deformations": (size, DEFORMATION_DRIFT * max(size[-1], 0.5 * fitted.unit)),
    }
    return judge_phase(last["acceptance"], watched)
