"""The law of the coordinates z, under which images are fitted, registered and scored."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from amala.models.defaults import BANDS_AN_OCTAVE, LEAST_DOUBT, LEAST_SPECTRUM, MOST_RISE
from amala.models.template.empirical_bayes import Comparison
from amala.models.template.resolution import Resolution
from amala.saem.approximation import Statistics
from amala.samplers.dense_diagonal import DenseDiagonal


@dataclass(frozen=True)
class Prior:
    """z ~ N(0, Gamma). It owns Gamma, its statistic S3 and its M-step."""

    resolution: Resolution
    covariance: DenseDiagonal  # Gamma
    centre: np.ndarray  # the diagonal of Sigma_g, the centre of the prior on Gamma
    weight: float  # a_g, the number of images that this prior counts for
    mean_z: np.ndarray  # over the images; burn-in takes it out, so that the template stays central

    @classmethod
    def initial(cls, resolution: Resolution, mean_z: ArrayLike = ()) -> "Prior":
        """With Gamma at Sigma_g as the settings have it. `mean_z` may be that of a coarser level."""
        centre, mean_z = resolution.prior_variance, np.pad(mean_z, (0, resolution.dim - np.size(mean_z)))
        return cls(
            resolution, _split(centre, resolution.n_dense), centre, resolution.settings.covariance_weight, mean_z
        )

    @property
    def precision(self) -> DenseDiagonal:
        return self.covariance.inverse

    @property
    def dense_block(self) -> np.ndarray:
        return self.covariance.dense[0]

    @property
    def variances(self) -> np.ndarray:
        return np.append(np.diag(self.covariance.dense[0]), self.covariance.diagonal[0])

    def marginal(self, coarser: Resolution) -> "Prior":
        """On a coarser level's coordinates."""
        m, dense, diagonal = coarser.n_dense, self.covariance.dense, self.covariance.diagonal
        covariance = DenseDiagonal(dense[:, :m, :m], diagonal[:, : coarser.dim - m])
        return replace(self, resolution=coarser, covariance=covariance)

    def widened(self, loadings: np.ndarray) -> "Prior":
        """With the variance of these rows times standard normal numbers."""
        smooth, rough = np.hsplit(loadings, [self.resolution.n_dense])
        dense, diagonal = (
            self.covariance.dense + smooth.T @ smooth,
            self.covariance.diagonal + np.square(rough).sum(axis=0),
        )
        return replace(self, covariance=DenseDiagonal(dense, diagonal))

    def statistics(self, z: np.ndarray, weights: np.ndarray) -> Statistics:
        """The weighted sums of 1, z and zz' (S3)."""
        m = self.resolution.n_dense
        dense, rest = z[:, :m] * np.sqrt(weights)[:, None], z[:, m:]
        squares = {"z_dense": dense.T @ dense, "z_diagonal": weights @ (rest * rest)}
        return {"count": np.asarray(weights.sum()), "z_sum": weights @ z, **squares}

    def relearnt(self, statistics: Statistics, temperature: float, *, burn_in: bool) -> "Prior":
        """With Sigma_g and a_g closer to what the images say. Like the temperature, a_g is fixed after burn-in."""
        settings, centre, weight = self.resolution.settings, self.centre, self.weight
        images = Comparison(statistics, centre)
        if settings.learns_spectrum:
            most = MOST_RISE + 1 / max(temperature - 1, LEAST_DOUBT) ** 2
            centre = images.better_centre(BANDS_AN_OCTAVE * np.log2(self.resolution.cycles))
            centre = np.clip(centre, *np.outer([LEAST_SPECTRUM, most], self.resolution.prior_variance))
        if settings.learns_weight and burn_in:
            weight = float(np.sqrt(weight * images.weight()))  # halfway, since one draw of z says it only roughly
        return replace(self, centre=centre, weight=weight)

    def maximize(self, statistics: Statistics, *, learn_covariance: bool = True) -> "Prior":
        """Gamma = (S3 + a_g Sigma_g) / (n + a_g). Beyond the dense block, a Sigma_g that is estimated is Gamma."""
        n, weight, covariance = float(statistics["count"]), self.weight, self.covariance
        if learn_covariance:
            centre = _split(self.centre, self.resolution.n_dense)
            rough = (statistics["z_diagonal"] + weight * centre.diagonal) / (n + weight)
            dense = (statistics["z_dense"] + weight * centre.dense) / (n + weight)
            covariance = DenseDiagonal(dense, centre.diagonal if self.resolution.settings.learns_spectrum else rough)
        return replace(self, covariance=covariance, mean_z=statistics["z_sum"] / max(n, 1.0))


def _split(variances: np.ndarray, n_dense: int) -> DenseDiagonal:
    return DenseDiagonal(np.diag(variances[:n_dense])[None], variances[None, n_dense:].copy())
