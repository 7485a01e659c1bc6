"""Gauss-Newton steps that move an image onto a mean: image(pose x) = gain * mean(x + motion(x)) + noise."""

import numpy as np

from libc.float cimport FLT_MAX
from libc.math cimport fabs, isfinite, sqrt
from libc.string cimport memcpy, memset

from amala._core.resample cimport RUN_LENGTH, Lattice, Run, clamp, describe, read_linear
from amala._core.rough cimport rough_dot

cdef enum:
    MOTIONS = 12  # those of an affine map in 3D
    POINT = 0  # the rows of the samples
    MEAN = 3
    WEIGHT = 4
    ONE = 5
    SLOPES = 6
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

    cdef float[:, ::1] samples, scattered_slopes
    cdef Py_ssize_t[::1] scattered
    cdef double[MOTIONS][16] generators
    cdef double[MOTIONS] precision
    cdef double sample_size, total_weight
    cdef int ndim, n_motions

    def __cinit__(self, points, mean, weight, slopes, generators, precision, double sample_size):
        n_samples, self.ndim = np.shape(points)
        self.n_motions, self.sample_size = len(generators), sample_size
        if self.ndim not in (2, 3) or not 0 <= self.n_motions <= MOTIONS:
            raise ValueError(f"expected 2 or 3 axes and at most {MOTIONS} motions")
        samples = np.zeros((SLOPES + self.n_motions, n_samples), dtype=np.float32)
        samples[POINT:POINT + self.ndim], samples[MEAN], samples[WEIGHT] = np.transpose(points), mean, weight
        samples[ONE], samples[SLOPES:] = 1, np.transpose(slopes)
        self.samples, self.total_weight = samples, samples[WEIGHT].sum(dtype=np.float64)
        # Multiples of the golden ratio spread evenly.
        is_scattered = np.arange(n_samples) * 0.6180339887498949 % 1 * n_samples < CURVATURE_SAMPLES
        scattered = np.flatnonzero(is_scattered)[:CURVATURE_SAMPLES]
        self.scattered, self.scattered_slopes = scattered, np.ascontiguousarray(samples[SLOPES:, scattered])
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
        cdef float[:, ::1] read = np.empty((2, self.samples.shape[1]), dtype=np.float32)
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
        cdef int axis, member, length, ndim = self.ndim
        cdef Py_ssize_t piece, first, n = self.samples.shape[1]
        cdef float[RUN_LENGTH] inside, weighted
        cdef float position, last, x, y, z, shift, one = 1, two = 2
        cdef const float* points
        cdef const float* mean
        cdef const double* row
        cdef float* value
        cdef float* weight
        cdef Run run
        cdef Moments sums = Moments(0, 0, 0, 0, 0, 0)
        memset(run.index[0], 0, sizeof(run.index[0]))
        for piece in range((n + RUN_LENGTH - 1) // RUN_LENGTH):
            first = piece * RUN_LENGTH
            length = run.length = <int>min(<Py_ssize_t>RUN_LENGTH, n - first)
            points, mean = &self.samples[POINT, first], &self.samples[MEAN, first]
            value, weight = &out[0, first], &out[1, first]
            memset(inside, 0, sizeof(inside))
            for axis in range(3 - ndim, 3):
                row, last = to_grid + (axis + ndim - 3) * (ndim + 1), lattice.size[axis] - 1
                x, y, z, shift = row[0], row[1], row[2] if ndim == 3 else 0, row[ndim]
                for member in range(length):
                    position = x * points[member] + y * points[n + member] + z * points[2 * n + member] + shift
                    inside[member] = min(inside[member], position, last - position)
                    run.fraction[axis][member] = clamp(position, 0, last)
                for member in range(length):
                    run.index[axis][member] = <int>run.fraction[axis][member]
                    run.fraction[axis][member] -= run.index[axis][member]
            read_linear(values, lattice, &run, value)
            for member in range(length):
                weight[member] = clamp(one + two * inside[member], 0, 1)
            for member in range(length):
                weight[member] *= points[WEIGHT * n + member] * (value[member] - value[member] == 0)
                value[member] = clamp(value[member], -FLT_MAX, FLT_MAX)
            for member in range(length):
                value[member] *= weight[member] > 0
                weighted[member] = weight[member] * mean[member]
                inside[member] = weight[member] * value[member]
            sums.weight += rough_dot(weight, &self.samples[ONE, first], length)
            sums.image += rough_dot(weight, value, length)
            sums.mean += rough_dot(weight, mean, length)
            sums.image_image += rough_dot(inside, value, length)
            sums.image_mean += rough_dot(weighted, value, length)
            sums.mean_mean += rough_dot(weighted, mean, length)
        return sums

    cdef double step(
        self, float[:, ::1] read, Moments sums, double* pose, const double* start
    ) noexcept nogil:
        """Move the pose, and return by how many samples it wanted to move. `read` is used up."""
        cdef double gain = max(sums.image_mean / sums.mean_mean, LEAST_GAIN)
        cdef double squares = sums.image_image - 2 * gain * sums.image_mean + gain * gain * sums.mean_mean
        cdef double variance = squares / sums.weight + 1e-4, evidence = EVIDENCE * gain / variance
        cdef int n = <int>self.samples.shape[1], n_scattered = <int>self.scattered.shape[0], number
        cdef double share = n_scattered / <double>n, length = 0
        cdef float[MOTIONS] slope_sums
        cdef float[MOTIONS][MOTIONS] curvature
        cdef float[CURVATURE_SAMPLES] weights, weighted
        cdef double[MOTIONS * MOTIONS] hessian
        cdef double[MOTIONS] change
        cdef double[16] first, second, moved
        cdef float residual, steepness = 1 / (OUTLIER * variance), factor = gain, one = 1
        cdef int row, column, entry, size = self.ndim + 1, n_motions = self.n_motions
        cdef const float* mean = &self.samples[MEAN, 0]
        cdef float* value = &read[0, 0]
        cdef float* weight = &read[1, 0]
        for number in range(n):
            residual = value[number] - factor * mean[number]
            weight[number] /= one + steepness * residual * residual
            value[number] = weight[number] * residual
        for number in range(n_scattered):
            weights[number] = weight[self.scattered[number]]
        for row in range(n_motions):
            slope_sums[row] = rough_dot(value, &self.samples[SLOPES + row, 0], n)
            for number in range(n_scattered):
                weighted[number] = weights[number] * self.scattered_slopes[row, number]
            for column in range(row + 1):
                curvature[row][column] = rough_dot(weighted, &self.scattered_slopes[column, 0], n_scattered)
                curvature[column][row] = curvature[row][column]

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
    if min(image, mean) <= 1e-6 * sums.weight * sums.weight:
        return 0
    return min((sums.weight * sums.image_mean - sums.image * sums.mean) / sqrt(image * mean), 1.0)
