"""Fitting a classifier, and calibrating its probabilities on its training images alone."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from amala._arrays import Arrays, join_arrays
from amala._feedback import warn_of
from amala.execution.population import Block
from amala.io.inputs.sources import Source
from amala.models.defaults import FEWEST_MEMBERS, FOLD_EFFORT, HELD_OUT_IMAGES, N_FOLDS
from amala.models.mixture.membership import MixtureState, select
from amala.models.mixture.model import Groups, Mixture, MixtureModel
from amala.pipeline.calibration import lost_variance
from amala.pipeline.fits import ClassifierFit
from amala.pipeline.matching import log_membership, normalized
from amala.pipeline.options import AtlasOptions
from amala.pipeline.progress import name_traces, showing
from amala.pipeline.quality import TO_KEEP, UNEXPLAINED, announce_flags
from amala.pipeline.training import prepare
from amala.pipeline.verdict import judge_fit
from amala.saem.convergence import Verdict
from amala.saem.phases import run_phases

_JUDGED = ("phase", "burn_in", "acceptance", "template_detail")  # calibration answers for the rest


def fit_classes(
    options: AtlasOptions, n_components: int, sources: Sequence[Source], classes: np.ndarray, of_images: np.ndarray
) -> tuple[ClassifierFit, Verdict]:
    """`of_images` is each image's place among the classes."""
    fit = partial(_fit, options, n_components, classes)
    whole, verdict, flags = fit(sources, of_images, 1.0)
    names = [source.name for source in sources]
    warn_of(announce_flags(names, flags, f", and left them out of the templates ({TO_KEEP})"), UserWarning)
    scores, truth = [np.empty((0, len(classes)))], [np.empty(0, int)]
    for held in _folds(of_images):
        kept = np.setdiff1d(np.arange(len(sources)), held)
        part = fit([sources[row] for row in kept], of_images[kept], FOLD_EFFORT)[0]
        scores.append(class_scores(options, part, [sources[row] for row in held]))
        truth.append(of_images[held])
    return replace(whole, softening=_softening(np.concatenate(scores), np.concatenate(truth))), verdict


def class_scores(options: AtlasOptions, fit: ClassifierFit, sources: Sequence[Source]) -> np.ndarray:
    """log p(image | class) as the model has it, (n, classes), up to a constant for each image."""
    joint = log_membership(options, fit.frame, fit.scorer.carefully, sources)
    firsts = np.searchsorted(fit.owners, np.arange(len(fit.classes)))
    return np.asarray(np.logaddexp.reduceat(joint, firsts, axis=1) - fit.log_shares)


def _fit(
    options: AtlasOptions,
    n_components: int,
    classes: np.ndarray,
    sources: Sequence[Source],
    of_images: np.ndarray,
    effort: float,
) -> tuple[ClassifierFit, Verdict, list[str]]:
    """Also why each image was left out, or ""."""
    counts = np.bincount(of_images)
    owners = np.repeat(np.arange(len(classes)), np.clip(counts // FEWEST_MEMBERS, 1, n_components))
    order = np.argsort(of_images, kind="stable")  # so that a block of images meets few templates
    with prepare(options, [sources[row] for row in order]) as data:
        plan = [*data.plan[:-1], data.plan[-1].shortened(effort)]  # waiting for Gamma to settle gains no accuracy
        left_out = () if data.excludes_outliers else None
        model = partial(MixtureModel, data.population, Groups(of_images[order], owners), left_out=left_out)
        with showing(plan, None, options.progress) as bar:
            end = run_phases([model(one, one is plan[-1], data.seed, data.n_threads) for one in plan], None, [bar])
        mixture, weights = end.state.parameters, data.population.reduce(_weights, join_arrays)["weights"]
        lost = lost_variance(data, mixture.components, [partial(select, component=k) for k in range(len(owners))])
    components = tuple(replace(one, collapsed=None) for one in mixture.components)
    mixture = Mixture(components, mixture.weights * counts[owners] / len(sources))
    fit = ClassifierFit(data.frame, mixture, classes, owners, lost)
    traces = name_traces(np.array(end.history)[:, 0], fit.fitted)
    verdict = judge_fit({name: traces[name] for name in _JUDGED}, fit.fitted)
    return fit, verdict, ["" if weight else UNEXPLAINED for weight in weights[np.argsort(order)]]


def _weights(block: Block, state: MixtureState, n_threads: int) -> tuple[MixtureState, Arrays]:
    return state, {"weights": state.whole.weights}


def _folds(of_images: np.ndarray) -> list[np.ndarray]:
    """The rows that each holds out, until there are enough. A class's only image is never among them."""
    rows = np.argsort(of_images, kind="stable")
    rows = rows[np.bincount(of_images)[of_images[rows]] > 1]
    n_folds = max(N_FOLDS, len(rows) // HELD_OUT_IMAGES)
    folds = [rows[first::n_folds] for first in range(min(n_folds, len(rows)))]
    return folds[: -(-HELD_OUT_IMAGES * n_folds // max(len(rows), 1))]


def _softening(scores: np.ndarray, truth: np.ndarray) -> float:
    """What to divide the scores by, for the least log loss (Guo et al. 2017). NaN without two classes.

    The classes count alike here, lest a large one's share be taken for all that is needed.
    """
    from scipy.optimize import minimize_scalar

    if len(np.unique(truth)) < 2:
        return np.nan
    # No mistake in n images shows a risk of about 1 / (n + 2), not none (Platt 1999). It goes to the closest rival.
    rows, is_true = np.arange(n := len(truth)), np.equal.outer(truth, np.arange(scores.shape[1]))
    rival, doubt = np.where(is_true, -np.inf, scores).argmax(axis=1), 1 / (n + 2)
    weights = 1 / np.bincount(truth)[truth]

    def loss(exponent: float) -> float:
        logs = normalized(scores / np.exp(exponent))
        return -float(weights @ ((1 - doubt) * logs[rows, truth] + doubt * logs[rows, rival]))

    return float(np.exp(minimize_scalar(loss, bounds=(0, np.log(np.ptp(scores) + 1) + 5), method="bounded").x))
