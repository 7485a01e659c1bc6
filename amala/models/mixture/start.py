"""The assignments that a mixture starts from: spectral clustering of each image's nearest neighbours.

k-means on grey levels sorts images by size and slant, which deformations explain anyway. The distance here
is the tangent distance: what is left once small, smooth deformations have done what they can.
"""

import warnings
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from amala._arrays import Arrays, join_arrays
from amala.execution.population import Block, Population
from amala.models.defaults import N_NEIGHBOURS, N_TANGENTS, TANGENT_NOISE
from amala.models.template.resolution import Resolution, resolution_of
from amala.models.template.settings import Settings

MOST_PILOT_IMAGES = 600  # of a group; each of the others follows the nearest of them
MOST_VOXELS = 4096


def start_assignments(
    population: Population, settings: Settings, groups: np.ndarray, owners: np.ndarray, seed: int
) -> np.ndarray:
    """Each image gets a component k with owners[k] == groups[image]."""
    assignments = np.searchsorted(owners, groups)
    sizes = np.bincount(owners)
    if sizes.max() == 1:
        return assignments
    rng = np.random.default_rng(seed)
    pilots = [
        rng.permutation(np.flatnonzero(groups == group))[: max(MOST_PILOT_IMAGES, 10 * sizes[group])]
        for group in np.flatnonzero(sizes > 1)
    ]
    pilot, resolution = np.sort(np.concatenate(pilots)), _working_resolution(settings)
    sketches = population.reduce(partial(_collect, resolution=resolution, wanted=pilot), join_arrays)["sketches"]
    for group in np.flatnonzero(sizes > 1):
        own = groups[pilot] == group
        assignments[pilot[own]] += _cluster(tangent_distances(resolution, sketches[own]), sizes[group], rng)
    followers = np.setdiff1d(np.flatnonzero(sizes[groups] > 1), pilot)
    if len(followers):
        task = partial(_follow, resolution=resolution, wanted=followers, groups=groups, pilot=pilot, sketches=sketches)
        assignments[followers] = assignments[population.reduce(task, join_arrays)["leaders"]]
    return assignments


def _working_resolution(settings: Settings) -> Resolution:
    for shrink in [1, *reversed(settings.shrinks)]:
        if (resolution := resolution_of(settings, shrink)).n_voxels <= MOST_VOXELS:
            break
    return resolution


def _sketch(resolution: Resolution, images: np.ndarray, n_threads: int) -> np.ndarray:
    """Small, smooth and complete copies, on which a deformation acts almost linearly."""
    from scipy.ndimage import gaussian_filter

    reduced = resolution.downsample(images, n_threads)
    observed = np.isfinite(reduced)
    width = (0, *[0] * len(resolution.settings.channels), *[1] * len(resolution.shape))
    total = gaussian_filter(np.where(observed, reduced, np.float32(0)), width)
    weight = gaussian_filter(observed.astype(np.float32), width)
    return np.asarray((total + 1e-3 * resolution.settings.mean_level) / (weight + 1e-3))


def _collect(
    block: Block, state: None, n_threads: int, *, resolution: Resolution, wanted: np.ndarray
) -> tuple[None, Arrays]:
    return state, {"sketches": _sketch(resolution, block.images[np.isin(block.indices, wanted)], n_threads)}


def _follow(
    block: Block,
    state: None,
    n_threads: int,
    *,
    resolution: Resolution,
    wanted: np.ndarray,
    groups: np.ndarray,
    pilot: np.ndarray,
    sketches: np.ndarray,
) -> tuple[None, Arrays]:
    rows = np.isin(block.indices, wanted)
    distances = _squared_distances(_sketch(resolution, block.images[rows], n_threads), sketches)
    distances[groups[block.indices][rows, None] != groups[pilot]] = np.inf
    return state, {"leaders": pilot[distances.argmin(axis=1)]}


def _squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    a, b = (images.reshape(-1, second[0].size).astype(float) for images in (first, second))
    return np.asarray(np.square(a).sum(axis=1)[:, None] + np.square(b).sum(axis=1) - 2 * a @ b.T)


def tangent_distances(resolution: Resolution, images: np.ndarray) -> np.ndarray:
    """d[i, j] = min over u of |y_j - y_i - J_i u|^2 + v |u|^2, with u the smoothest z over their prior SD."""
    m, settings = min(N_TANGENTS, resolution.dim), resolution.settings
    fields = resolution.linear_deformation.displacement(np.eye(m, resolution.dim) * np.sqrt(resolution.prior_variance))
    fields = fields.reshape(m, settings.ndim, *[1] * len(settings.channels), *resolution.shape)
    ridge = TANGENT_NOISE * settings.contrast**2 * np.eye(m)
    sides = resolution.sides
    flat, distances = images.reshape(len(images), -1), _squared_distances(images, images)
    for index, image in enumerate(images):
        tangents: np.ndarray = np.sum(
            [
                (fields[:, axis] * np.gradient(image, float(side), axis=axis)).reshape(m, -1)
                for axis, side in enumerate(sides, start=-settings.ndim)
                if image.shape[axis] > 1
            ],
            axis=0,
        )
        along = tangents @ flat.T
        along = (along - along[:, index, None]).astype(float)
        explained = np.linalg.inv(tangents.astype(float) @ tangents.T + ridge) @ along
        distances[index] -= np.einsum("mn,mn->n", along, explained)
    return distances


def _cluster(distances: np.ndarray, n_clusters: int, rng: np.random.Generator) -> np.ndarray:
    from scipy.linalg import eigh
    from sklearn.cluster import KMeans

    n = len(distances)
    distances = distances + distances.T + np.diag(np.full(n, np.inf))
    n_neighbours = np.clip(n // n_clusters // 2, 1, N_NEIGHBOURS)
    links = np.full((n, n), 0.01 / n)  # faint ones, so that no island is cut off
    np.put_along_axis(links, np.argsort(distances, axis=1, kind="stable")[:, :n_neighbours], 1, axis=1)
    links += links.T
    scale = links.sum(axis=1) ** -0.5
    embedding = eigh(scale[:, None] * links * scale, subset_by_index=(n - n_clusters, n - 1))[1]
    embedding /= np.linalg.norm(embedding, axis=1, keepdims=True)
    # The threads of k-means add up in the order in which they finish.
    with threadpool_limits(1, "openmp"), warnings.catch_warnings(action="ignore"):
        means = KMeans(n_clusters, n_init=10, random_state=int(rng.integers(2**31)))
        return np.asarray(means.fit_predict(embedding))
