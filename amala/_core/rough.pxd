"""Sums in float32, by BLAS, which uses the processor's widest vectors."""

from scipy.linalg.cython_blas cimport saxpy, sdot


cdef inline double rough_dot(const float* left, const float* right, Py_ssize_t size) noexcept nogil:
    cdef int count = <int> size, step = 1
    return sdot(&count, <float*> left, &step, <float*> right, &step)


cdef inline void rough_add(float* total, float factor, const float* x, Py_ssize_t size) noexcept nogil:
    cdef int count = <int> size, step = 1
    saxpy(&count, &factor, <float*> x, &step, total, &step)
