"""The law of an image given its deformation: the deformed template, plus white noise."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from amala._core.dispatch import voxels
from amala.models.defaults import LEAST_NOISE, MOST_NOISE, NOISE_CENTRE, NOISE_WEIGHT
from amala.models.template.appearance.photometry import Photometry, photometry_of
from amala.models.template.deformation.basis import tent_weights
from amala.models.template.resolution import Resolution
from amala.models.template.settings import Settings
from amala.saem.approximation import Statistics
from amala.samplers.target import LogLikelihood


@dataclass(frozen=True)
class Likelihood:
    """y(v) = I(v + u(v)) + sigma noise(v). It owns alpha and sigma^2, their statistics S1 and S2, and their M-step."""

    photometry: Photometry
    alpha: np.ndarray
    raster: np.ndarray  # I = mu_p + K_p alpha
    noise_variance: float  # sigma^2, untempered
    temperature: float  # multiplies it in the posterior of z

    @classmethod
    def flat(cls, resolution: Resolution) -> "Likelihood":
        photometry, settings = photometry_of(resolution), resolution.settings
        alpha, variance = np.zeros(photometry.shape, np.float32), _bounded(settings.contrast**2, settings)
        return cls(photometry, alpha, photometry.raster(alpha), variance, settings.temperature or 1.0)

    @property
    def resolution(self) -> Resolution:
        return self.photometry.resolution

    @property
    def template(self) -> np.ndarray:
        return self.photometry.crop(self.raster)

    @property
    def tempered_variance(self) -> float:
        return self.temperature * self.noise_variance

    @cached_property
    def _pairs(self) -> np.ndarray:
        return voxels.pair_up(self.raster)

    def __getstate__(self) -> dict:
        return {name: value for name, value in vars(self).items() if name != "_pairs"}

    def of(self, images: np.ndarray, which: np.ndarray | None = None, n_threads: int = 1) -> LogLikelihood:
        """z -> -|y - I(v + u)|^2 / (2 T sigma^2) and its gradient. Row j of z explains images[which[j]], or image j."""
        chosen = np.arange(len(images)) if which is None else np.ascontiguousarray(which, dtype=np.intp)
        lattice, deformation, variance = self.photometry.lattice, self.photometry.deformation, self.tempered_variance

        def log_likelihood(z: np.ndarray, with_gradient: bool) -> tuple[np.ndarray, np.ndarray | None]:
            squares, gradient = np.empty(len(z)), np.empty(z.shape) if with_gradient else None
            for batch in deformation.batches(len(z), n_threads):
                field, pull_back = deformation.coefficients(z[batch], n_threads)
                squares[batch], force = voxels.mismatch(
                    lattice, deformation.basis, self._pairs, field, images, chosen[batch], with_gradient, n_threads
                )
                if gradient is not None:
                    gradient[batch] = pull_back(force, 1 / variance)
            return squares * (-0.5 / variance), gradient

        return log_likelihood

    def squared_residuals(self, images: np.ndarray, z: np.ndarray, n_threads: int = 1) -> np.ndarray:
        """Their sum over each image's observed voxels."""
        return -2 * self.tempered_variance * self.of(images, n_threads=n_threads)(z, False)[0]

    def warp(self, z: np.ndarray, n_threads: int = 1) -> np.ndarray:
        """The template deformed by each row of z."""
        warped = np.empty((len(z), *self.resolution.shape), np.float32)
        for batch in self.resolution.batches(len(z)):
            warped[batch] = self.interpolate(z[batch], False, n_threads)[0]
        return warped

    def interpolate(self, z: np.ndarray, with_slopes: bool, n_threads: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """I(v + u(v)), and the slopes of I there, (n, ndim, *shape), from one node of the raster to the next."""
        displacement = self.photometry.deformation.displacement(z, n_threads)
        return voxels.interpolate(self.photometry.lattice, self._pairs, displacement, with_slopes, n_threads)

    def statistics(
        self, images: np.ndarray, sums: np.ndarray, z: np.ndarray, weights: np.ndarray, n_threads: int = 1
    ) -> Statistics:
        """The weighted sums of W'y, W'W and `image_sums`, where W interpolates the raster at v + u(v).

        They stand for S1 and S2, which are the same with K_p applied. The solve for alpha does that.
        """
        photometry = self.photometry
        projection = np.zeros(photometry.raster_shape, np.float32)
        gram = np.zeros(voxels.gram_shape(photometry.raster_shape), np.float32)
        for batch in self.resolution.batches(len(z)):
            u = photometry.deformation.displacement(z[batch], n_threads)
            voxels.accumulate(photometry.lattice, u, images[batch], weights[batch], projection, gram, n_threads)
        observed, squares = map(np.asarray, weights @ sums)
        return {"observed": observed, "squares": squares, "projection": projection, "gram": gram}

    def maximize(self, statistics: Statistics, n_solver_steps: int, n_threads: int = 1) -> "Likelihood":
        """A generalised M-step: a few steps on alpha from where it is, then the sigma^2 that is best for it."""
        settings, n_observed = self.resolution.settings, float(statistics["observed"])
        alpha, raster, explained = self.photometry.solve(
            statistics["projection"],
            statistics["gram"],
            min(self.noise_variance, (MOST_NOISE * settings.spread) ** 2 + 1e-8 * settings.contrast**2),
            self.alpha,
            temperature=self.temperature,
            coverage=n_observed / self.resolution.n_voxels,
            n_steps=n_solver_steps,
            n_threads=n_threads,
        )
        prior_squares = NOISE_WEIGHT * (NOISE_CENTRE * settings.contrast) ** 2
        variance = (float(statistics["squares"]) - explained + prior_squares) / (n_observed + NOISE_WEIGHT)
        return replace(self, alpha=alpha, raster=raster, noise_variance=_bounded(variance, settings))

    def resampled(self, resolution: Resolution, n_threads: int = 1) -> "Likelihood":
        """The raster, interpolated or averaged at another level's nodes. alpha is not carried over."""
        photometry = photometry_of(resolution)
        matrices = list(map(tent_weights, photometry.nodes(), self.photometry.nodes()))
        return replace(self, photometry=photometry, raster=voxels.Separable(matrices)(self.raster, n_threads))

    def refined(self, resolution: Resolution, n_threads: int = 1) -> "Likelihood":
        """The same template on this level or a finer one."""
        finer = self.resampled(resolution, n_threads)
        alpha = finer.photometry.project(finer.raster, n_threads)
        return replace(finer, alpha=alpha, raster=finer.photometry.raster(alpha, n_threads))


def image_sums(resolution: Resolution, images: np.ndarray, n_threads: int = 1) -> np.ndarray:
    """(n, 2): each image's number of observed voxels, and their sum of squares."""
    flat, sums = images.reshape(len(images), -1), np.empty((len(images), 2))

    def add_up(batch: slice) -> None:
        observed = np.isfinite(flat[batch])
        sums[batch, 0] = np.count_nonzero(observed, axis=1)
        sums[batch, 1] = np.square(np.where(observed, flat[batch], 0)).sum(axis=1, dtype=float)

    resolution.for_batches(add_up, len(images), n_threads)
    return sums


def _bounded(variance: float, settings: Settings) -> float:
    return max(min(variance, (MOST_NOISE * settings.spread) ** 2), (LEAST_NOISE * settings.contrast) ** 2)
