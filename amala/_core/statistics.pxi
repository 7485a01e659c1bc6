# The template's sufficient statistics, sum W'y and sum W'W, with W the interpolation weights of an image.
#
# Along one axis, two nodes a and b of a cell have the product of weights (1 - f)^2, f (1 - f) or f^2, which
# depends on a + b alone. So W'W[a, b] = gram[a + b], on a grid twice as fine as the raster.


def gram_shape(raster_shape):
    return tuple([2 * size for size in raster_shape])


cdef extern from "quad.h" nogil:
    ctypedef struct quad:
        pass
    quad edge_shares(float f)
    quad edge_products(float f)
    void add_scaled2(float* p, float a, quad w)
    void add_scaled4(float* p, float a, quad w)


cdef struct Shares:
    # For each voxel of a block. The products across the first two axes are in the order of gram's rows.
    int32_t square[BLOCK]  # half the index of its cell in gram
    float along_last[BLOCK]
    float products[9][BLOCK]
    float values[4][BLOCK]


cdef inline void share_out(
    const Nodes* nodes, const Located* at, const float* image, Py_ssize_t count, float weight, Shares* out
) noexcept nogil:
    """All that can be done a vector at a time. An unobserved voxel gets shares of zero."""
    cdef vec zero = v_set(0), one = v_set(1), f0, f1, g0, g1, observed, seen, value
    cdef vec first[3]
    cdef Py_ssize_t vector, i
    cdef int a
    for vector in range(ceil_divide(count, LANES)):
        i = vector * LANES
        observed = v_load_first(image + i, count - i)
        seen = v_where_equal(observed, observed, v_set(weight))
        value = v_mul(seen, v_where_equal(observed, observed, observed))
        f0 = v_clamp(v_load(&at.fraction[0][i]), zero, one)
        f1 = v_clamp(v_load(&at.fraction[1][i]), zero, one) if nodes.ndim == 3 else zero
        g0, g1 = v_sub(one, f0), v_sub(one, f1)
        v_store(&out.along_last[i], v_clamp(v_load(&at.fraction[2][i]), zero, one))
        first[0], first[1], first[2] = v_mul(g0, g0), v_mul(g0, f0), v_mul(f0, f0)
        for a in range(3):
            v_store(&out.products[3 * a][i], v_mul(v_mul(first[a], seen), v_mul(g1, g1)))
        v_store(&out.values[0][i], v_mul(v_mul(value, g0), g1))
        v_store(&out.values[2][i], v_mul(v_mul(value, f0), g1))
        if nodes.ndim == 3:
            for a in range(3):
                v_store(&out.products[3 * a + 1][i], v_mul(v_mul(first[a], seen), v_mul(g1, f1)))
                v_store(&out.products[3 * a + 2][i], v_mul(v_mul(first[a], seen), v_mul(f1, f1)))
            v_store(&out.values[1][i], v_mul(v_mul(value, g0), f1))
            v_store(&out.values[3][i], v_mul(v_mul(value, f0), f1))


cdef inline void add_products(
    float* squares, Py_ssize_t row, bint is_volume, const float* factors, quad along
) noexcept nogil:
    add_scaled4(squares, factors[0], along)
    if is_volume:
        add_scaled4(squares + row, factors[BLOCK], along)
        add_scaled4(squares + 2 * row, factors[2 * BLOCK], along)


cdef inline void add_values(
    float* sums, Py_ssize_t row, bint is_volume, const float* factors, quad along
) noexcept nogil:
    add_scaled2(sums, factors[0], along)
    if is_volume:
        add_scaled2(sums + row, factors[BLOCK], along)


cdef void spread_block(
    const Nodes* nodes, const Located* at, const float* image, Py_ssize_t count, float weight,
    Py_ssize_t low, Py_ssize_t high, float* projection, float* gram,
) noexcept nogil:
    """Add located voxels to the nodes whose first index lies in [low, high)."""
    cdef bint is_volume = nodes.ndim == 3
    cdef Py_ssize_t row = nodes.size[2], plane = nodes.stride[0], phase, i, cell
    cdef Py_ssize_t gram_plane = (4 if is_volume else 2) * plane
    cdef int32_t begin = <int32_t>(low * plane), end = <int32_t>(high * plane), n_owned = 0
    cdef int32_t row_length = nodes.stride[1], plane_length = nodes.stride[0]
    cdef int32_t plane_skip = 2 * plane_length if is_volume else 0
    cdef double per_row = 1.0 / row, per_plane = 1.0 / plane
    cdef Shares shares
    cdef quad linear, quadratic
    cdef float* squares
    for i in range(count):
        n_owned += (at.cell[i] < end) & (at.cell[i] >= begin - plane_length)
    if n_owned == 0:
        return
    share_out(nodes, at, image, count, weight, &shares)
    for i in range(count):
        shares.square[i] = (
            at.cell[i]
            + <int32_t>((at.cell[i] + 0.5) * per_row) * row_length
            + <int32_t>((at.cell[i] + 0.5) * per_plane) * plane_skip
        )
    # Neighbours write to overlapping addresses, which stalls the processor: visit every fourth voxel.
    for phase in range(4):
        for i in range(phase, count, 4):
            cell, squares = at.cell[i], gram + 2 * <Py_ssize_t>shares.square[i]
            linear, quadratic = edge_shares(shares.along_last[i]), edge_products(shares.along_last[i])
            if begin <= cell < end:
                add_values(projection + cell, row, is_volume, &shares.values[0][i], linear)
                add_products(squares, 2 * row, is_volume, &shares.products[0][i], quadratic)
                add_products(squares + gram_plane, 2 * row, is_volume, &shares.products[3][i], quadratic)
            if begin <= cell + plane < end:
                add_values(projection + cell + plane, row, is_volume, &shares.values[2][i], linear)
                add_products(squares + 2 * gram_plane, 2 * row, is_volume, &shares.products[6][i], quadratic)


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
