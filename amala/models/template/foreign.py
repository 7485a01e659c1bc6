"""Images in another contrast than the template's, which are called foreign.

They are matched by descriptors of their edges. If their grey levels then prove to follow the template's, maps of
those take over at full size.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from amala._core.threads import map_threads
from amala.models.defaults import (
    FOREIGN_BEND,
    FOREIGN_DEVIATIONS,
    FOREIGN_GAIN,
    FOREIGN_RATIO,
    LEAST_MAPPED,
    SEARCH_ROUNDS,
)
from amala.models.template.appearance.descriptors import local_likeness, of_template, with_descriptors
from amala.models.template.appearance.histograms import bend, equalized
from amala.models.template.appearance.likelihood import Likelihood
from amala.models.template.appearance.maps import Maps, curve_gain, translated, with_maps
from amala.models.template.outliers import UsualMismatch
from amala.models.template.parameters import Parameters
from amala.models.template.posterior import posterior, template_metric
from amala.samplers.ascent import ascend


def may_be_foreign(mismatch: np.ndarray, usual: UsualMismatch, is_suspect: np.ndarray) -> np.ndarray:
    """From a match in the template's contrast. Suspects are those that alignment took for foreign."""
    if not np.isfinite(usual.median):
        return is_suspect
    return usual.is_exceeded_by(mismatch, least=FOREIGN_RATIO, deviations=FOREIGN_DEVIATIONS)


def differs_in_contrast(image: np.ndarray, warped: np.ndarray) -> bool:
    """From a match by descriptors. One by grey levels would have bent the anatomy to hide it."""
    return bend(image, warped) > FOREIGN_BEND or curve_gain(image, warped) > FOREIGN_GAIN


@dataclass(frozen=True)
class ForeignModel:
    """On one level. An `image` and its z have one row."""

    parameters: Parameters

    def match(self, images: np.ndarray, z: np.ndarray, n_steps: int, n_threads: int) -> np.ndarray:
        """Ascend from each row of z."""
        each = max(n_threads // len(z), 1)

        def climbed(image: np.ndarray, z: np.ndarray, is_mapped: bool) -> np.ndarray:
            own, seen = self._model(image, z, is_mapped)
            target, metric = posterior(own, seen, n_threads=each), template_metric(own, each)
            return ascend(target, z, metric=metric, n_steps=n_steps, n_threads=each)[0]

        def one(row: int) -> np.ndarray:
            image = images[row : row + 1]
            found = climbed(image, z[row : row + 1], False)
            for _ in range(SEARCH_ROUNDS * self._is_mapped(image, found)):
                found = climbed(image, found, True)
            return found

        return np.concatenate(map_threads(one, range(len(z)), n_threads))

    def near(self, image: np.ndarray, z: np.ndarray) -> tuple[Parameters, np.ndarray]:
        """The model that serves it there, and the image as that sees it."""
        return self._model(image, z, self._is_mapped(image, z))

    def translated(self, image: np.ndarray, z: np.ndarray) -> np.ndarray:
        """In the template's contrast. Without maps, all of it is unobserved."""
        if not self._is_mapped(image, z):
            return np.full_like(image, np.nan)
        return translated(self.parameters.likelihood, image, z)

    def _model(self, image: np.ndarray, z: np.ndarray, is_mapped: bool) -> tuple[Parameters, np.ndarray]:
        likelihood = self.parameters.likelihood
        own, seen = (
            with_maps(likelihood, image, z) if is_mapped else with_descriptors(likelihood, self._edges, image, z)
        )
        return Parameters(own, self.parameters.prior), seen

    def _is_mapped(self, image: np.ndarray, z: np.ndarray) -> bool:
        if (resolution := self.parameters.resolution).shrink > 1:
            return False
        warped = self.parameters.likelihood.warp(z)[0]
        own, curve = equalized(image[0], warped), Maps.between(image[0], warped).of_template
        plain, mapped = (local_likeness(own, other, resolution) for other in (warped, curve(warped)))
        return bool(np.vdot(np.abs(plain), mapped) > LEAST_MAPPED * np.vdot(plain, plain))

    @cached_property
    def _edges(self) -> Likelihood:
        return of_template(self.parameters.likelihood)
