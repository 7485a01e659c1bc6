"""The template I = mu_p + K_p alpha on its raster, its prior, and the solve for alpha."""

from functools import lru_cache, reduce

import numpy as np

from amala._core.dispatch import voxels
from amala.models.defaults import LEAST_DETAIL, WHITE, WIDE
from amala.models.template.deformation.basis import axis_basis, kernel_variances, octaves
from amala.models.template.resolution import Resolution


class Photometry:
    """One control point a voxel, over the level and a margin, and `refinement` nodes of the raster a voxel."""

    def __init__(self, resolution: Resolution) -> None:
        settings, self.resolution = resolution.settings, resolution
        self.refinement = refinement = settings.refinement if resolution.shrink == 1 else 1
        shape = tuple(size + 2 * settings.margin for size in resolution.shape)
        bases = [axis_basis(size, size, settings.kernel_width) for size in shape]
        nodes = [np.arange(refinement * (size - 1) + 1) / refinement for size in shape]
        self._expand = voxels.Separable([basis.at(at) for basis, at in zip(bases, nodes, strict=True)])
        self._contract = self._expand.transposed()
        self.raster_shape = self._expand.shape
        self.mean_level = np.float32(settings.mean_level)
        origin, step = [settings.margin * refinement] * settings.ndim, [refinement] * settings.ndim
        self.lattice = voxels.Lattice(resolution.shape, self.raster_shape, origin, step)
        self.deformation = resolution.deformation if refinement == 1 else resolution.deformation_in(refinement)

        # Kernels of every width, the wide ones stronger, as in the spectrum of an image with edges.
        widths = octaves(settings.template_width, settings.extent.max() / 4)
        shares = np.minimum(widths / widths[0], WIDE) ** 2
        shares /= shares.sum()
        variances = [
            settings.contrast**2 * share * kernel_variances(bases, width / resolution.sides)
            for share, width in zip(shares, widths, strict=True)
        ]
        self.shape = shape
        self._finest = variances[0].astype(np.float32)
        white = np.full(shape, WHITE * settings.contrast**2 / np.prod(shape))
        self._wider = sum(variances[1:], white).astype(np.float32)
        # The spectrum of W'W for voxels that fall evenly between the nodes, for one image.
        spectra = [basis.size * (2 + np.cos(basis.frequencies / refinement)) / 3 for basis in bases]
        self._data_spectrum = reduce(np.multiply.outer, spectra).astype(np.float32)

    def __reduce__(self) -> tuple:
        return photometry_of, (self.resolution,)

    def nodes(self) -> list[np.ndarray]:
        """Along each axis, in the images' own voxels."""
        along = zip(self.resolution.points, self.resolution.step, self.raster_shape, strict=True)
        margin = self.resolution.settings.margin
        return [at[0] + step * (np.arange(size) / self.refinement - margin) for at, step, size in along]

    def crop(self, raster: np.ndarray) -> np.ndarray:
        """The raster's values at the voxels."""
        start, step = self.resolution.settings.margin * self.refinement, self.refinement
        box = [slice(start, start + step * size, step) for size in self.resolution.shape]
        return raster[(slice(None),) * (raster.ndim - len(box)) + tuple(box)]

    def raster(self, alpha: np.ndarray, n_threads: int = 1) -> np.ndarray:
        return self._expand(alpha, n_threads) + self.mean_level

    def project(self, raster: np.ndarray, n_threads: int = 1) -> np.ndarray:
        """The alpha whose raster is closest to `raster`."""
        inverse = voxels.Separable([np.linalg.pinv(matrix.astype(float)) for matrix in self._expand.matrices])
        return inverse(raster - self.mean_level, n_threads)

    def prior_variance(self, temperature: float) -> np.ndarray:
        """The diagonal of Sigma_p.

        Deformations can line white noise up into a texture of the template. So the narrowest kernel counts
        in full only where the temperature, which grows as the residuals are less white, keeps them from it.
        """
        return self._wider + np.float32(max((1 - 1 / max(temperature, 1)) ** 2, LEAST_DETAIL)) * self._finest

    def solve(
        self,
        projection: np.ndarray,
        gram: np.ndarray,
        variance: float,
        alpha: np.ndarray,
        *,
        temperature: float,
        coverage: float,
        n_steps: int,
        n_threads: int = 1,
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Conjugate gradients from `alpha` on (K'GK + variance inv(Sigma_p)) alpha = K'(p - G mu_p).

        `coverage` is about the number of images behind the statistics p and G. Returns alpha, its raster I,
        and 2 I'p - I'GI, the part of the images' sum of squares that I explains.
        """
        ridge = np.float32(variance) / self.prior_variance(temperature)
        preconditioner = 1 / (np.float32(coverage) * self._data_spectrum + ridge)
        alpha, raster = alpha.copy(), self.raster(alpha, n_threads)
        unexplained = projection - voxels.gram_product(gram, raster, n_threads)
        residual = self._contract(unexplained, n_threads) - ridge * alpha
        direction, previous = np.zeros_like(alpha), np.inf
        for _ in range(n_steps):
            preconditioned = preconditioner * residual
            size = _dot(residual, preconditioned)
            direction *= np.float32(size / previous)
            direction += preconditioned
            change = self._expand(direction, n_threads)
            response = voxels.gram_product(gram, change, n_threads)
            product = self._contract(response, n_threads) + ridge * direction
            curvature = _dot(direction, product)
            if not (size > 1e-30 and curvature > 0):
                break
            length, previous = np.float32(size / curvature), size
            alpha += length * direction
            raster += length * change
            residual -= length * product
            unexplained -= length * response
        unexplained += projection
        return alpha, raster, float(np.sum(raster * unexplained, dtype=float))


@lru_cache(maxsize=8)
def photometry_of(resolution: Resolution) -> Photometry:
    return Photometry(resolution)


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.dot(a.ravel(), b.ravel()))
