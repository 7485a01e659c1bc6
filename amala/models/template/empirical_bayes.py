"""Learning the prior on Gamma, Sigma_g and a_g, at a pace that plain EM cannot reach.

EM moves a variance by rho^2 of the way to its estimate in an iteration, where rho is the share of z that an image
determines. So it crawls wherever the images say little. Here the E-step records what each image says with the
prior taken out, b = grad log p(y | z) + A z, where A is the mean information J'J / sigma^2. Under the model

    E[b b'] = A + A Gamma A

exactly, however nonlinear the images are in z. Little of the chain's own noise is left in b: these are
Rao-Blackwellised moments. MacKay's (1992) step for that equation moves the spectrum of Sigma_g by rho.
Gamma's dense block keeps the paper's M-step: given so many free entries, this one fits noise.
"""

import numpy as np

from amala.models.defaults import INERTIA, LEAST_WEIGHT, MOST_FACTOR, MOST_WEIGHT
from amala.saem.approximation import Statistics
from amala.samplers.dense_diagonal import DenseDiagonal
from amala.samplers.metric import Metric


def evidence(
    covariance: DenseDiagonal,
    first_variances: np.ndarray,
    curvature: DenseDiagonal,
    z: np.ndarray,
    force: np.ndarray,
    anchor: np.ndarray | None,
    weights: np.ndarray,
) -> Statistics:
    """The weighted sums of bb' and A. `force` is the gradient of the log-likelihood at z.

    `anchor` is each image's mode under `first_variances`, or None if z is itself a mode and not a draw.
    """
    [dense], [diagonal], [variance] = curvature.dense, curvature.diagonal, covariance.diagonal
    m, total = len(dense), weights.sum()
    b = force[:, :m] + z[:, :m] @ dense
    # Beyond the dense block the diagonal of A is too poor a guide, and a chain takes long to spread where the image
    # is flat. There z * force, whose mean is the score of the log variance, needs neither. The posterior's gradient
    # has mean zero, so its product with the anchor only takes noise out.
    z, force, width = z[:, m:], force[:, m:], 1 + diagonal * variance
    explained, mode = weights @ (z * z) / variance, z
    if anchor is not None:
        # A mode follows the variance. Left where it was, it would add ever more noise as the variance falls.
        mode = anchor[:, m:] * (1 / first_variances[m:] + diagonal) * variance / width
        explained = weights @ (z * force - mode * (force - z / variance)) + total * (1 - 1 / width)
    return {
        "evidence_sum": np.append(weights @ b, weights @ mode * width / variance),  # the draws' mean is mostly noise
        "evidence_dense": (b.T * weights) @ b,
        "evidence_diagonal": explained * width**2 / variance,
        "information_dense": total * dense,
        "information_diagonal": total * diagonal,
    }


def no_evidence(n_dense: int, dim: int) -> Statistics:
    shapes = {"dense": (n_dense, n_dense), "diagonal": (dim - n_dense,)}
    return {f"{kind}_{part}": np.zeros(shapes[part]) for kind in ("evidence", "information") for part in shapes}


def centred(statistics: Statistics) -> Statistics:
    """With the sums of zz' and bb' taken about the mean of all the images, and made up for the one that this costs.

    What the images have in common is the template's. Once Sigma_g follows Gamma, nothing holds either where the
    images are flat, and an error of 1 / n in these sums would compound at every iteration.
    """
    changed, n, m = dict(statistics), float(statistics["count"]), len(statistics["z_dense"])
    for name, total in (("z", changed["z_sum"]), ("evidence", changed.pop("evidence_sum"))):
        for part, square in (("dense", np.outer(total[:m], total[:m])), ("diagonal", total[m:] ** 2)):
            changed[f"{name}_{part}"] = (n * changed[f"{name}_{part}"] - square) / max(n - 1, 1)
    return changed


class Comparison:
    """What the images say, beside what Sigma_g expects of them, in coordinates where Sigma_g is the identity.

    On the dense block `reliability` is A / (1 + A), whose eigenvalues are rho. It is the expectation of the
    second moment of z's posterior mean.
    """

    def __init__(self, statistics: Statistics, centre: np.ndarray) -> None:
        self.n, self.centre = float(statistics["count"]), centre
        information, moments = (
            DenseDiagonal(statistics[f"{name}_dense"][None] / self.n, statistics[f"{name}_diagonal"][None] / self.n)
            for name in ("information", "evidence")
        )
        m = len(information.dense[0])
        scale, rough, identity = np.sqrt(centre[:m]), centre[m:], np.eye(m)
        # A comes from sums in float32, whose rounding can make it indefinite.
        stiffness = scale[:, None] * information.dense[0] * scale + identity
        [root] = Metric.from_precision(DenseDiagonal.from_dense(stiffness[None])).root.dense
        shrinkage = root.T @ root
        self.reliability, self._to_mean = identity - shrinkage, scale[:, None] * shrinkage
        self._half_found = moments.dense[0] @ self._to_mean
        shrinkage = 1 / (1 + rough * information.diagonal[0])
        self._rough = rough * moments.diagonal[0] * shrinkage**2, 1 - shrinkage

    def better_centre(self, bands: np.ndarray) -> np.ndarray:
        """One step of MacKay's (1992) towards the Sigma_g that would best explain the images as Gamma itself.

        `bands` is each coordinate's place along a scale on whose whole numbers the logarithm of Sigma_g may bend.
        """
        smooth = np.einsum("ij,ij->j", self._to_mean, self._half_found), self.reliability.diagonal()
        below, share = np.divmod(bands, 1)
        knots, tents = np.append(below, below + 1).astype(int), np.append(1 - share, share)
        found, expected = (
            self.n * np.bincount(knots, tents * np.concatenate(2 * parts)) + INERTIA
            for parts in zip(smooth, self._rough, strict=True)
        )
        steps = np.log(np.clip(found / expected, 1 / MOST_FACTOR, MOST_FACTOR))
        return np.asarray(self.centre * np.exp(np.interp(bands, np.arange(len(steps)), steps)))

    def weight(self) -> float:
        """a_g by the method of moments: each entry of Gamma scatters about Sigma_g with a variance of 1 / a_g."""
        found, rho = self._to_mean.T @ self._half_found, self.reliability
        chance = (found.trace() ** 2 + np.square(found).sum()) / self.n
        excess = np.square(found - rho).sum() - chance
        reach = np.square(rho).sum() ** 2 + np.square(rho.T @ rho).sum()
        return float(np.clip(reach / max(excess, 1e-30), max(LEAST_WEIGHT * min(self.n, len(rho)), 1), MOST_WEIGHT))
