"""The parameters of one template, and the M-step that fits them to sufficient statistics."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from amala._core.dispatch import voxels
from amala.models.template.resolution import Resolution
from amala.models.template.settings import Settings
from amala.saem.loop import Statistics
from amala.samplers.dense_diagonal import DenseDiagonal

NOISE_WEIGHT = 3.0  # a_p, the least that the paper's prior allows
NOISE_CENTRE = 0.1  # sigma_0 over the images' contrast
LEAST_NOISE = 0.002  # sigma over the contrast; below it float32 statistics no longer resolve sigma
MOST_NOISE = 2.0  # sigma over the spread


@dataclass(frozen=True)
class Parameters:
    resolution: Resolution
    alpha: np.ndarray
    raster: np.ndarray  # mu_p + K_p alpha
    noise_variance: float  # untempered
    covariance: DenseDiagonal  # Gamma
    temperature: float  # multiplies the noise variance in the posterior of z
    mean_z: np.ndarray  # over the images; burn-in takes it out, so that the template stays central

    @cached_property
    def pairs(self) -> np.ndarray:
        return voxels.pair_up(self.raster)

    @property
    def precision(self) -> DenseDiagonal:
        return self.covariance.inverse

    @property
    def template(self) -> np.ndarray:
        return self.resolution.crop(self.raster)

    @property
    def tempered_variance(self) -> float:
        return self.temperature * self.noise_variance

    def __getstate__(self) -> dict:
        return {name: value for name, value in vars(self).items() if name != "pairs"}

    def __setstate__(self, state: dict) -> None:
        vars(self).update({"resolution" if name == "level" else name: value for name, value in state.items()})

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
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], resolution: Resolution) -> "Parameters":
        return cls(
            resolution=resolution,
            alpha=arrays["alpha"],
            raster=arrays["raster"],
            noise_variance=float(arrays["noise_variance"]),
            covariance=DenseDiagonal(arrays["covariance_dense"][None], arrays["covariance_diagonal"][None]),
            temperature=float(arrays["temperature"]),
            mean_z=arrays["mean_z"],
        )

    @classmethod
    def at_prior(cls, resolution: Resolution) -> "Parameters":
        alpha = np.zeros(resolution.photometry.shape, np.float32)
        return cls(
            resolution=resolution,
            alpha=alpha,
            raster=resolution.photometry.raster(alpha),
            noise_variance=_bounded(resolution.settings.contrast**2, resolution.settings),
            covariance=prior_covariance(resolution),
            temperature=resolution.settings.temperature or 1.0,
            mean_z=np.zeros(resolution.dim),
        )

    def refined(self, resolution: Resolution, n_threads: int = 1) -> "Parameters":
        """The same template on this resolution or a finer one, with Gamma at its prior."""
        alpha = resolution.photometry.project(
            resolution.raster_from(self.resolution, self.raster, n_threads), n_threads
        )
        return replace(
            self,
            resolution=resolution,
            alpha=alpha,
            raster=resolution.photometry.raster(alpha, n_threads),
            covariance=prior_covariance(resolution),
            mean_z=np.pad(self.mean_z, (0, resolution.dim - len(self.mean_z))),
        )


def prior_covariance(resolution: Resolution) -> DenseDiagonal:
    """Sigma_g."""
    variance = resolution.prior_variance
    return DenseDiagonal(np.diag(variance[: resolution.n_dense])[None], variance[None, resolution.n_dense :].copy())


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
    resolution = previous.resolution
    settings, n_images, n_observed = resolution.settings, float(statistics["count"]), float(statistics["observed"])
    alpha, raster, explained = resolution.photometry.solve(
        statistics["projection"],
        statistics["gram"],
        min(previous.noise_variance, (MOST_NOISE * settings.spread) ** 2 + 1e-8 * settings.contrast**2),
        previous.alpha,
        temperature=previous.temperature,
        coverage=n_observed / resolution.n_voxels,
        n_steps=n_solver_steps,
        n_threads=n_threads,
    )
    prior_squares = NOISE_WEIGHT * (NOISE_CENTRE * settings.contrast) ** 2
    variance = (float(statistics["squares"]) - explained + prior_squares) / (n_observed + NOISE_WEIGHT)

    covariance = previous.covariance
    if learn_covariance:
        prior, weight = prior_covariance(resolution), settings.covariance_weight
        covariance = DenseDiagonal(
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
