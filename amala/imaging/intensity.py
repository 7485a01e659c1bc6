"""The dark and bright grey levels of an image, and whether images share them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from amala._errors import InputError
from amala.imaging.defaults import AGREEMENT, LARGE_FACTOR, LOOKUP_LEVELS, MOSTLY, Preparation
from amala.imaging.image import Image


class GreyScale(NamedTuple):
    """grey level = offset + scale * working level. The scale of a negative is below 0."""

    offset: float
    scale: float
    error: float = 0.0  # standard error of the two levels, in grey levels

    def normalize(self, data: np.ndarray) -> NDArray[np.float32]:
        return (data - np.float32(self.offset)) / np.float32(self.scale)

    def tame(self, data: np.ndarray, preparation: Preparation) -> NDArray[np.float32]:
        """Working levels within bounds, so that a wild voxel cannot steer an alignment."""
        working = self.normalize(data)
        return working.clip(preparation.lowest, preparation.highest, out=working)

    @property
    def inverted(self) -> "GreyScale":
        return GreyScale(self.offset + self.scale, -self.scale, self.error)

    def distance(self, other: "GreyScale") -> float:
        """How far the dark or the bright level is from the other's, in grey levels."""
        shift = self.offset - other.offset
        return max(abs(shift), abs(shift + self.scale - other.scale))


def grey_range(image: Image) -> tuple[float, float]:
    """The least and greatest grey level. An image in which they are equal shows nothing, and is refused."""
    low, high = float(np.fmin.reduce(image.data, axis=None)), float(np.fmax.reduce(image.data, axis=None))
    if np.isnan(low):
        raise InputError(f"{image.name}: has no observed voxel: all are NaN, infinite or masked out")
    if low == high:
        raise InputError(f"{image.name}: is constant (every observed voxel is {low:g}); leave it out")
    return low, high


def _sample(data: np.ndarray, stride: int) -> tuple[np.ndarray, np.ndarray]:
    """Voxels on a lattice, and for each the sum of its neighbours, which has none of its own white noise."""
    long_axes = [axis for axis, size in enumerate(data.shape) if size > 4]
    window = [slice(None)] * data.ndim
    for axis in long_axes:
        size = data.shape[axis]
        window[axis] = slice(1 + (size - 3) % stride // 2, size - 1, stride)
    values = data[tuple(window)]
    guide = np.zeros(values.shape) if long_axes else values
    for axis in long_axes:
        for shift in (-1, 1):
            moved = window.copy()
            moved[axis] = slice(window[axis].start + shift, window[axis].stop + shift, stride)
            guide += data[tuple(moved)]
    seen = np.isfinite(guide + values)
    return values[seen], guide[seen]


def _middle_half(values: np.ndarray) -> tuple[float, float]:
    """The interquartile mean and, roughly, its standard error."""
    cut = values.size // 4
    middle = np.sort(values)[cut : values.size - cut]
    return float(middle.sum(dtype=np.float64)) / middle.size, float(middle[-1] - middle[0]) / values.size**0.5


def two_levels(values: np.ndarray, guide: np.ndarray, plateau: float) -> GreyScale | None:
    """Split voxels into a dark and a bright class by `guide` (Otsu), and read each one's level in `values`.

    Unlike fixed quantiles, this does not depend on how much background surrounds an object.
    """
    ranked, size = np.sort(guide).astype(np.float64), guide.size
    if size < 2:
        return None
    n_wild = min(max(size // 1000, 8), size // 100)  # a few wild voxels and their neighbours are no class
    ranked = ranked.clip(ranked[n_wild], ranked[-1 - n_wild])
    count = np.arange(1.0, size)
    n_dark = 1 + int(np.argmax(np.cumsum(ranked - ranked.mean())[:-1] ** 2 / (count * (size - count))))
    tie = 1e-5 * (ranked[-1] - ranked[0])  # rounding must not part equal voxels
    low, low_error = _middle_half(values[guide <= ranked[int(plateau * n_dark)] + tie])
    high, high_error = _middle_half(values[guide >= ranked[-1 - int(plateau * (size - n_dark))] - tie])
    return GreyScale(low, high - low, max(low_error, high_error)) if high > low else None


def measure_grey_scale(image: Image, preparation: Preparation) -> GreyScale:
    """The map that takes background to about 0 and bright tissue to about 1. It follows x -> a x + b."""
    n_long_axes = max(sum(size > 4 for size in image.data.shape), 1)
    stride = math.ceil((image.data.size / preparation.n_samples) ** (1 / n_long_axes))
    levels = two_levels(*_sample(image.data, stride), preparation.plateau)
    if levels is None:  # too little structure for two classes
        low, high = grey_range(image)
        return GreyScale(low, high - low)
    return levels


def match_grey_scale(levels: GreyScale, aligned: np.ndarray, mean: np.ndarray, plateau: float) -> GreyScale:
    """Correct an image's own levels for what it does not show.

    `aligned` is the image on the population's `mean`. A crop that lacks the brightest tissue has too low a
    bright level, and the same crop of the mean tells by how much.
    """
    known = np.isfinite(mean)
    whole, part = mean[known], mean[known & np.isfinite(aligned)]
    if part.size > MOSTLY * whole.size:
        return levels
    expected, found = two_levels(whole, whole, plateau), two_levels(part, part, plateau)
    if expected is None or found is None:
        return levels
    scale = levels.scale * min(max(expected.scale / found.scale, 0.5), 2.0)
    return GreyScale(levels.offset - scale * (found.offset - expected.offset), scale, levels.error)


def match_moments(levels: GreyScale, aligned: np.ndarray, mean: np.ndarray) -> GreyScale:
    """The levels that give an image the mean's level and contrast, for one that has no background of its own."""
    both = np.isfinite(aligned + mean)
    own, usual = aligned[both], mean[both]
    if not both.any() or min(own.std(), usual.std()) == 0:
        return levels
    ratio = float(own.std() / usual.std())
    offset = levels.offset + levels.scale * float(own.mean() - ratio * usual.mean())
    return GreyScale(offset, levels.scale * ratio, levels.error)


def looked_up(data: np.ndarray, aligned: np.ndarray, mean: np.ndarray) -> NDArray[np.float32]:
    """Each grey level becomes what the mean has, on average, where the aligned image has that level."""
    if not (is_seen := np.isfinite(aligned + mean)).any():
        return data
    low, high = np.quantile(aligned[is_seen], [0.002, 0.998])
    edges = np.linspace(low, high, LOOKUP_LEVELS + 1)
    counts = np.bincount(levels := np.searchsorted(edges[1:-1], aligned[is_seen]))
    own, usual = (np.bincount(levels, x[is_seen])[counts > 0] / counts[counts > 0] for x in (aligned, mean))
    return np.asarray(np.interp(data, own, usual), np.float32)


def median_grey_scale(levels: list[GreyScale]) -> GreyScale:
    return GreyScale(*np.median(levels, axis=0).tolist())


def grey_scales_agree(levels: list[GreyScale]) -> bool:
    """Whether sampling noise explains the differences between the images' levels."""
    typical = median_grey_scale(levels)
    return all(own.distance(typical) <= AGREEMENT * typical.scale + 4 * max(own.error, typical.error) for own in levels)


def typical_departure(levels: list[GreyScale]) -> float:
    """From the median levels, as a share of their span, beyond what sampling noise explains."""
    typical = median_grey_scale(levels)
    return float(np.median([own.distance(typical) - own.error for own in levels])) / (abs(typical.scale) or np.inf)


def ranges_differ(ranges: list[tuple[float, float]]) -> bool:
    """Whether some images are evidently on another scale than the rest."""
    low, high = np.transpose(ranges)
    width = high - low
    return bool(width.max() > LARGE_FACTOR * width.min() or low.max() > high.min())


def is_standardized(image: Image) -> bool:
    """Whether an image was z-scored by itself, which leaves it no scale in common with others."""
    values = image.data[np.isfinite(image.data)].astype(np.float64)
    return bool(abs(values.mean()) < 1e-4 and abs(values.var() - 1) < 1e-3 + 2 / values.size)
