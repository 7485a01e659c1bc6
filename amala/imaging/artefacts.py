"""What an image shows that was never in front of the scanner: padding, borders, lettering and hot voxels."""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np

from amala._arrays import bounding_box, evenly_spaced, inner_products
from amala.imaging import defaults
from amala.imaging.image import Image
from amala.imaging.marks import Mask, marks_in
from amala.imaging.smoothing import blur

N_SAMPLES = 8_000  # voxels from which the usual range is taken
OUTLINE_SAMPLES = {2: 128, 3: 40}  # along an axis, when the shape of a fill is judged
OUTLINE_BLUR = {2: 2.5, 3: 1.5}  # in those samples, against the steps of a slanted edge


def without_artefacts(image: Image, preparation: defaults.Preparation) -> Image:
    """Padding, lettering and blocks become unobserved, and hot voxels take their neighbours' level."""
    data = _without_hot_voxels(image.data) if preparation.mends_hot_voxels else image.data
    if preparation.hides_overlays:
        for _ in range(2):  # a border may have been padded
            if (padding := _padding(data)) is None:
                break
            data = np.where(padding, np.float32(np.nan), data)
        if data.ndim == 2 and (marks := marks_in(data)).any():
            data = np.where(marks, np.float32(np.nan), data)
    return image if data is image.data else replace(image, data=data)


def fill_of(data: np.ndarray, tolerance: float) -> Mask | None:
    """The voxels that reach the image's border through one grey level, if much of the border has exactly that level.

    The tolerance is a share of the usual range.
    """
    from scipy import ndimage

    rim = border_values(data)
    values, counts = np.unique(rim[np.isfinite(rim)], return_counts=True)
    if not len(counts) or counts.max() < max(defaults.LEAST_FILL * rim.size, defaults.THIN):
        return None
    level = values[counts.argmax()]
    is_level = np.abs(data - level) <= tolerance * np.ptp(_usual_range(data))
    parts, count = ndimage.label(is_level | np.isnan(data))
    is_outer = np.zeros(count + 1, dtype=bool)
    is_outer[border_values(parts)] = True
    return np.asarray(is_outer[parts] & is_level)


def border_values(data: np.ndarray) -> np.ndarray:
    """Those on the faces of the box of the observed voxels. A thin axis has no faces."""
    if data.dtype.kind == "f" and np.isnan(data.flat[[0, -1]]).any() and (seen := np.isfinite(data)).any():
        data = data[bounding_box(seen)]
    faces = [data.take([0, -1], axis).ravel() for axis, size in enumerate(data.shape) if size >= defaults.THIN]
    return np.concatenate(faces) if faces else data.ravel()[:0]


def _usual_range(data: np.ndarray) -> tuple[float, float]:
    sample = data.ravel()[:: max(data.size // N_SAMPLES, 1) | 1]
    sample = np.sort(sample[np.isfinite(sample)])
    n_wild = min(max(sample.size // 1000, 8), sample.size // 30)
    return (float(sample[n_wild]), float(sample[-1 - n_wild])) if sample.size else (0.0, 0.0)


def _without_hot_voxels(data: np.ndarray) -> np.ndarray:
    """A hot voxel is far beyond the usual range, and alone there: a small bright object has bright neighbours."""
    low, high = _usual_range(data)
    reach = defaults.HOT * (high - low)
    least, most = np.fmin.reduce(data, axis=None), np.fmax.reduce(data, axis=None)
    if reach == 0 or not (least < low - reach or most > high + reach):
        return data
    wild = np.argwhere((data < low - reach) | (data > high + reach))
    steps = np.concatenate([sign * np.eye(data.ndim, dtype=int) for sign in (-1, 1)])
    around = wild[:, None] + steps
    around = np.where((around < 0) | (around >= data.shape), wild[:, None] - steps, around) % data.shape
    middle = (low + high) / 2
    own, level = data[tuple(wild.T)], np.median(np.nan_to_num(data[tuple(around.T)], nan=middle), axis=0)
    is_hot = np.abs(level - middle) < defaults.ALONE * np.abs(own - middle)
    data = data.copy()
    data[tuple(wild[is_hot].T)] = level[is_hot]
    return data


def _padding(data: np.ndarray) -> Mask | None:
    """Fill whose outline a program or a lens drew. Any other fill is the background of an object that was cut out."""
    from scipy import ndimage

    tolerance, most = defaults.FILL_TOLERANCE, OUTLINE_SAMPLES[data.ndim]
    coarse = data[np.ix_(*(evenly_spaced(np.arange(size), most) for size in data.shape))]
    if (fill := fill_of(coarse, tolerance)) is None:
        return None
    rest = np.isfinite(coarse) & ~fill
    if not rest.any():
        return None
    within = fill[bounding_box(rest)]
    is_box = 1 - within.mean() > defaults.FULL_BOX and within.sum() < fill.sum() / 2
    if not (is_box or _is_straight(fill, rest) or _is_aperture(rest, np.divide(data.shape, coarse.shape))):
        return None
    inside = coarse[ndimage.binary_erosion(rest, iterations=2, border_value=1)]
    if not inside.size or np.ptp(np.quantile(inside, [0.1, 0.9])) <= tolerance * np.ptp(_usual_range(coarse)):
        return None  # a plain block is an object
    fill = fill_of(data, tolerance)
    return fill if fill is None else ndimage.binary_dilation(fill)  # resizing and compression blend its edge


def _is_straight(fill: Mask, rest: Mask) -> bool:
    """Whether most of the outline between them faces one of a few directions."""
    smooth = blur(np.where(fill | rest, fill, np.float32(np.nan)), [OUTLINE_BLUR[fill.ndim]] * fill.ndim)
    slopes = np.stack(
        [np.gradient(smooth, axis=k) if size > 1 else 0 * smooth for k, size in enumerate(fill.shape)], -1
    )
    weights = np.nan_to_num(np.sqrt(np.einsum("...i,...i", slopes, slopes)))
    if not (is_edge := weights > 0.3 * weights.max()).any():
        return False
    some = slice(None, None, np.count_nonzero(is_edge) // 400 + 1)
    normals, weights = (slopes[is_edge] / weights[is_edge, None])[some], weights[is_edge][some]
    are_parallel = np.abs(inner_products(normals)) > math.cos(defaults.STRAIGHT_ANGLE)
    left = weights / weights.sum()
    for _ in range(fill.ndim):
        left = left * ~are_parallel[np.argmax(are_parallel @ left)]
    return bool(left.sum() < 1 - defaults.STRAIGHT_SHARE)


def _is_aperture(rest: Mask, steps: np.ndarray) -> bool:
    """Whether it is a disc, or a cylinder, as wide as the image: the field of a lens or of a CT scanner."""
    for axes in combinations(range(rest.ndim), 2):
        plane, step = rest.mean(axis=tuple({*range(rest.ndim)} - {*axes})), steps[list(axes)]
        offsets = ((np.arange(n) - (n - 1) / 2) * h for n, h in zip(plane.shape, step, strict=True))
        distance, share = np.hypot(*np.ix_(*offsets)), plane.mean()
        radius = np.quantile(distance, share)
        is_round = np.abs(plane - (distance <= radius)).mean() < 0.02 * min(share, 4 - 4 * share)
        if is_round and 2 * radius > 0.95 * min(step * plane.shape):
            return True
    return False
