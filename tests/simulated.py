"""Populations with a known template and two known modes, made with NumPy and SciPy alone.

They are not draws from amala's own model: the fields lie in no basis of its, and the interpolation is cubic.
"""

from dataclasses import dataclass

import nibabel
import numpy as np
from scipy import ndimage

SPOTS = np.array([[-0.4, -0.3, 0.1], [0.35, -0.35, -0.2], [0.1, 0.45, 0.25], [-0.3, 0.25, -0.3], [0.5, 0.15, 0.2]])


@dataclass
class Simulated:
    images: np.ndarray
    labels: np.ndarray
    template: np.ndarray
    modes: np.ndarray  # (k, ndim, *shape): the displacement in voxels at one SD
    displacements: np.ndarray


def phantom(shape):
    """An ellipse with spots and no symmetry, and its labels: 2 for the body and 1000 for one spot."""
    ndim = len(shape)
    points = np.stack(np.meshgrid(*[np.linspace(-1.35, 1.35, size) for size in shape], indexing="ij"), axis=-1)
    radius = np.linalg.norm(points / [0.85, 1.0, 0.8][:ndim], axis=-1)
    squares = [np.square(points - spot).sum(axis=-1) for spot in SPOTS[:, :ndim]]
    spots = sum(depth * np.exp(-s / 0.05) for depth, s in zip((-0.7, 0.5, -0.6, 0.4, -0.5), squares, strict=True))
    image = (1 + spots) * (1 + np.tanh((1 - radius) * min(shape) / 3)) / 2
    return image, np.where(squares[0] < 0.07, 1000, 2 * (radius < 1))


def simulate(n=12, shape=(32, 36), noise=0.05, size=1.0, seed=0):
    """Two large modes, a stretch and a bend, plus small smooth deformations."""
    rng, ndim = np.random.default_rng(seed), len(shape)
    template, labels = phantom(shape)
    voxels = np.indices(shape, dtype=float)
    phases = [np.pi * (voxels[axis] + 0.5) / shape[axis] for axis in range(ndim)]
    modes = np.zeros((2, ndim, *shape))
    modes[0, 0], modes[1, 1] = 2.0 * size * np.cos(phases[0]), 1.2 * size * np.cos(2 * phases[0])
    rough = ndimage.gaussian_filter(rng.standard_normal((n, ndim, *shape)), (0, 0, *[4] * ndim), mode="wrap")
    displacements = np.tensordot(rng.standard_normal((n, 2)), modes, 1) + 0.3 * size * rough / rough.std()
    displacements -= displacements.mean(axis=0)  # or the population's template would not be `template`

    def warp(image, order):
        return np.array(
            [ndimage.map_coordinates(image, voxels + u, order=order, mode="nearest") for u in displacements]
        )

    images = warp(template, 3) + noise * rng.standard_normal((n, *shape))
    return Simulated(images.astype(np.float32), warp(labels, 0), template, modes, displacements)


def two_kinds(n=10, seed=0):
    """The phantom and its negative inside the same outline, and which each image is."""
    first, second = (simulate(n, (20, 20), size=0.6, seed=seed + offset) for offset in (0, 100))
    images = np.concatenate([first.images, np.where(second.labels > 0, 1.7 - second.images, second.images)])
    return images.astype(np.float32), np.repeat([0, 1], n)


def save_scans(folder, arrays, affine=None, names=None):
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / name for name in names or (f"s{number}.nii.gz" for number in range(len(arrays)))]
    for path, array in zip(paths, arrays, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        dtype = np.float32 if array.dtype.kind == "f" else np.int16
        nibabel.save(nibabel.Nifti1Image(array.astype(dtype), np.eye(4) if affine is None else affine), path)
    return paths


def round_trip_error(transform):
    """How far a point ends from its start after the deformation and its inverse: the mean in voxels, the worse way."""
    fields, errors = (transform.displacement, transform._inverse), []
    for there, back in (fields, fields[::-1]):
        points = np.indices(there.shape[1:]) + there
        gaps = there + [ndimage.map_coordinates(part, points, order=1, cval=np.nan) for part in back]
        errors.append(np.nanmean(np.linalg.norm(gaps, axis=0)))
    return max(errors)


def landmarks_of(population, indices):
    """Where these places of the template lie in each image: (n, k, ndim) indices."""
    found = np.repeat(indices[None], len(population.images), axis=0)
    for own, field in zip(found, population.displacements, strict=True):
        for _ in range(30):
            own[:] = indices - np.transpose([ndimage.map_coordinates(part, own.T, order=1) for part in field])
    return found
