# Kernel matrices that factor by axis: one small matrix for each, never voxels by control points.

from libc.math cimport exp


def gaussian_kernel(const double[::1] points, const double[::1] centres, double width):
    """K[i, j] = exp(-(points[i] - centres[j])^2 / (2 width^2))."""
    require(width > 0, "a kernel's width must be positive")
    result = np.empty((points.shape[0], centres.shape[0]))
    cdef double[:, ::1] kernel = result
    cdef Py_ssize_t i, j
    cdef double distance
    with nogil:
        for i in range(points.shape[0]):
            for j in range(centres.shape[0]):
                distance = (points[i] - centres[j]) / width
                # Cut far above the denormal range, whose arithmetic is a hundred times slower.
                kernel[i, j] = exp(-0.5 * distance * distance) if distance * distance < 80 else 0
    return result


cdef struct Axes:
    int ndim
    Py_ssize_t size[3]  # of the expanded grid
    Py_ssize_t rank[3]  # of the coefficients
    Py_ssize_t slab  # indices of the first axis that make one task
    const float* matrix[3]  # (size, rank)
    const float* last_transposed


@cython.final
cdef class Separable:
    """The Kronecker product of one (size, rank) matrix for each axis."""

    cdef Axes axes
    cdef readonly tuple matrices, shape, ranks
    cdef object last_transposed

    def __cinit__(self, matrices):
        self.matrices = tuple([np.array(matrix, dtype=np.float32, order="C") for matrix in matrices])
        require(all([matrix.ndim == 2 for matrix in self.matrices]), "each axis needs a matrix")
        self.shape = tuple([matrix.shape[0] for matrix in self.matrices])
        self.ranks = tuple([matrix.shape[1] for matrix in self.matrices])
        self.axes.ndim = len(self.matrices)
        self.axes.size = as_3d(self.shape)
        self.axes.rank = as_3d(self.ranks)
        self.axes.slab = 4 if self.axes.ndim == 3 else 32
        cdef const float[::1] entries
        for axis, matrix in enumerate(self.matrices):
            entries = flat(matrix)
            self.axes.matrix[slot(self.axes.ndim, axis)] = &entries[0]
        self.last_transposed = np.ascontiguousarray(self.matrices[self.axes.ndim - 1].T)
        entries = flat(self.last_transposed)
        self.axes.last_transposed = &entries[0]

    def __reduce__(self):
        return Separable, (self.matrices,)

    def transposed(self):
        return Separable([matrix.T for matrix in self.matrices])

    def __call__(self, coefficients, int n_threads=1):
        """Map (..., *ranks) to (..., *shape), in float32."""
        cdef Axes* axes = &self.axes
        batch = coefficients.shape[:max(coefficients.ndim - axes.ndim, 0)]
        require(coefficients.shape == batch + self.ranks, "the coefficients do not fit the matrices")
        result = np.empty(batch + self.shape, dtype=np.float32)
        cdef const float[::1] source = flat(coefficients)
        cdef float[::1] out = result.reshape(-1)
        cdef Py_ssize_t plane = axes.size[1] * axes.size[2], rank_plane = axes.rank[1] * axes.rank[2]
        cdef Py_ssize_t n_slabs = ceil_divide(axes.size[0], axes.slab), task, item, first, count
        cdef Py_ssize_t n_tasks = out.shape[0] // (axes.size[0] * plane) * n_slabs
        cdef float[:, ::1] scratch = scratch_rows(
            n_threads, axes.slab * rank_plane + axes.rank[1] * axes.size[2]
        )
        cdef float* mixed
        if max(out.shape[0], source.shape[0]) < 16384:
            n_threads = 1
        for task in prange(n_tasks, nogil=True, num_threads=n_threads, schedule="static"):
            item = task // n_slabs
            first = task % n_slabs * axes.slab
            count = min(axes.slab, axes.size[0] - first)
            mixed = &scratch[threadid(), 0]
            expand_first_axis(axes, &source[item * axes.rank[0] * rank_plane], first, count, mixed)
            expand_planes(
                axes, mixed, count, mixed + axes.slab * rank_plane, &out[(item * axes.size[0] + first) * plane]
            )
        return result


cdef inline void expand_first_axis(
    const Axes* axes, const float* coefficients, Py_ssize_t first, Py_ssize_t count, float* mixed
) noexcept nogil:
    cdef Py_ssize_t rank = axes.rank[0], rest = axes.rank[1] * axes.rank[2]
    product(axes.matrix[0] + first * rank, rank, 1, coefficients, rest, mixed, rest, count, rank, rest)


cdef void expand_planes(
    const Axes* axes, const float* mixed, Py_ssize_t count, float* rows, float* out
) noexcept nogil:
    """(count, rank 1, rank 2) to (count, size 1, size 2); `rows` is scratch of (rank 1, size 2)."""
    cdef Py_ssize_t k1 = axes.rank[1], k2 = axes.rank[2], n1 = axes.size[1], n2 = axes.size[2], x
    if axes.ndim == 2:
        product(mixed, k2, 1, axes.last_transposed, n2, out, n2, count, k2, n2)
        return
    for x in range(count):
        product(mixed + x * k1 * k2, k2, 1, axes.last_transposed, n2, rows, n2, k1, k2, n2)
        product(axes.matrix[1], k1, 1, rows, n2, out + x * n1 * n2, n2, n1, k1, n2)


cdef void contract_planes(
    const Axes* axes, const float* planes, Py_ssize_t count, float* rows, float* mixed
) noexcept nogil:
    """The transpose of `expand_planes`."""
    cdef Py_ssize_t k1 = axes.rank[1], k2 = axes.rank[2], n1 = axes.size[1], n2 = axes.size[2], x
    if axes.ndim == 2:
        product(planes, n2, 1, axes.matrix[2], k2, mixed, k2, count, n2, k2)
        return
    for x in range(count):
        product(axes.matrix[1], 1, k1, planes + x * n1 * n2, n2, rows, n2, k1, n1, n2)
        product(rows, n2, 1, axes.matrix[2], k2, mixed + x * k1 * k2, k2, k1, n2, k2)


cdef int check_slots(const Py_ssize_t[::1] slots, const double[::1] scale, Py_ssize_t size) except -1:
    cdef Py_ssize_t j, n_outside = 0
    for j in range(slots.shape[0]):
        n_outside += slots[j] < 0 or slots[j] >= size
    return require(n_outside == 0 and scale.shape[0] == slots.shape[0], "the slots do not fit the tensor")


def scatter(
    const double[:, ::1] coordinates, const Py_ssize_t[::1] slots, const double[::1] scale,
    Py_ssize_t size, int n_threads=1,
):
    """tensor[i, slots] = scale * coordinates[i], and zero elsewhere."""
    check_slots(slots, scale, size)
    require(coordinates.shape[1] == slots.shape[0] and size > 0, "the coordinates do not fit the slots")
    result = np.empty((coordinates.shape[0], size), dtype=np.float32)
    cdef float[:, ::1] tensor = result
    cdef Py_ssize_t i, j
    n_threads = max(n_threads, 1) if result.size > 16384 else 1
    for i in prange(tensor.shape[0], nogil=True, num_threads=n_threads, schedule="static"):
        memset(&tensor[i, 0], 0, size * sizeof(float))
        for j in range(slots.shape[0]):
            tensor[i, slots[j]] = <float>(scale[j] * coordinates[i, j])
    return result


def gather(const float[:, ::1] tensor, const Py_ssize_t[::1] slots, const double[::1] scale, int n_threads=1):
    """The transpose of `scatter`."""
    check_slots(slots, scale, tensor.shape[1])
    result = np.empty((tensor.shape[0], slots.shape[0]))
    cdef double[:, ::1] coordinates = result
    cdef Py_ssize_t i, j
    n_threads = max(n_threads, 1) if result.size > 16384 else 1
    for i in prange(tensor.shape[0], nogil=True, num_threads=n_threads, schedule="static"):
        for j in range(slots.shape[0]):
            coordinates[i, j] = scale[j] * tensor[i, slots[j]]
    return result
