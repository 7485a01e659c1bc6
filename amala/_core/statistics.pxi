# The template's sufficient statistics, sum W'y and sum W'W, with W the interpolation weights of an image.
#
# Along one axis, two nodes a and b of a cell have the product of weights (1 - f)^2, f (1 - f) or f^2, which
# depends on a + b alone. So W'W[a, b] = gram[a + b], on a grid twice as fine as the raster.


def gram_shape(raster_shape):
    return tuple([2 * size for size in raster_shape])


cdef inline float unit(float fraction) noexcept nogil:
    fraction = fraction if fraction > 0 else <float>0
    return fraction if fraction < 1 else <float>1


cdef inline void spread_value(
    float* sums, Py_ssize_t row, bint is_volume, float value, float f1, float f2
) noexcept nogil:
    cdef float far = value * f1, near = value - far
    sums[0] += near - near * f2
    sums[1] += near * f2
    if is_volume:
        sums[row] += far - far * f2
        sums[row + 1] += far * f2


cdef inline void spread_products(
    float* squares, Py_ssize_t row, bint is_volume, float factor, float f1, const float* products
) noexcept nogil:
    cdef float g1 = <float>1 - f1
    add_scaled4(squares, factor * (g1 * g1), products)
    if is_volume:
        add_scaled4(squares + row, factor * (g1 * f1), products)
        add_scaled4(squares + 2 * row, factor * (f1 * f1), products)


cdef void spread_block(
    const Nodes* nodes, const Located* at, const float* image, Py_ssize_t count, float weight,
    Py_ssize_t low, Py_ssize_t high, float* projection, float* gram,
) noexcept nogil:
    """Add located voxels to the nodes whose first index lies in [low, high)."""
    cdef bint is_volume = nodes.ndim == 3
    cdef Py_ssize_t row = nodes.size[2], plane = nodes.stride[0], begin = low * plane, end = high * plane
    cdef Py_ssize_t gram_plane = (4 if is_volume else 2) * plane, phase, quarter, i, cell, n_rows, n_planes
    cdef double per_row = 1.0 / row, per_plane = 1.0 / plane
    cdef float f0, f1, f2, g0, g2, value
    cdef float products[4]
    cdef float* squares
    cdef int n_owned = 0
    for i in range(count):
        n_owned += (at.cell[i] < end) & (at.cell[i] >= begin - plane)
    products[3] = 0
    # Neighbours write to overlapping addresses, which stalls the processor: visit every fourth voxel.
    for phase in range(4 if n_owned else 0):
        for quarter in range((count - phase + 3) // 4):
            i = 4 * quarter + phase
            cell, value = at.cell[i], weight * image[i]
            if cell >= end or cell < begin - plane or value != value:
                continue
            f0, f2 = unit(at.fraction[0][i]), unit(at.fraction[2][i])
            f1 = unit(at.fraction[1][i]) if is_volume else <float>0
            g0, g2 = <float>1 - f0, <float>1 - f2
            products[0], products[1], products[2] = weight * g2 * g2, weight * g2 * f2, weight * f2 * f2
            n_rows = <Py_ssize_t>((cell + 0.5) * per_row)
            n_planes = <Py_ssize_t>((cell + 0.5) * per_plane) if is_volume else 0
            squares = gram + 2 * (cell + n_rows * row) + 4 * n_planes * plane
            if cell >= begin:
                spread_value(projection + cell, row, is_volume, value * g0, f1, f2)
                spread_products(squares, 2 * row, is_volume, g0 * g0, f1, products)
                spread_products(squares + gram_plane, 2 * row, is_volume, g0 * f0, f1, products)
            if cell + plane < end:
                spread_value(projection + cell + plane, row, is_volume, value * f0, f1, f2)
                spread_products(squares + 2 * gram_plane, 2 * row, is_volume, f0 * f0, f1, products)


cdef void spread_image(
    const Nodes* nodes, const float* displacement, const float* image, float weight,
    Py_ssize_t low, Py_ssize_t high, float* projection, float* gram,
) noexcept nogil:
    cdef Located at
    cdef Py_ssize_t run_length = nodes.n_planes * nodes.plane, run, offset, length, piece, start, count
    for run in range(ceil_divide(nodes.n_voxels, run_length)):
        offset = run * run_length
        length = min(run_length, nodes.n_voxels - offset)
        for piece in range(ceil_divide(length, BLOCK)):
            start = piece * BLOCK
            count = min(<Py_ssize_t>BLOCK, length - start)
            locate(nodes, displacement + offset, nodes.n_voxels, run * nodes.n_planes, start, count, &at)
            spread_block(nodes, &at, image + offset + start, count, weight, low, high, projection, gram)


def accumulate(
    Lattice lattice not None, displacement, images, const double[::1] weights, projection, gram, int n_threads=1
):
    """Add sum weights[i] W_i'y_i to `projection` and sum weights[i] W_i'W_i to `gram`, in place.

    Each thread owns a slab of the raster and visits the voxels in order, so no sum depends on the threads.
    """
    cdef const Nodes* nodes = &lattice.nodes
    cdef Py_ssize_t n = weights.shape[0], size = nodes.size[0], owner, i
    require(images.shape == (n,) + lattice.shape and len(displacement) == n, "the images do not fit")
    cdef const float[::1] moved = lattice.checked_displacement(displacement), voxels = flat(images)
    cdef float[::1] sums = writable(projection, lattice.raster_shape)
    cdef float[::1] squares = writable(gram, gram_shape(lattice.raster_shape))
    n_threads = max(n_threads, 1) if images.size > 8192 else 1
    for owner in prange(n_threads, nogil=True, num_threads=n_threads, schedule="static"):
        for i in range(n):
            if weights[i] != 0:
                spread_image(
                    nodes, &moved[i * nodes.ndim * nodes.n_voxels], &voxels[i * nodes.n_voxels],
                    <float>weights[i], owner * size // n_threads, (owner + 1) * size // n_threads,
                    &sums[0], &squares[0],
                )


cdef inline void add_row_product(const float* gram, const float* x, Py_ssize_t n, float* out) noexcept nogil:
    cdef Py_ssize_t i
    out[0] += gram[0] * x[0] + gram[1] * x[1]
    for i in range(1, n - 1):
        out[i] += gram[2 * i - 1] * x[i - 1] + gram[2 * i] * x[i] + gram[2 * i + 1] * x[i + 1]
    out[n - 1] += gram[2 * n - 3] * x[n - 2] + gram[2 * n - 2] * x[n - 1]


def gram_product(gram, raster, int n_threads=1):
    """(sum W'W) raster."""
    cdef Py_ssize_t n0, n1, n2, a0, a1, b0, b1
    n0, n1, n2 = as_3d(raster.shape)
    require(gram.shape == gram_shape(raster.shape) and n2 > 1, "the statistics do not fit the raster")
    result = np.empty(raster.shape, dtype=np.float32)
    cdef const float[::1] squares = flat(gram), x = flat(raster)
    cdef float[::1] out = result.reshape(-1)
    cdef Py_ssize_t gram_rows = 2 * n1 if raster.ndim == 3 else 1
    n_threads = max(n_threads, 1) if raster.size > 8192 else 1
    for a0 in prange(n0, nogil=True, num_threads=n_threads, schedule="static"):
        memset(&out[a0 * n1 * n2], 0, n1 * n2 * sizeof(float))
        for a1 in range(n1):
            for b0 in range(max(a0 - 1, 0), min(a0 + 2, n0)):
                for b1 in range(max(a1 - 1, 0), min(a1 + 2, n1)):
                    add_row_product(
                        &squares[((a0 + b0) * gram_rows + a1 + b1) * 2 * n2], &x[(b0 * n1 + b1) * n2], n2,
                        &out[(a0 * n1 + a1) * n2],
                    )
    return result
