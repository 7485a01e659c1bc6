# The fused pass: displacement, interpolation, residual and the transposed kernel product, one plane at a
# time so that nothing of the image's size is written to memory.

cdef struct Pass:
    const Axes* axes
    const Nodes* nodes
    const float* pairs
    bint with_gradient
    Py_ssize_t run  # floats kept for one component of a run of voxels
    Py_ssize_t rest  # coefficients for each index of the first axis
    Py_ssize_t n_slabs


cdef double compare_run(
    const Pass* work, const float* image, Py_ssize_t first_plane, Py_ssize_t length, float* field
) noexcept nogil:
    """Sum the squared residuals, and replace the displacement in `field` by residual times slope."""
    cdef Located at
    cdef float residuals[BLOCK]
    cdef vec observed, residual, squares
    cdef double total = 0
    cdef Py_ssize_t piece, start, count, vector, i
    cdef int axis, ndim = work.nodes.ndim
    cdef const float* slopes
    cdef float* force
    for piece in range(ceil_divide(length, BLOCK)):
        start = piece * BLOCK
        count = min(<Py_ssize_t>BLOCK, length - start)
        locate(work.nodes, field, work.run, first_plane, start, count, &at)
        interpolate_block(work.nodes, work.pairs, &at, count, residuals)
        squares = v_set(0)
        for vector in range(ceil_divide(count, LANES)):
            i = vector * LANES
            observed = v_load_first(image + start + i, count - i)
            residual = v_where_equal(observed, observed, v_sub(observed, v_load_first(residuals + i, count - i)))
            squares = v_fma(residual, residual, squares)
            v_store(residuals + i, residual)
        # In float64 from here on: a Metropolis ratio is a small difference of large sums.
        total += v_sum(squares)
        for axis in range(ndim if work.with_gradient else 0):
            slopes = at.fraction[slot(ndim, axis)]
            force = field + axis * work.run + start
            for vector in range(ceil_divide(count, LANES)):
                i = vector * LANES
                v_store(force + i, v_mul(v_load(residuals + i), v_load(slopes + i)))
    return total


cdef double compare_slab(
    const Pass* work, const float* coefficients, const float* image, Py_ssize_t slab, float* mixed, float* field
) noexcept nogil:
    """`mixed`, (ndim, size 0, rest), takes the slab's coefficients and leaves with their gradient."""
    cdef const Axes* axes = work.axes
    cdef Py_ssize_t first = slab * axes.slab, stop = min(first + axes.slab, axes.size[0])
    cdef Py_ssize_t plane = work.nodes.plane, component = axes.size[0] * work.rest, x = first, count
    cdef float* rows = field + axes.ndim * work.run
    cdef double total = 0
    cdef int axis
    for axis in range(axes.ndim):
        expand_first_axis(
            axes, coefficients + axis * axes.rank[0] * work.rest, first, stop - first,
            mixed + axis * component + first * work.rest,
        )
    while x < stop:
        count = min(work.nodes.n_planes, stop - x)
        for axis in range(axes.ndim):
            expand_planes(axes, mixed + axis * component + x * work.rest, count, rows, field + axis * work.run)
        total += compare_run(work, image + x * plane, x, count * plane, field)
        for axis in range(axes.ndim if work.with_gradient else 0):
            contract_planes(axes, field + axis * work.run, count, rows, mixed + axis * component + x * work.rest)
        x += count
    return total


cdef inline void contract_first_axis(
    const Pass* work, const float* mixed, Py_ssize_t axis, Py_ssize_t first, Py_ssize_t count, float* gradient
) noexcept nogil:
    cdef Py_ssize_t size = work.axes.size[0], rank = work.axes.rank[0], rest = work.rest
    product(
        work.axes.matrix[0], 1, rank, mixed + axis * size * rest + first, rest,
        gradient + axis * rank * rest + first, rest, rank, size, count,
    )


def mismatch(
    Lattice lattice not None, Separable basis not None, pairs, coefficients, images,
    const Py_ssize_t[::1] which, bint with_gradient=True, int n_threads=1,
):
    """E_i = sum over observed v of (images[which[i]](v) - raster(v displaced by basis(coefficients[i])))^2.

    Returns E, and the gradient of -E / 2 in the coefficients (n, ndim, *ranks) or None. NaN is unobserved.
    """
    cdef const Axes* axes = &basis.axes
    cdef Py_ssize_t n = which.shape[0], n_images = len(images), i, slab, task, first, n_wrong = 0
    require(basis.shape == lattice.shape == images.shape[1:], "the images do not fit the basis and lattice")
    require(coefficients.shape == (n, axes.ndim) + basis.ranks, "the coefficients do not fit the basis")
    for i in range(n):
        n_wrong += which[i] < 0 or which[i] >= n_images
    require(n_wrong == 0, "no such image")
    cdef const float[::1] raster = lattice.checked_pairs(pairs), source = flat(coefficients), voxels = flat(images)

    cdef Pass work
    work.axes, work.nodes, work.pairs, work.with_gradient = axes, &lattice.nodes, &raster[0], with_gradient
    work.run = 16 * ceil_divide(min(lattice.nodes.n_planes, axes.size[0]) * lattice.nodes.plane, 16)
    work.rest = axes.rank[1] * axes.rank[2]
    work.n_slabs = ceil_divide(axes.size[0], axes.slab)
    cdef Py_ssize_t size = axes.ndim * axes.rank[0] * work.rest, n_voxels = lattice.nodes.n_voxels
    cdef Py_ssize_t mixed_at = axes.ndim * work.run + axes.rank[1] * axes.size[2]
    cdef Py_ssize_t n_panels = ceil_divide(work.rest, 192)

    totals = np.zeros(n)
    gradients = np.empty(coefficients.shape, dtype=np.float32) if with_gradient else None
    cdef double[::1] total = totals, partial = np.empty(work.n_slabs)
    cdef float[::1] gradient = gradients.reshape(-1) if with_gradient else None
    cdef float[:, ::1] scratch = scratch_rows(n_threads, mixed_at + axes.ndim * axes.size[0] * work.rest)
    cdef float* own
    if n * n_voxels < 8192:
        n_threads = 1

    # Threads take whole images while there are enough to go round, then share the slabs of the others.
    # Both ways add the same numbers in the same order.
    cdef Py_ssize_t n_whole = n if n_voxels < 32768 else n - n % n_threads
    for i in prange(n_whole, nogil=True, num_threads=n_threads, schedule="guided"):
        own = &scratch[threadid(), 0]
        for slab in range(work.n_slabs):
            total[i] += compare_slab(
                &work, &source[i * size], &voxels[which[i] * n_voxels], slab, own + mixed_at, own
            )
        for task in range(axes.ndim if with_gradient else 0):
            contract_first_axis(&work, own + mixed_at, task, 0, work.rest, &gradient[i * size])
    with nogil:
        for i in range(n_whole, n):
            for slab in prange(work.n_slabs, num_threads=n_threads, schedule="dynamic"):
                partial[slab] = compare_slab(
                    &work, &source[i * size], &voxels[which[i] * n_voxels], slab, &scratch[0, mixed_at],
                    &scratch[threadid(), 0],
                )
            for slab in range(work.n_slabs):
                total[i] += partial[slab]
            for task in prange(axes.ndim * n_panels if with_gradient else 0, num_threads=n_threads):
                first = task % n_panels * 192
                contract_first_axis(
                    &work, &scratch[0, mixed_at], task // n_panels, first, min(192, work.rest - first),
                    &gradient[i * size],
                )
    return totals, gradients
