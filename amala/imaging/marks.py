"""What was drawn over a picture in its very darkest or brightest level: lettering, and the blocks that hide it."""

import math

import numpy as np
from numpy.typing import NDArray

from amala.imaging import defaults

Mask = NDArray[np.bool_]


def marks_in(data: np.ndarray) -> Mask:
    low, high = np.fmin.reduce(data, axis=None), np.fmax.reduce(data, axis=None)
    n_extreme = [np.count_nonzero(data == level) for level in (low, high)]
    toned = np.count_nonzero(np.isfinite(data)) - sum(n_extreme)
    marks = np.zeros(data.shape, dtype=bool)
    for level, count in zip((low, high), n_extreme, strict=True):
        if defaults.FEWEST_LETTER_PIXELS <= count < defaults.MOST_LETTERING * toned:
            depth = np.fmin(np.abs(data - level) / (high - low), 1)
            marks |= _lettering(depth) | _blocks(depth)
    return marks


def _blocks(depth: np.ndarray) -> Mask:
    """Rectangles at the edge, with sharp sides."""
    from scipy import ndimage

    blocks, reach = np.zeros(depth.shape, dtype=bool), defaults.BLOCK_BLEND
    for box in ndimage.find_objects(ndimage.label(depth == 0)[0]):
        if min(depth[box].shape) <= reach or np.mean(depth[box] == 0) < defaults.FULL_BLOCK:
            continue
        gaps = [min(side.start, size - side.stop) for side, size in zip(box, depth.shape, strict=True)]
        wider = tuple(slice(max(side.start - reach, 0), side.stop + reach) for side in box)
        around = depth[wider][depth[wider] > 0]
        if min(gaps) <= 2 * reach and around.size and np.median(around) > defaults.LETTER_CONTRAST / 2:
            blocks[wider] = True
    return blocks


def _lettering(depth: np.ndarray) -> Mask:
    """Lines of thin strokes that leap to the level. Saturation sets in gradually."""
    from scipy import ndimage

    stroke = 2 * math.ceil(defaults.THICKEST_STROKE * max(depth.shape) / 2) + 1
    if _count_ridges(depth, stroke) < defaults.FEWEST_LETTER_PIXELS:  # spares most pictures the filters
        return np.zeros(depth.shape, dtype=bool)
    ground = ndimage.grey_closing(depth, size=stroke)
    ink = ground - depth > defaults.LETTER_CONTRAST  # with what antialiasing blends
    words, n_words = ndimage.label(ndimage.binary_dilation(ink, np.ones((3, 3)), iterations=2))
    is_full = (depth == 0) & (words > 0)
    is_sharp = ndimage.maximum_filter(depth, size=5) > 0.9 * ground
    n_full, n_sharp = (np.bincount(words[x], minlength=n_words + 1) for x in (is_full, is_full & ink & is_sharp))
    heights = [0, *(min(side.stop - side.start for side in box) for box in ndimage.find_objects(words))]
    is_line = np.less(heights, defaults.TALLEST_LETTER * max(depth.shape) + 4)
    is_lettering = is_line & (n_sharp >= np.maximum(0.9 * n_full, defaults.FEWEST_LETTER_PIXELS))
    return np.asarray(is_lettering[words])


def _count_ridges(depth: np.ndarray, stroke: int) -> int:
    """The pixels at depth 0 that have a steep drop on one side, and another within a stroke on the opposite one."""
    points, steps = np.argwhere(depth == 0), np.array([[0, 1], [0, -1], [1, 0], [-1, 0]])[:, None]
    near, far = (
        depth[tuple(np.moveaxis((points + reach * steps).clip(0, np.subtract(depth.shape, 1)), -1, 0))]
        > defaults.LETTER_CONTRAST
        for reach in (2, -stroke)
    )
    return int((near & far).any(axis=0).sum())
