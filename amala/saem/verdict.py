"""What is wrong with a finished run, in words that say what to do."""

from collections.abc import Callable, Mapping

import numpy as np

from amala.saem.convergence import is_drifting
from amala.saem.latent import Run
from amala.samplers.mode import Mode

_MIN_ITERATIONS = 20
# Squared jumps over scatter: 2 for independent draws, and about 6 / n for a random walk of n iterations.
_MIN_MOBILITY = 0.1
_TOLERANCE = 0.05
_JITTERS = 4.0


def find_faults(
    run: Run, history: Mapping[str, np.ndarray], slack: Mapping[str, float], name_row: Callable[[int], str]
) -> list[str]:
    """`slack` is the change in each trace that does not matter. By default it is 5 % of its size."""
    faults = []
    if not isinstance(run.sampler, Mode) and (fault := _find_frozen(run, name_row)):
        faults.append(fault)
    schedule = run.schedule
    if run.state.nu < schedule.n_iterations - schedule.n_burn_in:
        faults.append(
            f"SAEM restarted {run.state.kappa} times, last after burn-in, because the statistics were "
            "not finite or grew without bound. Check the model and its starting values."
        )
    if drifting := [name for name, trace in history.items() if _drifts(trace, slack.get(name))]:
        faults.append(
            f"the estimate of {', '.join(drifting)} was still drifting at the end. "
            "Raise n_iter, or start closer to the answer."
        )
    return faults


def _find_frozen(run: Run, name_row: Callable[[int], str]) -> str | None:
    moments = run.moments
    if moments.count < _MIN_ITERATIONS:
        return None
    advice = "Check that the model is smooth and its gradient right, and use the default sampler."
    frozen = (moments.squared_jumps == 0).all(axis=1)
    if frozen.any():
        return (
            f"{frozen.sum()} of {len(frozen)} chains never moved after burn-in, "
            f"the first being that of {name_row(int(frozen.argmax()))}. {advice}"
        )
    mobility = moments.squared_jumps / np.maximum(moments.scatter, np.finfo(float).tiny)
    if np.median(mobility, axis=0).min() < _MIN_MOBILITY:
        return f"the chains barely moved after burn-in, so the estimates cannot be trusted. {advice}"
    return None


def _drifts(trace: np.ndarray, slack: float | None) -> bool:
    columns = trace.reshape(len(trace), -1).T
    # Falling step sizes hide a drift, so the window reaches back into burn-in.
    window = columns[:, len(trace) // 3 :]
    for column in window:
        allowed = _TOLERANCE * np.abs(column).mean() if slack is None else slack
        if len(early := column[: len(column) // 4]) > 2:  # how far it wanders about a line during burn-in
            time = np.arange(len(early))
            allowed = max(allowed, _JITTERS * np.std(early - np.polyval(np.polyfit(time, early, 1), time)))
        if is_drifting(column, tolerance=1.0, fraction=1.0, scale=allowed):
            return True
    return False
