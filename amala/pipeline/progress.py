"""Watching a fit: the progress bar, and the traces in the user's units."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from amala._arrays import Arrays
from amala._feedback import progress_bar
from amala.models.template.plan import Phase
from amala.models.template.settling import TRACES
from amala.pipeline.fitted import FittedTemplate
from amala.saem.phases import Progress


@contextmanager
def showing(plan: Sequence[Phase], start: Progress | None, shown: bool | None) -> Iterator[Callable[[Progress], None]]:
    """The callback that moves a progress bar through what is left of the plan."""
    costs = [phase.iteration_cost for phase in plan for _ in range(phase.schedule.n_iterations)]
    with progress_bar(shown, sum(costs[len(start.history) if start else 0 :]) * (1 + 1e-9), "fitting") as bar:

        def advance(progress: Progress) -> None:
            if len(progress.history) > len(costs):  # burn-in went on
                bar.total += costs[-1]
            bar.update(plan[progress.phase].iteration_cost)

        yield advance


def name_traces(history: np.ndarray, fitted: FittedTemplate) -> Arrays:
    traces = dict(zip(TRACES, history.T.copy(), strict=True))
    traces["noise_variance"] *= fitted.frame.intensity_scale**2
    traces["template_detail"] *= fitted.frame.intensity_scale
    for name in ("deformation_sd", "prior_sd"):
        traces[name] *= fitted.unit
    for name in ("phase", "restarts"):
        traces[name] = traces[name].astype(int)
    traces["burn_in"] = traces["burn_in"].astype(bool)
    return traces
