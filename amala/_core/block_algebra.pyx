"""Products and factors of matrices that are a dense block followed by a diagonal.

`dense` is (b, m, m) and `diagonal` is (b, dim - m), where b is 1 (shared) or the number of rows of x.
"""

import numpy as np

from cython.parallel cimport prange
from libc.limits cimport INT_MAX
from libc.math cimport isfinite, sqrt
from libc.stdint cimport uint8_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemm
from scipy.linalg.cython_lapack cimport dpotrf, dtrtri

from amala._core.rows cimport BUFFER, add_multiple, dot, require_length, require_shape, team_size

# A shared block is applied in tiles that depend on the shapes alone, never on the number of threads.
cdef enum:
    TILE_ROWS = 64
    TILE_COLUMNS = 48


cdef struct Block:
    const double* values
    Py_ssize_t size
    bint transpose
    bint lower


cdef void multiply_tile(
    Block block, const double* x, int x_stride, double* out, int out_stride, int n_rows, Py_ssize_t first
) noexcept nogil:
    """Columns `first` onwards of the product, skipping the zeros of a lower triangle."""
    cdef int size = <int> block.size, width = <int> min(<Py_ssize_t> TILE_COLUMNS, block.size - first)
    cdef Py_ssize_t start = first if block.lower and block.transpose else 0
    cdef Py_ssize_t stop = first + width if block.lower and not block.transpose else size
    cdef Py_ssize_t corner = start * size + first if block.transpose else first * size
    cdef int depth = <int> (stop - start)
    cdef double one = 1, zero = 0
    cdef char plain = b"N", order = b"N" if block.transpose else b"T"
    dgemm(
        &order, &plain, &width, &n_rows, &depth, &one, <double*> block.values + corner, &size,
        <double*> x + start, &x_stride, &zero, out + first, &out_stride,
    )


cdef void multiply_row(Block block, const double* matrix, const double* x, double* out) noexcept nogil:
    cdef Py_ssize_t j, length
    if block.transpose:
        memset(out, 0, block.size * sizeof(double))
    for j in range(block.size):
        length = j + 1 if block.lower else block.size
        if block.transpose:
            add_multiple(out, x[j], matrix + j * block.size, length)
        else:
            out[j] = dot(matrix + j * block.size, x, length)


cdef void multiply_dense(
    Block block, bint shared, const double[:, ::1] x, double[:, ::1] out, int n_threads
) noexcept nogil:
    cdef Py_ssize_t task, row, n = x.shape[0]
    cdef Py_ssize_t n_across = (block.size + TILE_COLUMNS - 1) // TILE_COLUMNS
    cdef Py_ssize_t n_tiles = n_across * ((n + TILE_ROWS - 1) // TILE_ROWS)
    cdef int team = team_size(n_threads, n * block.size * block.size // 16)
    if shared:
        for task in prange(n_tiles, num_threads=team, schedule="dynamic"):
            row = task // n_across * TILE_ROWS
            multiply_tile(
                block, &x[row, 0], <int> x.shape[1], &out[row, 0], <int> out.shape[1],
                <int> min(<Py_ssize_t> TILE_ROWS, n - row), task % n_across * TILE_COLUMNS,
            )
    else:
        for row in prange(n, num_threads=team, schedule="static"):
            multiply_row(block, block.values + row * block.size * block.size, &x[row, 0], &out[row, 0])


cdef int require_blocks(
    const double[:, :, ::1] dense, const double[:, ::1] diagonal, const double[:, ::1] x
) except -1:
    if dense.shape[0] != 1:
        require_length(dense.shape, x.shape[0])
    require_shape(&dense.shape[1], dense.shape[1], dense.shape[1])
    require_shape(diagonal.shape, dense.shape[0], x.shape[1] - dense.shape[1])
    if x.shape[1] > INT_MAX:
        raise ValueError("too many coordinates for BLAS")
    return 0


cdef void finish_row(
    const double* diagonal, const double* x, const double* offset, double* out, Py_ssize_t m, Py_ssize_t dim
) noexcept nogil:
    cdef Py_ssize_t j
    if offset == NULL:
        for j in range(m, dim):
            out[j] = diagonal[j - m] * x[j]
    else:
        add_multiple(out, 1, offset, m)
        for j in range(m, dim):
            out[j] = offset[j] + diagonal[j - m] * x[j]


def multiply(
    const double[:, :, ::1] dense, const double[:, ::1] diagonal, const double[:, ::1] x,
    const double[:, ::1] offset, double[:, ::1] out, bint transpose, bint lower, int n_threads,
):
    """out[i] = offset[i] + A x[i], or with A'. `offset` may be None; `out` must overlap neither input.

    `lower` promises that the dense block is zero above its diagonal, which halves the work.
    """
    cdef Py_ssize_t i, n = x.shape[0], dim = x.shape[1], m = dense.shape[1]
    cdef bint shared = dense.shape[0] == 1, has_offset = offset is not None
    require_blocks(dense, diagonal, x)
    require_shape(out.shape, n, dim)
    if has_offset:
        require_shape(offset.shape, n, dim)
    with nogil:
        multiply_dense(Block(&dense[0, 0, 0], m, transpose, lower), shared, x, out, n_threads)
        for i in prange(n, num_threads=team_size(n_threads, n * dim), schedule="static"):
            finish_row(
                &diagonal[0 if shared else i, 0], &x[i, 0], &offset[i, 0] if has_offset else NULL,
                &out[i, 0], m, dim,
            )


cdef double pull_diagonal(
    const double* diagonal, const double* x, double* gradient, Py_ssize_t size
) noexcept nogil:
    """x' diag x, while taking diag x off the gradient."""
    cdef double pull[BUFFER]
    cdef double total = 0
    cdef Py_ssize_t j, length, start = 0
    while start < size:
        length = min(<Py_ssize_t> BUFFER, size - start)
        for j in range(length):
            pull[j] = diagonal[start + j] * x[start + j]
        total += dot(&pull[0], x + start, length)
        if gradient != NULL:
            add_multiple(gradient + start, -1, &pull[0], length)
        start += length
    return total


def add_gaussian(
    const double[:, :, ::1] dense, const double[:, ::1] diagonal, const double[:, ::1] x,
    double[::1] log_density, double[:, ::1] gradient, int n_threads,
):
    """Add -x'Ax / 2 to `log_density`, and -Ax to `gradient` unless that is None."""
    cdef Py_ssize_t i, n = x.shape[0], dim = x.shape[1], m = dense.shape[1]
    cdef bint shared = dense.shape[0] == 1, has_gradient = gradient is not None
    require_blocks(dense, diagonal, x)
    require_length(log_density.shape, n)
    if has_gradient:
        require_shape(gradient.shape, n, dim)
    cdef double[:, ::1] pull = np.empty((n, m))
    with nogil:
        multiply_dense(Block(&dense[0, 0, 0], m, False, False), shared, x, pull, n_threads)
        for i in prange(n, num_threads=team_size(n_threads, n * dim), schedule="static"):
            if has_gradient:
                add_multiple(&gradient[i, 0], -1, &pull[i, 0], m)
            log_density[i] -= 0.5 * (dot(&pull[i, 0], &x[i, 0], m) + pull_diagonal(
                &diagonal[0 if shared else i, 0], &x[i, m], &gradient[i, m] if has_gradient else NULL, dim - m
            ))


def draw_conditional(
    const double[:, :, ::1] dense, const double[:, ::1] diagonal, const double[:, ::1] mean,
    const double[:, ::1] noise, Py_ssize_t j, double[:, ::1] x,
):
    """Redraw coordinate j of each row of x from N(mean, inv(A)) given the others. `mean` may be None.

    That law has mean x_j - (A (x - mean))_j / A_jj and variance 1 / A_jj. Column j of `noise` is used.
    """
    cdef Py_ssize_t i, k, n = x.shape[0], dim = x.shape[1], m = dense.shape[1]
    cdef bint shared = dense.shape[0] == 1, has_mean = mean is not None
    cdef double precision, pull
    require_blocks(dense, diagonal, x)
    require_shape(noise.shape, n, dim)
    if has_mean:
        require_shape(mean.shape, n, dim)
    if not 0 <= j < dim:
        raise ValueError(f"there is no coordinate {j} among {dim}")
    with nogil:
        for i in range(n):
            k = 0 if shared else i
            if j < m:
                precision = dense[k, j, j]
                pull = dot(&dense[k, j, 0], &x[i, 0], m)
                if has_mean:
                    pull -= dot(&dense[k, j, 0], &mean[i, 0], m)
                x[i, j] -= pull / precision
            else:
                precision = diagonal[k, j - m]
                x[i, j] = mean[i, j] if has_mean else 0
            x[i, j] += noise[i, j] / sqrt(precision)


cdef bint factor(const double* matrix, double* out, Py_ssize_t m, double jitter, bint invert) noexcept nogil:
    cdef Py_ssize_t row, column
    cdef double typical = 0, entry
    cdef int size = <int> m, status = 0
    cdef char upper = b"U", not_unit = b"N"  # LAPACK's upper triangle is the lower one in C order.
    for row in range(m):
        typical += matrix[row * m + row] / m
    for row in range(m):
        for column in range(m):
            out[row * m + column] = matrix[row * m + column] if column <= row else 0
        entry = matrix[row * m + row]
        out[row * m + row] += jitter * (entry if entry > 0 else typical)
    dpotrf(&upper, &size, out, &size, &status)
    for row in range(m):
        if status != 0 or not isfinite(out[row * m + row]):
            return False
    if invert:
        dtrtri(&upper, &not_unit, &size, out, &size, &status)
    return status == 0


cdef bint factor_with_retries(const double* matrix, double* out, Py_ssize_t m, bint invert) noexcept nogil:
    cdef double jitter = 0
    while jitter < 0.1:
        if factor(matrix, out, m, jitter, invert):
            return True
        jitter = 100 * jitter if jitter else 1e-12
    return False


def cholesky(const double[:, :, ::1] dense, bint invert, int n_threads):
    """Each block's lower Cholesky factor, or its inverse, and whether it was found.

    A block that rounding left short of positive definite is retried with its diagonal raised, by 1 % at most.
    """
    cdef Py_ssize_t i, n = dense.shape[0], m = dense.shape[1]
    require_shape(&dense.shape[1], m, m)
    factors, found = np.empty((n, m, m)), np.ones(n, np.uint8)
    cdef double[:, :, ::1] out = factors
    cdef uint8_t[::1] succeeded = found
    if m > 0:
        for i in prange(n, nogil=True, num_threads=team_size(n_threads, n * m * m), schedule="static"):
            succeeded[i] = factor_with_retries(&dense[i, 0, 0], &out[i, 0, 0], m, invert)
    return factors, found.view(bool)
