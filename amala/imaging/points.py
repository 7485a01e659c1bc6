"""Named points, and their way between a subject and the template."""

from dataclasses import dataclass, replace

import numpy as np

from amala._arrays import Arrays
from amala.imaging.transform import SubjectTransform


@dataclass(frozen=True, eq=False)
class Points:
    """Places in the world of a grid."""

    names: tuple[str, ...]
    places: np.ndarray  # (n, ndim), with a row of NaN for a point that is missing

    @property
    def is_present(self) -> np.ndarray:
        return np.asarray(np.isfinite(self.places).all(axis=1))

    def moved(self, matrix: np.ndarray) -> "Points":
        return replace(self, places=apply_affine(matrix, self.places))

    def to_dict(self) -> dict[str, np.ndarray]:
        return dict(zip(self.names, self.places.copy(), strict=True))

    def to_arrays(self) -> Arrays:
        return {"names": np.array(self.names, dtype=str), "places": self.places}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Points":
        names = tuple(arrays["names"].tolist())
        return cls(names, arrays["places"].reshape(len(names), -1))


def apply_affine(matrix: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.asarray(places @ matrix[:-1, :-1].T + matrix[:-1, -1])


def to_template(transform: SubjectTransform, points: Points) -> Points:
    """As by the inverse warp, which is linear between the subject's voxels. Only those around the points are found."""
    subject, template = transform.subject_grid, transform.template_grid
    indices = apply_affine(subject.world_to_grid, points.places)
    low, found = np.floor(indices), np.zeros_like(indices)
    for corner in np.ndindex(*[2] * subject.ndim):
        weights = np.prod(1 - np.abs(low + corner - indices), axis=1, keepdims=True)
        found += weights * _displaced(apply_affine(transform._index_map, low + corner), transform.displacement)
    return Points(points.names, found).moved(template.grid_to_world)


def to_subject(transform: SubjectTransform, points: Points) -> Points:
    """As by the warp."""
    grid = transform.template_grid
    found = _displaced(apply_affine(grid.world_to_grid, points.places), transform._inverse)
    return Points(points.names, found).moved(np.linalg.solve(transform.subject_to_template, grid.grid_to_world))


def _displaced(indices: np.ndarray, field: np.ndarray) -> np.ndarray:
    from scipy.ndimage import map_coordinates

    inside = np.clip(np.nan_to_num(indices), 0, np.subtract(field.shape[1:], 1)).T  # the edge's value goes on
    return np.asarray(indices + np.transpose([map_coordinates(part, inside, float, order=1) for part in field]))
