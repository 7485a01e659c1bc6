# The voxel kernels, compiled once per instruction set. A 2D array (X, Z) is handled as (X, 1, Z).

cimport cython
from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t
from libc.string cimport memset

from math import gcd

import numpy as np


cdef extern from "product.h" nogil:
    enum: LANES
    ctypedef struct vec:
        pass
    vec v_set(float x)
    vec v_load(const float* p)
    void v_store(float* p, vec x)
    vec v_load_first(const float* p, Py_ssize_t n)
    void v_store_first(float* p, vec x, Py_ssize_t n)
    vec v_add(vec a, vec b)
    vec v_sub(vec a, vec b)
    vec v_mul(vec a, vec b)
    vec v_fma(vec a, vec b, vec c)
    vec v_clamp(vec x, vec low, vec high)
    vec v_truncate(vec x)
    vec v_where_equal(vec a, vec b, vec x)
    void v_index(int32_t* cell, vec whole, int32_t stride, bint add)
    vec v_repeat(const float* p)
    vec v_group_sum(vec x)
    void v_corners(const float* pairs, const int32_t* cell, vec* out)
    double v_sum(vec x)
    void product(
        const float* left, Py_ssize_t left_row_step, Py_ssize_t left_step, const float* right,
        Py_ssize_t right_step, float* out, Py_ssize_t out_step, Py_ssize_t n_rows, Py_ssize_t n_inner,
        Py_ssize_t n_columns,
    )


cdef enum:
    BLOCK = 256  # voxels located at a time: their cells and fractions stay in the first-level cache


cdef int require(bint condition, str message) except -1:
    if not condition:
        raise ValueError(message)
    return 0


cdef tuple as_3d(shape):
    require(len(shape) in (2, 3) and min(shape) > 0, "a grid has two or three axes, none of them empty")
    return (shape[0], 1, shape[1]) if len(shape) == 2 else tuple(shape)


cdef inline int slot(int ndim, int axis) noexcept nogil:
    return 2 * axis if ndim == 2 else axis


cdef const float[::1] flat(array):
    return np.ascontiguousarray(array, dtype=np.float32).reshape(-1)


cdef float[::1] writable(array, shape):
    require(array.shape == shape and array.flags.c_contiguous, "an output has the wrong shape or order")
    return array.reshape(-1)


cdef inline Py_ssize_t ceil_divide(Py_ssize_t a, Py_ssize_t b) noexcept nogil:
    return (a + b - 1) // b


cdef float[:, ::1] scratch_rows(int n_threads, Py_ssize_t size):
    """A zeroed row for each thread, starting on a cache line of its own."""
    require(n_threads > 0, "n_threads must be positive")
    size = 16 * ceil_divide(size, 16) + 16
    memory = np.zeros(n_threads * size + 16, dtype=np.float32)
    cdef float[::1] view = memory
    cdef Py_ssize_t skip = (-<size_t>&view[0] % 64) // 4
    return memory[skip:skip + n_threads * size].reshape(n_threads, size)


include "separable.pxi"
include "raster.pxi"
include "mismatch.pxi"
include "statistics.pxi"
include "flow.pxi"
