"""Whether the results on images can be trusted: what is wrong, what that touches, and what to do."""

from collections.abc import Sequence

import numpy as np

from amala._arrays import Arrays
from amala.models.defaults import FROZEN, LEAST_ACCEPTANCE, LEAST_EFFECTIVE_DRAWS, LEAST_SPREAD, MOST_R_HAT
from amala.models.template.settling import unsettled
from amala.pipeline.fitted import FittedTemplate
from amala.saem.convergence import Verdict

FEWEST_ITERATIONS = 5
_ESTIMATES = {
    "template_detail": "the sharpness of the template",
    "noise_variance": "the noise level",
    "deformation_sd": "the size of the deformations",
    "prior_sd": "the scale of their covariance",
}


def judge_fit(history: Arrays, fitted: FittedTemplate, subjects: Arrays | None = None) -> Verdict:
    """What went wrong in the last phase."""
    last = {name: trace[history["phase"] == history["phase"][-1]] for name, trace in history.items()}
    return _judge_chains(last["acceptance"][-1], subjects) + _judge_estimates(last, fitted)


def _judge_chains(acceptance: float, subjects: Arrays | None) -> Verdict:
    if acceptance < LEAST_ACCEPTANCE:
        return [
            f"The chains hardly move: {acceptance:.1%} of the proposals were accepted, so the "
            "deformations stay where they started. Use the default sampler, or a smaller step size. "
            "If it is the default, raise n_iter (--n-iter), so that its step has time to be tuned."
        ]
    if subjects is not None and (frozen := (subjects["acceptance"] < FROZEN) & ~subjects["outlier"]).any():
        return [
            f"The chain froze for {_some(frozen)}, so that each deformation is one point and not an "
            "average. The column acceptance lists them. Raise n_steps (--n-steps)."
        ]
    return []


def _judge_estimates(traces: Arrays, fitted: FittedTemplate) -> Verdict:
    if (count := len(traces["phase"])) < FEWEST_ITERATIONS:
        return ["There were too few iterations to tell whether the estimates settled. Raise n_iter (--n-iter)."]
    if not (drifts := unsettled(traces, fitted.contrast, fitted.unit)):
        return []
    moving = ", ".join(f"{_ESTIMATES[name]} ({change:+.0%})" for name, change in drifts.items())
    outcome = "The template has settled, so it and its labels can be used"
    if "template_detail" in drifts:
        outcome = "The template and its labels may still change"
    if drifts.keys() & {"deformation_sd", "prior_sd"}:
        outcome += "; the variances, modes, samples and scores are provisional"
    elif "noise_variance" in drifts:
        outcome += "; the noise variance and the scores are provisional"
    return [
        f"Still changing at the end, by so much in a run as long again: {moving}. {outcome}. "
        f"Fit again with more iterations, such as n_iter={4 * count} (--n-iter {4 * count})."
    ]


def judge_samples(fitted: FittedTemplate) -> Verdict:
    if not fitted.volume_spread < LEAST_SPREAD:
        return []
    return [
        f"Samples and modes vary too little: the fitted deformations give the labelled structures "
        f"{fitted.volume_spread:.0%} of the SD that their volumes really have. The volume intervals allow for that."
    ]


def judge_shortening(shortening: Sequence[float]) -> Verdict:
    if not (is_short := np.less(shortening, 1)).any():
        return []
    return [
        f"The deformation would fold for {_some(is_short)}, and was shortened to as little as "
        f"{min(shortening):.0%} of its length. Such a match is poorer. The column shortening lists them."
    ]


def judge_draws(ess: Sequence[float], r_hat: Sequence[float]) -> Verdict:
    if not (is_poor := ~(np.greater_equal(ess, LEAST_EFFECTIVE_DRAWS) & np.less_equal(r_hat, MOST_R_HAT))).any():
        return []
    return [
        f"The draws mixed poorly for {_some(is_poor)}: the effective sample size is as low as "
        f"{np.min(ess):.0f} and R-hat as high as {np.max(r_hat):.2f}, so they understate the uncertainty. "
        "The columns ess and r_hat list them. Raise n_draws (--draws)."
    ]


def _some(chosen: np.ndarray) -> str:
    """Only flagged images are named, so that a name always means a match that failed."""
    return f"{chosen.sum()} of {len(chosen)} images"
