"""Finds the patches of other images that are most like an image's own, and lets their labels vote.

Images are flat, so that every loop is a long one. A step along an axis is then a stride, and what wraps around
an edge is in a margin that the caller has added and does not read.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, pow
from libc.stdint cimport int8_t, int32_t, int64_t, uint16_t

cdef enum:
    CHUNK = 4096  # voxels that one thread ranks at a time
    CACHE_LINE = 16  # floats


cdef void sum_along(
    const float* source, float* target, Py_ssize_t first, Py_ssize_t last, Py_ssize_t stride, int reach
) noexcept nogil:
    cdef Py_ssize_t voxel, step
    for voxel in range(first, last):
        target[voxel] = source[voxel - stride] + source[voxel] + source[voxel + stride]
    for step in range(2, reach + 1):
        for voxel in range(first, last):
            target[voxel] += source[voxel - step * stride] + source[voxel + step * stride]


cdef void search(
    const float* own, const int8_t* other, Py_ssize_t size, const int64_t[:, ::1] axes, const int64_t[::1] shifts,
    float* scratch, float* least, int32_t* best,
) noexcept nogil:
    """For each voxel, the least sum of squared differences over its patch, and the shift that gives it."""
    cdef Py_ssize_t voxel, number, axis, first, last, reach = shifts[shifts.shape[0] - 1]
    cdef float* widened = scratch + 2 * size
    cdef float* source
    cdef float* target
    cdef float gap
    cdef int32_t shift, is_less
    for voxel in range(size):
        widened[voxel], least[voxel], best[voxel] = other[voxel], INFINITY, 0
    for number in range(shifts.shape[0]):
        shift, first, last, source, target = <int32_t>shifts[number], reach, size - reach, scratch, scratch + size
        for voxel in range(first, last):
            gap = own[voxel] - widened[voxel + shift]
            source[voxel] = gap * gap
        for axis in range(axes.shape[0]):
            first, last = first + axes[axis, 0] * axes[axis, 1], last - axes[axis, 0] * axes[axis, 1]
            sum_along(source, target, first, last, axes[axis, 0], <int>axes[axis, 1])
            source, target = target, source
        for voxel in range(first, last):
            is_less = -<int32_t>(source[voxel] < least[voxel])  # a mask, so that the loop has no branch
            best[voxel] = (shift & is_less) | (best[voxel] & ~is_less)
            least[voxel] = source[voxel] if source[voxel] < least[voxel] else least[voxel]


cdef void rank(
    const float* least, const int32_t* best, int64_t start, Py_ssize_t first, Py_ssize_t last, int n_nearest,
    float* distances, int64_t* offsets,
) noexcept nogil:
    """Puts one image's patches among each voxel's nearest, which are in ascending order."""
    cdef Py_ssize_t voxel, slot
    for voxel in range(first, last):
        slot = (voxel + 1) * n_nearest - 1
        if least[voxel] < distances[slot]:
            while slot > voxel * n_nearest and least[voxel] < distances[slot - 1]:
                distances[slot], offsets[slot] = distances[slot - 1], offsets[slot - 1]
                slot -= 1
            distances[slot], offsets[slot] = least[voxel], start + best[voxel]


def patch_offsets(shape, reaches):
    """From a voxel to each of its patch, in ascending order."""
    strides = np.cumprod([1, *shape[:0:-1]])[::-1]
    steps = np.indices([2 * reach + 1 for reach in reaches]).reshape(len(shape), -1).T - reaches
    return strides, np.ascontiguousarray(steps @ strides, np.int64)


def fuse(
    image, others, codes, voxels, reaches, *,
    int n_codes, int n_nearest, int n_kept, double floor, double power, int n_threads=1,
):
    """The `n_kept` most voted codes at some voxels, and their shares: both (voxels, n_kept).

    `others` (int8) and their `codes` (uint16) are (n, *shape). A patch, and the search for its like in each other
    image, extends by `reaches` along the axes. The `n_nearest` of those that were found vote over the whole patch,
    by (mean squared difference + floor) to the `power`. `voxels` are flat, and three reaches from the edges.
    """
    shape = np.shape(image)
    if not (np.shape(others) == np.shape(codes) == (len(others), *shape) and len(reaches) == len(shape)):
        raise ValueError("the images and their codes must have one shape")
    if min(n_nearest, n_kept, len(others), *shape) < 1 or min(reaches) < 0 or np.max(codes) >= n_codes:
        raise ValueError("the counts must be positive, and the codes below n_codes")
    strides, offsets_in_patch = patch_offsets(shape, reaches)
    cdef const int64_t[::1] patch = offsets_in_patch
    cdef const int64_t[:, ::1] axes = np.transpose([strides, reaches])[np.flatnonzero(reaches)].astype(np.int64, "C")
    cdef const float[::1] own = np.require(image, np.float32, "C").ravel()
    cdef const int8_t[:, ::1] stack = np.require(others, np.int8, "C").reshape(len(others), -1)
    cdef const uint16_t[::1] labels = np.require(codes, np.uint16, "C").ravel()
    cdef const int64_t[::1] chosen = np.require(voxels, np.int64, "C")
    cdef Py_ssize_t size = len(own), margin = 3 * np.max(np.abs(offsets_in_patch))
    is_ordered, to_edge = (np.diff(offsets_in_patch) > 0).all(), np.minimum(chosen, np.subtract(size - 1, chosen))
    if not (is_ordered and np.isfinite(own).all() and (to_edge >= margin).all()):
        raise ValueError("the image must be finite, and the voxels three reaches from its edges")

    n_threads, n_nearest = max(1, min(n_threads, len(others))), min(n_nearest, len(others))
    cdef float[:, ::1] scratch = np.empty((n_threads, 3 * size), np.float32), least = np.empty((n_threads, size), "f4")
    cdef int32_t[:, ::1] best = np.empty((n_threads, size), np.int32)
    cdef float[:, ::1] nearest = np.full((size, n_nearest), np.inf, np.float32)
    cdef int64_t[:, ::1] offsets = np.zeros((size, n_nearest), np.int64)
    cdef Py_ssize_t start, count, member, chunk, voxel, number
    for start in range(0, len(others), n_threads):
        count = min(n_threads, len(others) - start)
        for member in prange(count, nogil=True, num_threads=n_threads):
            search(
                &own[0], &stack[start + member, 0], size, axes, patch,
                &scratch[member, 0], &least[member, 0], &best[member, 0],
            )
        for chunk in prange(0, size, CHUNK, nogil=True, num_threads=n_threads):
            for member in range(count):  # in their order, so that threads do not break ties
                rank(
                    &least[member, 0], &best[member, 0], (start + member) * size, chunk, min(chunk + CHUNK, size),
                    n_nearest, &nearest[0, 0], &offsets[0, 0],
                )
    floor *= len(patch)
    for voxel in prange(size, nogil=True, num_threads=n_threads):
        weigh(&nearest[voxel, 0], n_nearest, floor, power)

    result = np.zeros((len(chosen), n_kept), np.int32), np.zeros((len(chosen), n_kept), np.float32)
    cdef int32_t[:, ::1] winners = result[0]
    cdef float[:, ::1] shares = result[1], sums = np.zeros((n_threads, n_codes + CACHE_LINE), np.float32)
    for number in prange(chosen.shape[0], nogil=True, num_threads=n_threads):
        tally(chosen[number], patch, nearest, offsets, &labels[0], &sums[threadid(), 0])
        take_most(&sums[threadid(), 0], n_codes, n_kept, &winners[number, 0], &shares[number, 0])
    return result[0], result[1] / len(patch)


cdef void weigh(float* distances, int n, double floor, double power) noexcept nogil:
    """Ascending distances become weights that sum to 1."""
    cdef double total = 0, first = distances[0] + floor
    cdef int slot
    for slot in range(n):
        distances[slot] = <float>pow((distances[slot] + floor) / first, power) if first < INFINITY else 1
        total += distances[slot]
    for slot in range(n):
        distances[slot] /= <float>total


cdef void tally(
    int64_t voxel, const int64_t[::1] patch, const float[:, ::1] weights, const int64_t[:, ::1] offsets,
    const uint16_t* labels, float* sums,
) noexcept nogil:
    """Every patch that holds the voxel has its own nearest ones, and each of those a label there."""
    cdef Py_ssize_t number, slot, centre
    for number in range(patch.shape[0]):
        centre = voxel + patch[number]
        for slot in range(weights.shape[1]):
            sums[labels[offsets[centre, slot] + voxel]] += weights[centre, slot]


cdef void take_most(float* sums, int n_codes, int n_kept, int32_t* winners, float* shares) noexcept nogil:
    """In descending order; a tie goes to the lowest code. The sums are set back to 0."""
    cdef int code, slot
    for code in range(n_codes):
        slot = n_kept - 1
        if sums[code] > shares[slot]:
            while slot > 0 and sums[code] > shares[slot - 1]:
                winners[slot], shares[slot] = winners[slot - 1], shares[slot - 1]
                slot -= 1
            winners[slot], shares[slot] = code, sums[code]
        sums[code] = 0
