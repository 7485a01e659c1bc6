"""The traces of a fit, and which of its estimates are still moving."""

import numpy as np

from amala._arrays import Arrays
from amala.models.defaults import (
    DEFORMATION_DRIFT,
    DETAIL_DRIFT,
    ERRORS_TO_WARN,
    LEAST_WATCHED_NOISE,
    LEAST_WATCHED_SD,
    NOISE_DRIFT,
)
from amala.saem.drift import measure_drift

TRACES = (
    "phase",
    "burn_in",
    "noise_variance",
    "temperature",
    "acceptance",
    "deformation_sd",
    "restarts",
    "prior_sd",
    "covariance_weight",
    "template_detail",
)


def unsettled(traces: Arrays, contrast: float, unit: float = 1.0, strictness: float = 1.0) -> dict[str, float]:
    """The traces of one phase that drift by more than matters, and by more than their Monte Carlo error.

    Each comes with the share by which it would change at that pace. The noise is taken as an SD, like the others.
    """
    tolerances = {
        "template_detail": (DETAIL_DRIFT, 0.0),
        "noise_variance": (NOISE_DRIFT, LEAST_WATCHED_NOISE * contrast),
        "deformation_sd": (DEFORMATION_DRIFT, LEAST_WATCHED_SD * unit),
        "prior_sd": (DEFORMATION_DRIFT, LEAST_WATCHED_SD * unit),
    }
    found = {}
    for name, (share, least) in tolerances.items():
        if name in traces and np.isfinite(traces[name][0]):  # format 1 recorded fewer
            trace = np.sqrt(traces[name]) if name == "noise_variance" else traces[name]
            drift = measure_drift(trace, int(traces["burn_in"].sum()))
            if drift.exceeds(strictness * share * max(trace[-1], least), strictness * ERRORS_TO_WARN):
                found[name] = float(np.expm1(min(drift.change / max(trace[-1], 1e-30), 2.0)))
    return found
