"""How well each of several templates explains an image.

Templates can only be compared at one noise level, and it must suit the image: under the level of noisy
training images, any template explains a clean one. So a quick match to every template finds the image's own
level, and the most promising templates are then matched again under it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from amala.models.template.inference import Match, Matcher
from amala.models.template.parameters import Parameters

QUICK_EFFORT = 0.4
N_FINALISTS = 6
LOWEST_RUNG, HIGHEST_RUNG = -4, 4  # an image's noise variance is the model's times a power of two
LOWEST_VARIANCE = 0.1


class Scorer:
    """An image's scores do not depend on the other images."""

    def __init__(self, components: Sequence[Parameters], weights: np.ndarray) -> None:
        self._components, self._log_weights = components, np.log(weights)
        self._matchers: dict[tuple[int, int], Matcher] = {}

    def __getstate__(self) -> dict:
        return {**vars(self), "_matchers": {}}

    def __call__(self, images: np.ndarray, among: np.ndarray, n_threads: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """log p(component, image), (n, len(among)), up to a constant for each image; and its least misfit."""
        first = [self._score(images, k, 0, n_threads, QUICK_EFFORT) for k in among]
        quick = np.transpose([score for score, _ in first])
        misfit = np.min([match.misfit for _, match in first], axis=0)
        c=self._components[0]
        ratio = np.maximum(FACTOR*misfit, LOWEST_VARIANCE*c.level.settings.contrast**2/c.temperature) / c.noise_variance
        rungs = np.clip(np.rint(np.log2(ratio)), LOWEST_RUNG, HIGHEST_RUNG).astype(int)

        # The others keep their distance behind the last of the finalists.
        bar = np.sort(quick, axis=1)[:, -min(N_FINALISTS, len(among)), None]
        is_finalist, scores = quick >= bar, np.full(quick.shape, np.inf)
        for column, k in enumerate(among):
            for rung in np.unique(rungs[is_finalist[:, column]]):
                rows = is_finalist[:, column] & (rungs == rung)
                scores[rows, column] = self._score(images[rows], k, rung, n_threads, 1.0)[0]
        return np.where(is_finalist, scores, scores.min(axis=1, keepdims=True) + quick - bar), misfit

    def _score(self, images: np.ndarray, k: int, rung: int, n_threads: int, effort: float) -> tuple[np.ndarray, Match]:
        """Laplace's method, with the curvature of the template itself for that of each image."""
        if (k, rung) not in self._matchers:
            own = self._components[k]
            self._matchers[k, rung] = Matcher(replace(own, temperature=own.temperature * 2.0**rung), n_threads)
        matcher = self._matchers[k, rung]
        match = matcher(images, n_threads, effort)
        return self._log_weights[k] + match.log_density + OCCAM*matcher.log_volume, match
FACTOR=1.0
OCCAM=1.0
