"""Limited-memory BFGS for a batch of independent maximisations that share their function calls."""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport isfinite
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from amala._core.rough cimport rough_add, rough_dot
from amala._core.rows cimport add_multiple, dot, require_length, require_shape, team_size

cdef enum:
    MAX_HISTORY = 6
    MAX_FAILURES = 3


cdef class Search:
    """Where each row stands, and the `step` that it wants to try next.

    Gradients and steps are in whitened coordinates, so the initial inverse Hessian is a multiple of the
    identity and the first step is the metric's Newton step. The three arrays are updated in place.
    """

    cdef readonly object step
    cdef double[:, ::1] position, gradient, steps, curvature
    cdef double[::1] value, scale
    cdef float[:, :, ::1] moves, changes
    cdef float[:, ::1] directions
    cdef int64_t[::1] n_pairs, n_failures
    cdef Py_ssize_t dim, history

    def __cinit__(
        self, double[:, ::1] position not None, double[::1] value not None, double[:, ::1] gradient not None,
        Py_ssize_t n_steps,
    ):
        n, self.dim = position.shape[0], position.shape[1]
        require_length(value.shape, n)
        require_shape(gradient.shape, n, self.dim)
        self.position, self.value, self.gradient = position, value, gradient
        self.history = min(max(n_steps, 1), <Py_ssize_t> MAX_HISTORY)
        self.step = np.array(gradient)
        self.steps = self.step
        self.moves = np.empty((n, self.history, self.dim), np.float32)
        self.changes = np.empty((n, self.history, self.dim), np.float32)
        self.directions = np.empty((n, self.dim), np.float32)
        self.curvature = np.empty((n, self.history))
        self.scale = np.ones(n)
        self.n_pairs = np.zeros(n, np.int64)
        self.n_failures = np.zeros(n, np.int64)

    def update(
        self, const double[:, ::1] trial, const double[::1] value, const double[:, ::1] gradient,
        int n_threads,
    ):
        """Move to `trial` where it is higher, and choose every row's next step."""
        cdef Py_ssize_t i, n = self.position.shape[0]
        require_shape(trial.shape, n, self.dim)
        require_shape(gradient.shape, n, self.dim)
        require_length(value.shape, n)
        for i in prange(n, nogil=True, num_threads=team_size(n_threads, 8 * n * self.dim), schedule="static"):
            if (
                value[i] > self.value[i]
                and isfinite(value[i] + dot(&gradient[i, 0], &gradient[i, 0], self.dim))
            ):
                self.remember(i, &gradient[i, 0])
                memcpy(&self.position[i, 0], &trial[i, 0], self.dim * sizeof(double))
                self.value[i] = value[i]
                self.n_failures[i] = 0
                self.aim(i)
            else:
                self.back_off(i, value[i])

    cdef void remember(self, Py_ssize_t i, const double* gradient) noexcept nogil:
        cdef Py_ssize_t j, slot = self.n_pairs[i] % self.history
        cdef double* step = &self.steps[i, 0]
        cdef double* change = &self.gradient[i, 0]
        cdef float* kept_move = &self.moves[i, slot, 0]
        cdef float* kept_change = &self.changes[i, slot, 0]
        cdef double curvature
        add_multiple(change, -1, gradient, self.dim)
        curvature = dot(step, change, self.dim)
        if curvature > 0:
            for j in range(self.dim):
                kept_move[j] = <float> step[j]
                kept_change[j] = <float> change[j]
            self.curvature[i, slot] = curvature
            self.scale[i] = curvature / dot(change, change, self.dim)
            self.n_pairs[i] += 1
        else:
            # The slope grew along the step: the quadratic model is wrong here, and too timid.
            self.n_pairs[i] = 0
            self.scale[i] *= 2
        memcpy(change, gradient, self.dim * sizeof(double))

    cdef void aim(self, Py_ssize_t i) noexcept nogil:
        """The two-loop recursion: step = (inverse Hessian) gradient. A direction needs no more than float32."""
        cdef double weights[MAX_HISTORY]
        cdef float* direction = &self.directions[i, 0]
        cdef double* step = &self.steps[i, 0]
        cdef const double* gradient = &self.gradient[i, 0]
        cdef Py_ssize_t age, slot, j, dim = self.dim, n_kept = min(self.n_pairs[i], self.history)
        cdef double overlap, scale = self.scale[i]
        if n_kept == 0:
            for j in range(dim):
                step[j] = scale * gradient[j]
            return
        for j in range(dim):
            direction[j] = <float> gradient[j]
        for age in range(n_kept):
            slot = (self.n_pairs[i] - 1 - age) % self.history
            weights[age] = rough_dot(&self.moves[i, slot, 0], direction, dim) / self.curvature[i, slot]
            rough_add(direction, <float> -weights[age], &self.changes[i, slot, 0], dim)
        for age in range(n_kept - 1, -1, -1):
            slot = (self.n_pairs[i] - 1 - age) % self.history
            overlap = rough_dot(&self.changes[i, slot, 0], direction, dim) / self.curvature[i, slot]
            rough_add(direction, <float> (weights[age] / scale - overlap), &self.moves[i, slot, 0], dim)
        for j in range(dim):
            step[j] = scale * direction[j]

    cdef void back_off(self, Py_ssize_t i, double trial_value) noexcept nogil:
        cdef double slope = dot(&self.steps[i, 0], &self.gradient[i, 0], self.dim)
        # The top of the parabola through both values, with the slope at the near end.
        cdef double fraction = 0.5 * slope / (slope + self.value[i] - trial_value)
        fraction = min(max(fraction, 0.05), 0.5) if fraction > 0 else 0.2
        self.n_failures[i] += 1
        if self.n_pairs[i] == 0:
            self.scale[i] *= fraction
        elif self.n_failures[i] >= MAX_FAILURES or not slope > 0:
            # A kink or rounding has spoiled the history.
            self.n_pairs[i] = 0
            self.aim(i)
            return
        self.stretch(i, fraction)

    cdef void stretch(self, Py_ssize_t i, double factor) noexcept nogil:
        cdef Py_ssize_t j
        cdef double* step = &self.steps[i, 0]
        for j in range(self.dim):
            step[j] *= factor
