"""Images in another contrast than the template's, which are called foreign.

They are matched by descriptors of their edges. If their grey levels then prove to follow the template's, maps of
those take over at full size.
"""

from dataclasses import dataclass

import numpy as np

from amala._cached import cached_property
from amala.models.defaults import (
    LEAST_MAPPED,
    MOST_MAP_RESIDUAL,
    SEARCH_ROUNDS,
)
from amala.models.template.appearance.descriptors import local_likeness, of_template, with_descriptors
from amala.models.template.appearance.histograms import equalized
from amala.models.template.appearance.likelihood import Likelihood
from amala.models.template.appearance.maps import Maps, translated, with_maps
from amala.models.template.appearance.temperature import residual_sums, temperature_from
from amala.models.template.parameters import Parameters
from amala.models.template.posterior import posterior, template_metric
from amala.samplers.ascent import ascend


@dataclass(frozen=True)
class ForeignModel:
    """On one level. An `image` and its z have one row."""

    parameters: Parameters

    def climb(self, image: np.ndarray, z: np.ndarray, is_mapped: bool, n_steps: int, n_threads: int) -> np.ndarray:
        """The maps are estimated anew in each round."""
        for _ in range(SEARCH_ROUNDS if is_mapped else 1):
            own, seen = self._model(image, z, is_mapped)
            target, metric = posterior(own, seen, n_threads=n_threads), template_metric(own, n_threads)
            z = ascend(target, z, metric=metric, n_steps=n_steps, n_threads=n_threads)[0]
        return z

    def near(self, image: np.ndarray, z: np.ndarray) -> tuple[Parameters, np.ndarray]:
        """The model that serves it there, and the image as that sees it."""
        return self._model(image, z, self.maps_serve(image, z))

    def translated(self, image: np.ndarray, z: np.ndarray) -> np.ndarray:
        """In the template's contrast. Without maps, all of it is unobserved."""
        if not self._has_maps(image, z):
            return np.full_like(image, np.nan)
        return translated(self.parameters.likelihood, image, z)

    def maps_serve(self, image: np.ndarray, z: np.ndarray) -> bool:
        """Not if they leave far more than the template's own images do, as at the thin rim that a fold makes."""
        if not self._has_maps(image, z):
            return False
        own, seen = with_maps(self.parameters.likelihood, image, z)
        sums = residual_sums(own, seen, z)
        left = temperature_from(own, sums)[0] * sums["residuals"][0, 0] / max(sums["residuals"][0, 1], 1)
        return bool(left < MOST_MAP_RESIDUAL * self.parameters.likelihood.tempered_variance)

    def _model(self, image: np.ndarray, z: np.ndarray, is_mapped: bool) -> tuple[Parameters, np.ndarray]:
        likelihood = self.parameters.likelihood
        own, seen = (
            with_maps(likelihood, image, z) if is_mapped else with_descriptors(likelihood, self._edges, image, z)
        )
        return Parameters(own, self.parameters.prior), seen

    def _has_maps(self, image: np.ndarray, z: np.ndarray) -> bool:
        """Only the full size tells: a coarse copy of a T2 scan is a T1's, as far as the head's outline goes."""
        resolution, warped = self.parameters.resolution, self.parameters.likelihood.warp(z)[0]
        own, curve = equalized(image[0], warped), Maps.between(image[0], warped).of_template
        plain, mapped = (local_likeness(own, other, resolution) for other in (warped, curve(warped)))
        return bool(np.vdot(np.abs(plain), mapped) > LEAST_MAPPED * np.vdot(plain, plain))

    @cached_property
    def _edges(self) -> Likelihood:
        return of_template(self.parameters.likelihood)
