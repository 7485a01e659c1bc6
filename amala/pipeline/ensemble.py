"""Several templates in one frame: what a mixture and a classifier share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from amala.imaging.alignment.frame import Frame
from amala.io.inputs.sources import Source
from amala.models.mixture.membership import MixtureState
from amala.models.mixture.model import Groups, Mixture, MixtureProgress, fit_mixture
from amala.models.mixture.scoring import Scorer
from amala.models.template.resolution import resolution_of
from amala.models.template.settings import Settings
from amala.pipeline.blocks import ImageBlock
from amala.pipeline.matching import map_blocks
from amala.pipeline.options import AtlasOptions, plan_for
from amala.pipeline.resuming import Fit


@dataclass(frozen=True, eq=False)
class Ensemble:
    frame: Frame
    mixture: Mixture

    @cached_property
    def _scorer(self) -> Scorer:
        return Scorer(self.mixture.components, self.mixture.weights)

    def log_membership(self, options: AtlasOptions, sources: Sequence[Source], client: Any = None) -> np.ndarray:
        """log p(component | image), (n, components)."""
        work = partial(_score, scorer=self._scorer, among=np.arange(len(self.mixture.weights)))
        return normalized(np.concatenate(list(map_blocks(work, options, self.frame, sources, client))))

    @classmethod
    def from_arrays(cls, frame: Frame, arrays: Mapping[str, np.ndarray], settings: Settings) -> "Ensemble":
        return cls(frame, Mixture.from_arrays(arrays, resolution_of(settings, 1)))


def fit_components(options: AtlasOptions, fit: Fit, groups: Groups) -> MixtureProgress:
    training = fit.training
    plan = plan_for(options, training.settings, len(training.sources))
    steps = partial(fit_mixture, training.population, groups, plan, fit.seed, training.n_threads)
    return fit.run(steps, plan, partial(MixtureProgress.from_arrays, plan=plan), MixtureState.from_arrays)


def normalized(scores: np.ndarray) -> np.ndarray:
    """Logarithms whose exponentials add up to 1 in each row."""
    scores = scores - scores.max(axis=1, keepdims=True)  # first, or rounding could lift a probability above 1
    return np.asarray(scores - np.log(np.exp(scores).sum(axis=1, keepdims=True)))


def _score(block: ImageBlock, n_threads: int, *, scorer: Scorer, among: np.ndarray) -> np.ndarray:
    return scorer.carefully(block.images, among, n_threads)[0]
