"""The parameters of one template, and the M-step that fits them to sufficient statistics."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from amala._core.dispatch import voxels
from amala.models.template.resolution import Level
from amala.models.template.settings import Settings
from amala.saem.loop import Statistics
from amala.samplers.blocks import BlockMatrix

NOISE_WEIGHT = 3.0  # a_p, the least that the paper's prior allows
NOISE_CENTRE = 0.1  # sigma_0 over the images' contrast
LEAST_NOISE = 0.002  # sigma over the contrast; below it float32 statistics no longer resolve sigma
MOST_NOISE = 2.0  # sigma over the spread


@dataclass(frozen=True)
class Parameters:
    level: Level
    alpha: np.ndarray
    raster: np.ndarray  # mu_p + K_p alpha
    noise_variance: float  # untempered
    covariance: BlockMatrix  # Gamma
    temperature: float  # multiplies the noise variance in the posterior of z
    mean_z: np.ndarray  # over the images; burn-in takes it out, so that the template stays central

    @cached_property
    def pairs(self) -> np.ndarray:
        return voxels.pair_up(self.raster)

    @property
    def precision(self) -> BlockMatrix:
        return self.covariance.inverse

    @property
    def template(self) -> np.ndarray:
        return self.level.crop(self.raster)

    @property
    def tempered_variance(self) -> float:
        return self.temperature * self.noise_variance

    def __getstate__(self) -> dict:
        return {name: value for name, value in vars(self).items() if name != "pairs"}

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {
            "alpha": self.alpha,
            "raster": self.raster,
            "noise_variance": np.asarray(self.noise_variance),
            "covariance_dense": self.covariance.dense[0],
            "covariance_diagonal": self.covariance.diagonal[0],
            "temperature": np.asarray(self.temperature),
            "mean_z": self.mean_z,
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], level: Level) -> "Parameters":
        return cls(
            level=level,
            alpha=arrays["alpha"],
            raster=arrays["raster"],
            noise_variance=float(arrays["noise_variance"]),
            covariance=BlockMatrix(arrays["covariance_dense"][None], arrays["covariance_diagonal"][None]),
            temperature=float(arrays["temperature"]),
            mean_z=arrays["mean_z"],
        )

    @classmethod
    def at_prior(cls, level: Level) -> "Parameters":
        alpha = np.zeros(level.photometry.shape, np.float32)
        return cls(
            level=level,
            alpha=alpha,
            raster=level.photometry.raster(alpha),
            noise_variance=_bounded(level.settings.contrast**2, level.settings),
            covariance=prior_covariance(level),
            temperature=level.settings.temperature or 1.0,
            mean_z=np.zeros(level.dim),
        )

    def refined(self, level: Level, n_threads: int = 1) -> "Parameters":
        """The same template on this level or a finer one, with Gamma at its prior."""
        alpha = level.photometry.project(level.raster_from(self.level, self.raster, n_threads), n_threads)
        return replace(
            self,
            level=level,
            alpha=alpha,
            raster=level.photometry.raster(alpha, n_threads),
            covariance=prior_covariance(level),
            mean_z=np.pad(self.mean_z, (0, level.dim - len(self.mean_z))),
        )


def prior_covariance(level: Level) -> BlockMatrix:
    """Sigma_g."""
    variance = level.prior_variance
    return BlockMatrix(np.diag(variance[: level.n_dense])[None], variance[None, level.n_dense :].copy())


def _bounded(variance: float, settings: Settings) -> float:
    """What all images agree on is not noise, however rough it is."""
    return max(min(variance, (MOST_NOISE * settings.spread) ** 2), (LEAST_NOISE * settings.contrast) ** 2)


def maximize(
    statistics: Statistics,
    previous: Parameters,
    *,
    learn_covariance: bool = True,
    n_solver_steps: int,
    n_threads: int = 1,
) -> Parameters:
    """The maximum a posteriori. alpha and sigma^2 depend on each other, and are updated in turn."""
    level = previous.level
    settings, n_images, n_observed = level.settings, float(statistics["count"]), float(statistics["observed"])
    alpha, raster, explained = level.photometry.solve(
        statistics["projection"],
        statistics["gram"],
        min(previous.noise_variance, (MOST_NOISE * settings.spread) ** 2 + 1e-8 * settings.contrast**2),
        previous.alpha,
        temperature=previous.temperature,
        coverage=n_observed / level.n_voxels,
        n_steps=n_solver_steps,
        n_threads=n_threads,
    )
    prior_squares = NOISE_WEIGHT * (NOISE_CENTRE * settings.contrast) ** 2
    variance = (float(statistics["squares"]) - explained + prior_squares) / (n_observed + NOISE_WEIGHT)

    covariance = previous.covariance
    if learn_covariance:
        prior, weight = prior_covariance(level), settings.covariance_weight
        covariance = BlockMatrix(
            (statistics["z_dense"] + weight * prior.dense) / (n_images + weight),
            (statistics["z_diagonal"] + weight * prior.diagonal) / (n_images + weight),
        )
    return replace(
        previous,
        alpha=alpha,
        raster=raster,
        noise_variance=_bounded(variance, settings),
        covariance=covariance,
        mean_z=statistics["z_sum"] / max(n_images, 1.0),
    )
