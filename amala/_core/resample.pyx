"""Reads a 2D or 3D volume through an affine map and a displacement field."""

import math
import operator

import numpy as np

from cython.parallel cimport prange
from libc.math cimport NAN, isfinite


cdef int describe(Lattice* lattice, tuple shape) except -1:
    if len(shape) not in (2, 3) or min(shape) < 1:
        raise ValueError(f"expected 2 or 3 axes of at least one voxel, not the shape {shape}")
    lattice.n_voxels = math.prod(shape)
    shape = (1,) * (3 - len(shape)) + shape
    for axis in range(3):
        lattice.size[axis] = shape[axis]
        lattice.stride[axis] = math.prod(shape[axis + 1:])
    return 0


cdef class Pullback:
    """The checked map x -> matrix @ (x + displacement[:, x]) from target indices to source indices."""

    def __cinit__(self, source_shape, matrix, target_shape, displacement=None):
        source_shape = tuple(map(operator.index, source_shape))
        target_shape = tuple(map(operator.index, target_shape))
        describe(&self.route.source, source_shape)
        describe(&self.route.target, target_shape)
        ndim = self.route.ndim = len(target_shape)
        if len(source_shape) != ndim:
            raise ValueError(f"the shapes {source_shape} and {target_shape} differ in their number of axes")

        matrix = np.asarray(matrix, dtype=np.float64)
        if matrix.shape not in ((ndim, ndim + 1), (ndim + 1, ndim + 1)):
            raise ValueError(f"the matrix has shape {matrix.shape}, not {(ndim, ndim + 1)}")
        padded = np.zeros((3, 4))
        padded[3 - ndim:, 3 - ndim:] = matrix[:ndim]
        for axis in range(3):
            for column in range(4):
                self.route.matrix[axis][column] = padded[axis, column]

        if displacement is not None:
            if np.shape(displacement) != (ndim, *target_shape):
                raise ValueError(
                    f"the displacement has shape {np.shape(displacement)}, not {(ndim, *target_shape)}"
                )
            self.displacement = np.require(displacement, np.float32, "CA").ravel()
            self.route.displacement = &self.displacement[0]


cdef float blend_observed(const float* values, const Cell* cell) noexcept nogil:
    """Linear interpolation among the finite corners, or NaN if the nearest corner is not one of them."""
    cdef Py_ssize_t[8] voxels
    cdef float[8] weights
    cdef double total = 0, total_weight = 0
    cdef int corner
    if not isfinite(values[nearest_corner(cell)]):
        return NAN
    weigh_corners(cell, voxels, weights)
    for corner in range(8):
        if isfinite(values[voxels[corner]]):
            total += <double>weights[corner] * values[voxels[corner]]
            total_weight += weights[corner]
    return <float>(total / total_weight)


cdef inline float blend_cubic(const float* values, const Lattice* lattice, const Cell* cell) noexcept nogil:
    """Keys' cubic convolution with a = -1/2, which is exact on quadratics. Edge voxels are repeated."""
    cdef Py_ssize_t[3][4] offsets
    cdef float[3][4] weights
    cdef Py_ssize_t index, stride, remainder = cell.origin
    cdef int axis, plane, line, tap
    cdef float fraction, rest, line_sum, total = 0
    cdef const float* row
    for axis in range(3):
        stride = lattice.stride[axis]
        index = remainder // stride
        remainder -= index * stride
        for tap in range(4):
            offsets[axis][tap] = stride * min(max(index + tap - 1, 0), lattice.size[axis] - 1)
        fraction = cell.fraction[axis]
        rest = 1 - fraction
        weights[axis][0] = -fraction * rest * rest / 2
        weights[axis][1] = rest * (2 + fraction * (2 - 3 * fraction)) / 2
        weights[axis][2] = fraction * (2 + rest * (2 - 3 * rest)) / 2
        weights[axis][3] = -rest * fraction * fraction / 2
    for plane in range(4):
        if weights[0][plane] == 0:
            continue
        for line in range(4):
            if weights[1][line] == 0:
                continue
            row = values + offsets[0][plane] + offsets[1][line]
            line_sum = 0
            for tap in range(4):
                line_sum += weights[2][tap] * row[offsets[2][tap]]
            total += weights[0][plane] * weights[1][line] * line_sum
    return total


cdef inline float interpolate(
    const float* values, const Lattice* lattice, const Cell* cell, int order
) noexcept nogil:
    cdef float value
    if order == 0:
        value = values[nearest_corner(cell)]
        return value if isfinite(value) else NAN
    if order == 3:
        value = blend_cubic(values, lattice, cell)
        if isfinite(value):
            return value
    value = blend_cell(values, cell)
    return value if isfinite(value) else blend_observed(values, cell)


cdef void resample_row(
    const Route* route, Py_ssize_t row, const float* values, Py_ssize_t n_channels,
    int order, bint clamp, float fill, float* out,
) noexcept nogil:
    cdef double[3] start, point
    cdef Cell cell
    cdef Py_ssize_t column, channel, voxel
    start_row(route, row, start)
    for column in range(route.target.size[2]):
        voxel = row * route.target.size[2] + column
        follow(route, start, column, voxel, point)
        if isfinite(point[0] + point[1] + point[2]) if clamp else is_inside(&route.source, point):
            locate(&route.source, point, &cell)
            for channel in range(n_channels):
                out[channel * route.target.n_voxels + voxel] = interpolate(
                    values + channel * route.source.n_voxels, &route.source, &cell, order
                )
        else:
            for channel in range(n_channels):
                out[channel * route.target.n_voxels + voxel] = fill


def resample(volume, matrix, shape, *, displacement=None, int order=1, fill=math.nan, int n_threads=1):
    """out[x] = volume(matrix @ (x + displacement[:, x])), as float32 of the given shape.

    `volume` may have a leading channel axis, which the result then has too. `matrix` is (ndim, ndim + 1), or
    homogeneous. `order` is 0 (nearest), 1 (linear) or 3 (Keys' cubic). A point more than half a voxel beyond
    the volume gets `fill`, or the value at the edge if that is None.

    Non-finite voxels are unobserved. The result is NaN only where the nearest voxel is unobserved: beside
    one, the cubic gives way to linear interpolation, and that weighs the observed corners alone.
    """
    volume = np.asarray(volume)
    shape = tuple(shape)
    if order not in (0, 1, 3):
        raise ValueError(f"the order of interpolation is 0, 1 or 3, not {order}")
    channels = volume.shape[:1] if volume.ndim > len(shape) else ()
    cdef Pullback pullback = Pullback(volume.shape[len(channels):], matrix, shape, displacement)
    cdef const Route* route = &pullback.route
    result = np.empty(channels + shape, dtype=np.float32)
    if result.size == 0:
        return result

    cdef const float[::1] values = np.require(volume, np.float32, "CA").ravel()
    cdef float[::1] out = result.ravel()
    cdef Py_ssize_t row, n_channels = math.prod(channels)
    cdef bint clamp = fill is None
    cdef float outside = NAN if clamp else fill
    for row in prange(count_rows(route), nogil=True, num_threads=team_size(route, n_threads)):
        resample_row(route, row, &values[0], n_channels, order, clamp, outside, &out[0])
    return result
