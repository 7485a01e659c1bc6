"""How well each of several templates explains an image.

A mixture has one rule, for its fit, its predictions and its score: the likelihood, by Laplace's method. A classifier
compares the joint densities at the most probable z, which gives every template one posterior volume. A volume of its
own would reward a template for being flat where the noise is not that of the training images.
"""

from collections.abc import Callable, Sequence

import numpy as np

from amala.models.defaults import LEAST_VARIANCE, MOST_DOUBLINGS, N_FINALISTS, QUICK_EFFORT
from amala.models.template.inference import ModeFinder, PosteriorModes, log_evidence
from amala.models.template.parameters import Parameters

Among = np.ndarray | None  # the components to try; None: all
Scoring = Callable[[np.ndarray, Among, int], tuple[np.ndarray, np.ndarray]]  # a method of Scorer


class Scorer:
    """Each way of scoring gives log p(component, image), (n, len(among)), and each image's least misfit.

    An image's scores do not depend on the other images.
    """

    def __init__(self, components: Sequence[Parameters], weights: np.ndarray) -> None:
        self.components, self._log_weights = components, np.log(weights)
        self._finders: dict[tuple[int, int], ModeFinder] = {}

    def __getstate__(self) -> dict:
        return {**vars(self), "_finders": {}}

    def likelihood(self, images: np.ndarray, among: Among, n_threads: int) -> tuple[np.ndarray, np.ndarray]:
        """In working grey levels."""
        among = self._listed(among)
        scores, misfit = np.empty((2, len(images), len(among)))
        for column, k in enumerate(among):
            match = self._match(images, k, 0, n_threads, 1.0)
            scores[:, column] = self._log_weights[k] + log_evidence(self.components[k], match, n_threads)
            misfit[:, column] = match.misfit
        return scores, misfit.min(axis=1)

    def quickly(self, images: np.ndarray, among: Among, n_threads: int) -> tuple[np.ndarray, np.ndarray]:
        """The joint density at the model's own noise level, up to a constant."""
        among = self._listed(among)
        scores, misfit = np.empty((2, len(images), len(among)))
        for column, k in enumerate(among):
            match = self._match(images, k, 0, n_threads, QUICK_EFFORT)
            scores[:, column], misfit[:, column] = self._log_weights[k] + match.log_density, match.misfit
        return scores, misfit.min(axis=1)

    def carefully(self, images: np.ndarray, among: Among, n_threads: int) -> tuple[np.ndarray, np.ndarray]:
        """The best of the quick matches are made again, at the noise level that they show the image to have.

        Under the resolution of noisy training images, any template would explain a clean one.
        """
        among = self._listed(among)
        quick, misfit = self.quickly(images, among, n_threads)
        shared = self.components[0].likelihood
        least = LEAST_VARIANCE * shared.resolution.settings.contrast**2 / shared.temperature
        doublings = np.rint(np.log2(np.maximum(misfit, least) / shared.noise_variance))
        doublings = np.clip(doublings, -MOST_DOUBLINGS, MOST_DOUBLINGS).astype(int)

        bar = np.sort(quick, axis=1)[:, -min(N_FINALISTS, len(among)), None]
        is_finalist, scores = quick >= bar, np.full(quick.shape, np.inf)
        for column, k in enumerate(among):
            for count in np.unique(doublings[is_finalist[:, column]]):
                rows = is_finalist[:, column] & (doublings == count)
                match = self._match(images[rows], k, count, n_threads, 1.0)
                scores[rows, column] = self._log_weights[k] + match.log_density
        # The others keep their distance behind the last of the finalists.
        return np.where(is_finalist, scores, scores.min(axis=1, keepdims=True) + quick - bar), misfit

    def _listed(self, among: Among) -> np.ndarray:
        return np.arange(len(self.components)) if among is None else among

    def _match(self, images: np.ndarray, k: int, doublings: int, n_threads: int, effort: float) -> PosteriorModes:
        if (k, doublings) not in self._finders:
            own = self.components[k]
            tempered = own.at_temperature(own.likelihood.temperature * 2.0**doublings)
            self._finders[k, doublings] = ModeFinder(tempered, n_threads)
        return self._finders[k, doublings](images, n_threads, effort)
