"""Inline helpers for batches that hold one chain a row."""

# Values in a scratch array that stays in the nearest cache.
cdef enum:
    BUFFER = 256

ctypedef fused left_t:
    float
    double

ctypedef fused right_t:
    float
    double


cdef inline double dot(const left_t* left, const right_t* right, Py_ssize_t size) noexcept nogil:
    # Eight running sums in a fixed order: the compiler may vectorise without reordering anything.
    cdef double sums[8]
    cdef Py_ssize_t block, lane, whole = size // 8
    for lane in range(8):
        sums[lane] = 0
    for block in range(whole):
        for lane in range(8):
            sums[lane] += <double> left[8 * block + lane] * right[8 * block + lane]
    for lane in range(8 * whole, size):
        sums[0] += <double> left[lane] * right[lane]
    return ((sums[0] + sums[4]) + (sums[2] + sums[6])) + ((sums[1] + sums[5]) + (sums[3] + sums[7]))


cdef inline void add_multiple(double* total, double factor, const left_t* x, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(size):
        total[j] += factor * x[j]


cdef inline int team_size(int n_threads, Py_ssize_t n_values) noexcept nogil:
    """Waking a thread costs more than a pass over a few thousand values."""
    return 1 if n_threads < 1 or n_values < 16384 else min(n_threads, 1024)


cdef inline int require_shape(const Py_ssize_t* shape, Py_ssize_t n_rows, Py_ssize_t n_columns) except -1:
    if shape[0] != n_rows or shape[1] != n_columns:
        raise ValueError(f"expected an array of shape {(n_rows, n_columns)}, got {(shape[0], shape[1])}")
    return 0


cdef inline int require_length(const Py_ssize_t* shape, Py_ssize_t length) except -1:
    if shape[0] != length:
        raise ValueError(f"expected one value for each of {length} chains, got {shape[0]}")
    return 0
