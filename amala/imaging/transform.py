"""The correspondence between one subject and the template: an affine map, then a displacement."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from amala._cached import cached_property
from amala._core.fields import invert, jacobian_determinant
from amala._core.labels import encode, survey
from amala._core.resample import Pullback, resample
from amala.imaging.image import Grid

Field = NDArray[np.float32]  # (ndim, *shape)


@dataclass(frozen=True, eq=False)
class SubjectTransform:
    """A subject's point lands by the affine on the template index v, and corresponds to v + u(v).

    u is `displacement`: on the template's grid, in its voxels, with components in the order of the array's
    axes, and continued beyond the grid by its value at the edge.
    """

    subject_grid: Grid
    template_grid: Grid
    subject_to_template: NDArray[np.float64]  # world to world, homogeneous
    displacement: Field
    n_threads: int = 1

    def to_template(self, data: np.ndarray, *, labels: bool = False) -> np.ndarray:
        """Data on the subject's grid, seen on the template's.

        Grey levels are interpolated linearly, and are NaN where the subject does not
        reach. With `labels`, each voxel takes the label of the largest linear weight, and 0 outside.
        """
        return self._pull(self.template_pullback(), data, labels)

    def to_subject(self, data: np.ndarray, *, labels: bool = False) -> np.ndarray:
        """Data on the template's grid, seen on the subject's. The options are those of `to_template`."""
        return self._pull(self.subject_pullback(), data, labels)

    def undeformed(self, placed: np.ndarray) -> np.ndarray:
        """An image that the affine map has put on the template's grid, with its deformation undone too."""
        identity, shape = np.eye(self.template_grid.ndim + 1), self.template_grid.shape
        return resample(placed, identity, shape, displacement=self._inverse, order=3, n_threads=self.n_threads)

    def shown(self, placed: np.ndarray) -> np.ndarray:
        """The template's voxels at which such an image is observed, in any channel."""
        return np.asarray(np.isfinite(self.undeformed(placed)).reshape(-1, *self.template_grid.shape).any(axis=0))

    def template_pullback(self) -> Pullback:
        """Sends each voxel of the template to its place in the subject."""
        matrix = np.linalg.inv(self._index_map)
        return Pullback(self.subject_grid.shape, matrix, self.template_grid.shape, self._inverse)

    def subject_pullback(self) -> Pullback:
        """Sends each voxel of the subject to its place in the template."""
        source, target = self.template_grid.shape, self.subject_grid.shape
        return Pullback(source, self._index_map, target, self._displacement_at_subject, displace_last=True)

    def warp(self) -> Field:
        """World vectors (x, y[, z]) on the template's grid: warped(p) = subject(p + warp(p))."""
        to_subject_world = np.linalg.inv(self.subject_to_template) @ self.template_grid.grid_to_world
        affine_part = to_subject_world - self.template_grid.grid_to_world
        return _world_vectors(affine_part, to_subject_world, self._inverse)

    def inverse_warp(self) -> Field:
        """World vectors on the subject's grid: the subject's point p is the template's p + inverse_warp(p)."""
        subject_to_world = self.subject_grid.grid_to_world
        affine_part = self.subject_to_template @ subject_to_world - subject_to_world
        return _world_vectors(affine_part, self.template_grid.grid_to_world, self._displacement_at_subject)

    def jacobian(self) -> NDArray[np.float32]:
        """Subject volume per template volume, on the template's grid, the affine part included."""
        determinant = jacobian_determinant(self._inverse, n_threads=self.n_threads)
        determinant /= abs(float(np.linalg.det(self.subject_to_template)))
        return determinant

    def folded_fraction(self) -> float:
        """The share of the template's grid at which v -> v + u(v) does not keep its orientation."""
        determinant = jacobian_determinant(self.displacement, n_threads=self.n_threads)
        return 1 - np.count_nonzero(determinant > 0) / determinant.size

    @cached_property
    def _index_map(self) -> NDArray[np.float64]:
        return self.template_grid.world_to_grid @ self.subject_to_template @ self.subject_grid.grid_to_world

    @cached_property
    def _inverse(self) -> Field:
        """The w for which v = x + w(x) at template index x."""
        return invert(self.displacement, n_threads=self.n_threads)

    @cached_property
    def _displacement_at_subject(self) -> Field:
        shape = self.subject_grid.shape
        return resample(self.displacement, self._index_map, shape, fill=None, n_threads=self.n_threads)

    def _pull(self, pullback: Pullback, data: np.ndarray, labels: bool) -> np.ndarray:
        if not labels:
            return pullback.read(data, n_threads=self.n_threads)
        values, codes = encode(data)
        winners, counts = survey(pullback, codes, n_threads=self.n_threads)
        return values.astype(data.dtype)[winners] * (counts > 0)


def _world_vectors(affine_part: np.ndarray, voxels_to_world: np.ndarray, displacement: Field) -> Field:
    """affine_part @ x + voxels_to_world @ displacement[:, x] at each index x; a vector is not translated."""
    vectors: Field = np.einsum(
        "ij,j...->i...", voxels_to_world[:-1, :-1], displacement, dtype=np.float32, casting="same_kind"
    )
    first, *others = np.ix_(*map(np.arange, displacement.shape[1:]))
    for component, (slope, *slopes, offset) in zip(vectors, affine_part[:-1], strict=True):
        component += (slope * first + offset).astype(np.float32)
        component += np.asarray(sum(map(np.multiply, slopes, others)), np.float32)
    return vectors
