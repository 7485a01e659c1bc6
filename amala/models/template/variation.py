"""How the population varies: random deformations, principal modes and local variability.

The prior is shrunk towards a stationary field, as it must be to serve an image that it has not seen. It says little
about which parts of the anatomy move together. The subjects' own deformations do, and they make a low-rank part.
"""

from dataclasses import dataclass

import numpy as np

from amala._arrays import Arrays, inner_products
from amala._digits import shortened
from amala.models.template.prior import Prior
from amala.models.template.resolution import Resolution
from amala.saem.approximation import Statistics


@dataclass(frozen=True)
class Variation:
    """z = loadings' f + e, with f standard normal. e has the covariance root root' and then `rough`."""

    resolution: Resolution
    loadings: np.ndarray  # (rank, dim)
    root: np.ndarray  # (n_dense, n_dense)
    rough: np.ndarray  # (dim - n_dense,) variances
    region: np.ndarray | None = None  # the voxels over which modes are measured; None: all

    @classmethod
    def of_prior(cls, prior: Prior) -> "Variation":
        root, resolution = np.linalg.cholesky(prior.dense_block), prior.resolution
        return cls(resolution, np.empty((0, resolution.dim)), root, prior.variances[resolution.n_dense :])

    @classmethod
    def from_sums(
        cls, resolution: Resolution, sums: Arrays, statistics: Statistics, region: np.ndarray | None
    ) -> "Variation":
        """The covariance of the subjects' shapes, plus that of each z about its posterior mean.

        `sums` are those of `shape_sums`, and `statistics` the fit's last.
        """
        n, m = max(float(sums["count"]), 1.0), resolution.n_dense
        mean, mean_score, freedom = sums["shape"] / n, sums["score"] / n, max(n - 1, 1)
        # The part of the shapes that their scores explain. Up to MOST_FACTORS subjects, that is all.
        sizes, axes = np.linalg.eigh(sums["score_score"] - n * np.outer(mean_score, mean_score))
        kept = sizes > 1e-10 * sizes.max(initial=0) + 1e-30
        whitening = axes[:, kept].T / np.sqrt(freedom * sizes[kept, None])
        loadings = whitening @ (sums["score_shape"] - n * np.outer(mean_score, mean))
        count = max(float(statistics["count"]), 1.0)
        dense = statistics["z_dense"] / count - loadings[:, :m].T @ loadings[:, :m]
        rough = statistics["z_diagonal"] / count - np.square(loadings[:, m:]).sum(axis=0)
        for name, sign in (("shape", 1), ("z", -1)):
            dense += sign * (sums[f"{name}_dense"] - np.outer(sums[name][:m], sums[name][:m]) / n) / freedom
            rough += sign * (sums[f"{name}_diagonal"] - sums[name][m:] ** 2 / n) / freedom
        values, vectors = np.linalg.eigh(dense)
        root, rough = vectors * np.sqrt(np.maximum(values, 0)), np.maximum(rough, 0)
        loadings, root, rough = (shortened(x.astype(np.float32)) for x in (loadings, root, rough))
        return cls(resolution, loadings, root, rough, region)

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """(n, dim)."""
        z, m = rng.standard_normal((n, self.resolution.dim)), self.resolution.n_dense
        z[:, :m] = z[:, :m] @ self.root.T
        z[:, m:] *= np.sqrt(self.rough)
        return z + rng.standard_normal((n, len(self.loadings))) @ self.loadings

    def weigh(self, z: np.ndarray, n_threads: int = 1) -> np.ndarray:
        """W z for each row, where z'Wz is the mean squared length of K_g z over the region."""
        if (region := self.region) is None:  # the basis is orthonormal over the grid
            return z
        linear, weighed = self.resolution.linear_deformation, np.empty(z.shape)
        transposed, share = linear.basis.transposed(), 1 / np.count_nonzero(region)

        def weigh(batch: slice) -> None:
            coefficients, pull_back = linear.linearized(z[batch])
            field = linear.basis(coefficients)
            weighed[batch] = pull_back(transposed(np.multiply(field, region, out=field)), share)

        self.resolution.for_batches(weigh, len(z), n_threads)
        return weighed

    def principal_modes(self, n_modes: int, n_threads: int = 1) -> tuple[np.ndarray, np.ndarray, float]:
        """The largest mean squared displacements over the region, the z at one SD of each, and the sum of them all.

        Of the rough coordinates, which are independent and small, only the largest can take part in a mode.
        """
        m, (dense, rough) = self.resolution.n_dense, self._weights(n_threads)
        largest = np.argsort(-self.rough * rough, kind="stable")[:n_modes]
        singles = np.zeros((len(largest), self.resolution.dim))
        singles[np.arange(len(largest)), m + largest] = np.sqrt(self.rough[largest])
        factors, root = np.vstack([self.loadings, singles]), self.root.astype(float)
        weighed = self.weigh(factors, n_threads)
        across = weighed[:, :m] @ root
        values, vectors = np.linalg.eigh(np.block([[root.T @ dense @ root, across.T], [across, weighed @ factors.T]]))
        total = values.sum() + np.delete(self.rough * rough, largest).sum()
        n_modes = min(n_modes, self.resolution.dim)
        values, vectors = np.maximum(values[::-1][:n_modes], 0), vectors[:, ::-1][:, :n_modes]
        modes = vectors[m:].T @ factors
        modes[:, :m] += vectors[:m].T @ root.T
        signs = np.sign(np.take_along_axis(modes, np.abs(modes).argmax(axis=1)[:, None], 1))  # LAPACK leaves them open
        return values, modes * signs, float(total)

    def local_variance(self, n_threads: int = 1) -> np.ndarray:
        """The expected squared length of K_g z at each voxel."""
        linear, products, m = self.resolution.linear_deformation, self.resolution.basis_products, len(self.root)
        rough = linear.coefficients(np.pad(self.rough, (m, 0))[None])[0].sum(axis=0)
        # The dense block's part is a quadratic form in the products of two basis functions.
        same_axis = np.equal.outer(linear.axis[:m], linear.axis[:m])
        dense = np.bincount(products.slots[same_axis], inner_products(self.root)[same_axis], products.n_sums)
        variance = products.diagonal.transposed()(rough, n_threads)
        variance += products.dense.transposed()(dense.reshape(products.dense.shape), n_threads)
        for batch in self.resolution.batches(len(self.loadings)):
            variance += np.square(linear.displacement(self.loadings[batch], n_threads)).sum(axis=(0, 1))
        return variance

    def to_arrays(self) -> Arrays:
        region = {} if self.region is None else {"region": np.packbits(self.region)}
        return {"loadings": self.loadings, "root": self.root, "rough": self.rough, **region}

    @classmethod
    def from_arrays(cls, arrays: Arrays, resolution: Resolution) -> "Variation":
        region = None
        if "region" in arrays:
            region = np.unpackbits(arrays["region"], count=resolution.n_voxels).view(bool).reshape(resolution.shape)
        return cls(resolution, arrays["loadings"], arrays["root"], arrays["rough"], region)

    def _weights(self, n_threads: int) -> tuple[np.ndarray, np.ndarray]:
        """W on the dense block, and its diagonal beyond."""
        linear, products, m = self.resolution.linear_deformation, self.resolution.basis_products, len(self.root)
        if self.region is None:
            return np.eye(m), np.ones(len(self.rough))
        density = self.region / np.float32(np.count_nonzero(self.region))
        dense = products.dense(density, n_threads).ravel()[products.slots]
        rough = products.diagonal(density, n_threads)[tuple(linear.function[:, m:])]
        return dense * np.equal.outer(linear.axis[:m], linear.axis[:m]), rough


def shape_sums(z: np.ndarray, shapes: np.ndarray, basis: np.ndarray, n_dense: int) -> Arrays:
    """Over some subjects. A shape is z with whatever else describes the subject, and its scores lie along `basis`."""
    scores = shapes @ basis.T
    sums = {"count": np.asarray(len(z)), "score": scores.sum(axis=0)}
    for name, x in (("z", z), ("shape", shapes)):
        sums[name] = x.sum(axis=0)
        sums[f"{name}_dense"] = x[:, :n_dense].T @ x[:, :n_dense]
        sums[f"{name}_diagonal"] = np.square(x[:, n_dense:]).sum(axis=0)
    return sums | {"score_score": scores.T @ scores, "score_shape": scores.T @ shapes}


def stretch_coordinates(resolution: Resolution, region: np.ndarray | None) -> np.ndarray:
    """(ndim, ndim, dim): entry (a, b) is the z closest to the field along a that grows with the position along b.

    The position is counted from the middle of the region.
    """
    linear, ndim = resolution.linear_deformation, resolution.settings.ndim
    coordinates = np.ones((ndim, resolution.dim))
    for b in range(ndim):
        profile = None if region is None else region.sum(axis=tuple({*range(ndim)} - {b}))
        for axis, (matrix, points) in enumerate(zip(linear.basis.matrices, resolution.points, strict=True)):
            factor = (points - np.average(points, weights=profile)) * resolution.sides[b] if axis == b else points**0
            coordinates[b] *= np.linalg.lstsq(matrix, factor)[0][linear.function[axis]]
    return np.asarray(np.equal.outer(np.arange(ndim), linear.axis)[:, None] * coordinates)
