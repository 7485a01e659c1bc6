"""Gauss-Newton steps that move an image onto a mean: image(pose x) = gain * mean(x + motion(x)) + noise."""

import numpy as np

from libc.math cimport fabs, isfinite, sqrt
from libc.stdint cimport uint32_t
from libc.string cimport memcpy, memset

from amala._core.resample cimport Cell, Lattice, blend_cell, clamp, describe, enter_axis

cdef enum:
    MOTIONS = 12  # those of an affine map in 3D
    POINT = 0  # the columns of a row of samples
    MEAN = 3
    WEIGHT = 4
    SLOPES = 5
    COLUMNS = SLOPES + MOTIONS
    CURVATURE_SAMPLES = 1000  # the Hessian only sets the pace, so a scattered part of the samples will do

cdef double EVIDENCE = 0.1  # independent observations a sample: neighbouring residuals are much alike
cdef double OUTLIER = 4.0  # a squared residual of this many variances has half weight (Cauchy)
cdef double LEAST_GAIN = 0.7  # a poor match is no evidence of poor contrast
cdef double SETTLED = 0.03  # samples moved by a step that is the last


cdef struct Moments:  # weighted sums over the samples that the image sees
    double weight, image, mean, image_image, image_mean, mean_mean


cdef void multiply(const double* left, const double* right, int size, double* out) noexcept nogil:
    cdef int row, column, inner
    for row in range(size):
        for column in range(size):
            out[row * size + column] = 0
            for inner in range(size):
                out[row * size + column] += left[row * size + inner] * right[inner * size + column]


cdef void solve(double* matrix, double* sides, int size, int n_sides) noexcept nogil:
    """Gauss-Jordan with row pivoting, in place. A singular matrix leaves values that are not finite."""
    cdef int pivot, row, column, best
    cdef double factor
    for pivot in range(size):
        best = pivot
        for row in range(pivot + 1, size):
            if fabs(matrix[row * size + pivot]) > fabs(matrix[best * size + pivot]):
                best = row
        factor = 1 / matrix[best * size + pivot]
        lift_row(matrix + best * size, matrix + pivot * size, size, factor)
        lift_row(sides + best * n_sides, sides + pivot * n_sides, n_sides, factor)
        for row in range(size):
            factor = matrix[row * size + pivot]
            if row != pivot:
                for column in range(size):
                    matrix[row * size + column] -= factor * matrix[pivot * size + column]
                for column in range(n_sides):
                    sides[row * n_sides + column] -= factor * sides[pivot * n_sides + column]


cdef inline void lift_row(double* lower, double* upper, int length, double factor) noexcept nogil:
    cdef int column
    for column in range(length):
        lower[column], upper[column] = upper[column], factor * lower[column]


cdef class Target:
    """A mean image, known at scattered points, and the motions that may bring another image onto it.

    `points` is (samples, ndim), `slopes` (samples, motions) is how `mean` changes under each of the
    orthonormal `generators` (motions, ndim + 1, ndim + 1), and `precision` is the prior's for each.
    """

    cdef float[:, ::1] samples
    cdef double[MOTIONS][16] generators
    cdef double[MOTIONS] precision
    cdef double sample_size, total_weight
    cdef int ndim, n_motions

    def __cinit__(self, points, mean, weight, slopes, generators, precision, double sample_size):
        n_samples, self.ndim = np.shape(points)
        self.n_motions, self.sample_size = len(generators), sample_size
        if self.ndim not in (2, 3) or not 0 <= self.n_motions <= MOTIONS:
            raise ValueError(f"expected 2 or 3 axes and at most {MOTIONS} motions")
        samples = np.zeros((n_samples, COLUMNS), dtype=np.float32)
        samples[:, POINT:POINT + self.ndim], samples[:, MEAN], samples[:, WEIGHT] = points, mean, weight
        samples[:, SLOPES:SLOPES + self.n_motions] = slopes
        self.samples, self.total_weight = samples, samples[:, WEIGHT].sum(dtype=np.float64)
        entries = (self.ndim + 1) ** 2
        padded = np.zeros((MOTIONS, 17))
        padded[:self.n_motions, :entries] = np.reshape(generators, (self.n_motions, entries))
        padded[:self.n_motions, 16] = precision
        self.generators, self.precision = padded[:, :16].tolist(), padded[:, 16].tolist()

    def fit(self, image, world_to_grid, poses, starts, int max_steps):
        """Improve each of `poses`, matrices from points to the image's world, under a prior centred on its start.

        Returns the poses and, as they were before the last step, their weighted correlations and the shares of
        the samples' weight that the image sees.
        """
        cdef int _, size = self.ndim + 1
        cdef Lattice lattice
        describe(&lattice, image.shape)
        matrices = np.array([poses, starts], dtype=np.float64, order="C")
        if lattice.ndim != self.ndim or {matrices.shape[2:], np.shape(world_to_grid)} != {(size, size)}:
            raise ValueError(f"expected an image with {self.ndim} axes and homogeneous matrices")
        results = np.empty((2, len(poses)))
        cdef const float[::1] values = image.ravel()
        cdef const double[:, ::1] to_image = np.ascontiguousarray(world_to_grid, dtype=np.float64)
        cdef double[:, :, :, ::1] state = matrices
        cdef double[:, ::1] found = results
        cdef float[:, ::1] read = np.empty((self.samples.shape[0], 2), dtype=np.float32)
        cdef double[16] to_grid
        cdef Moments sums
        cdef Py_ssize_t row
        with nogil:
            for row in range(state.shape[1]):
                for _ in range(max(max_steps, 1)):
                    multiply(&to_image[0, 0], &state[0, row, 0, 0], size, to_grid)
                    sums = self.read(&values[0], &lattice, to_grid, read)
                    if max_steps < 1 or sums.mean_mean < 1e-6:
                        break
                    if self.step(read, sums, &state[0, row, 0, 0], &state[1, row, 0, 0]) < SETTLED:
                        break
                found[0, row], found[1, row] = correlation(sums), sums.weight / max(self.total_weight, 1e-9)
        return matrices[0], results[0], results[1]

    cdef Moments read(
        self, const float* values, const Lattice* lattice, const double* to_grid, float[:, ::1] out
    ) noexcept nogil:
        """The image's value and weight at each sample. The weight fades over the last half voxel, so that the
        pose depends continuously on the data."""
        cdef float[3][4] matrix
        cdef float[3] last
        cdef int axis, column, index, first_axis = 3 - self.ndim
        cdef Py_ssize_t number
        cdef float position, inside, value, weight
        cdef const float* sample
        cdef Cell cell
        cdef Moments sums = Moments(0, 0, 0, 0, 0, 0)
        memset(matrix, 0, sizeof(matrix))
        memset(&cell, 0, sizeof(cell))
        for axis in range(first_axis, 3):
            last[axis] = lattice.size[axis] - 1
            for column in range(self.ndim + 1):
                matrix[axis][column if column < self.ndim else 3] = to_grid[0]
                to_grid += 1
        for number in range(self.samples.shape[0]):
            sample, cell.origin, inside = &self.samples[number, 0], 0, 0
            for axis in range(3):
                if axis < first_axis:
                    continue
                position = (
                    matrix[axis][0] * sample[0] + matrix[axis][1] * sample[1]
                    + matrix[axis][2] * sample[2] + matrix[axis][3]
                )
                inside = min(inside, position, last[axis] - position)
                position = clamp(position, 0, last[axis])
                index = <int>position
                enter_axis(lattice, axis, index, position - index, &cell)
            value, weight = blend_cell(values, &cell), sample[WEIGHT] * clamp(1 + 2 * inside, 0, 1)
            if not isfinite(value):
                value, weight = 0, 0
            out[number, 0], out[number, 1] = value, weight
            sums.weight += weight
            sums.image += weight * value
            sums.mean += weight * sample[MEAN]
            sums.image_image += weight * value * value
            sums.image_mean += weight * value * sample[MEAN]
            sums.mean_mean += weight * sample[MEAN] * sample[MEAN]
        return sums

    cdef double step(
        self, const float[:, ::1] read, Moments sums, double* pose, const double* start
    ) noexcept nogil:
        """Move the pose, and return by how many samples it wanted to move."""
        cdef double gain = max(sums.image_mean / sums.mean_mean, LEAST_GAIN)
        cdef double squares = sums.image_image - 2 * gain * sums.image_mean + gain * gain * sums.mean_mean
        cdef double variance = squares / sums.weight + 1e-4, evidence = EVIDENCE * gain / variance
        cdef double share = min(1.0, CURVATURE_SAMPLES / <double>self.samples.shape[0]), length = 0
        cdef uint32_t threshold = <uint32_t>(share * 4294967295.0)
        cdef float[MOTIONS] slope_sums, slopes
        cdef float[MOTIONS][MOTIONS] curvature
        cdef double[MOTIONS * MOTIONS] hessian
        cdef double[MOTIONS] change
        cdef double[16] first, second, moved
        cdef float residual, weight, steepness = 1 / (OUTLIER * variance)
        cdef int row, column, entry, size = self.ndim + 1, n_motions = self.n_motions
        cdef Py_ssize_t number
        memset(slope_sums, 0, sizeof(slope_sums))
        memset(curvature, 0, sizeof(curvature))
        for number in range(self.samples.shape[0]):
            memcpy(slopes, &self.samples[number, SLOPES], sizeof(slopes))
            residual = read[number, 0] - <float>gain * self.samples[number, MEAN]
            weight = read[number, 1] / (<float>1 + steepness * residual * residual)
            for column in range(MOTIONS):
                slope_sums[column] += weight * residual * slopes[column]
            if <uint32_t>(number * 2654435769ULL) <= threshold:  # multiples of the golden ratio spread evenly
                for row in range(n_motions):
                    for column in range(MOTIONS):
                        curvature[row][column] += weight * slopes[row] * slopes[column]

        # Cayley's logarithm of inv(start) pose is 2 inv(pose + start) (pose - start).
        for entry in range(size * size):
            first[entry], second[entry] = pose[entry] + start[entry], 2 * (pose[entry] - start[entry])
        solve(first, second, size, size)
        for row in range(n_motions):
            change[row] = evidence * slope_sums[row]
            for entry in range(size * size):
                change[row] += self.precision[row] * self.generators[row][entry] * second[entry]
            for column in range(n_motions):
                hessian[row * n_motions + column] = evidence * gain * curvature[row][column] / share
            hessian[row * n_motions + row] += self.precision[row]
        solve(hessian, change, n_motions, 1)
        for row in range(n_motions):
            length += change[row] * change[row]
        length = sqrt(length) / self.sample_size
        if not isfinite(length):
            return 0

        # Cayley's exponential of -motion keeps rotations exact. The slopes hold for one sample at most.
        for entry in range(size * size):
            moved[entry] = 0
            for row in range(n_motions):
                moved[entry] += change[row] * self.generators[row][entry] / (2 * max(length, 1.0))
            first[entry] = (entry % (size + 1) == 0) + moved[entry]
            second[entry] = (entry % (size + 1) == 0) - moved[entry]
        solve(first, second, size, size)
        multiply(pose, second, size, moved)
        memcpy(pose, moved, size * size * sizeof(double))
        return length


cdef double correlation(Moments sums) noexcept nogil:
    cdef double image = sums.weight * sums.image_image - sums.image * sums.image
    cdef double mean = sums.weight * sums.mean_mean - sums.mean * sums.mean
    if min(image, mean) <= 1e-8 * sums.weight * sums.weight:
        return 0
    return min((sums.weight * sums.image_mean - sums.image * sums.mean) / sqrt(image * mean), 1.0)
