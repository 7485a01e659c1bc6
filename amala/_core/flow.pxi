# The flow of a stationary velocity by scaling and squaring, and the exact transpose of its derivative.
#
# A squaring turns the displacement w into w(x) + w(x + w(x)), interpolating linearly and continuing the edge
# values. A node's components lie side by side, padded to four, so that one load reads an edge of a cell.

cdef extern from "duo.h" nogil:
    ctypedef struct duo:
        pass
    duo d_set(float x)
    duo d_load(const float* p)
    void d_store(float* p, duo x)
    duo d_twice(const float* p)
    duo d_halves(float a, float b)
    duo d_sub(duo a, duo b)
    duo d_mul(duo a, duo b)
    duo d_fma(duo a, duo b, duo c)
    duo d_totals(duo a, duo b, duo c)
    void d_store_sum(float* out, const float* p, duo x)


cdef struct Mesh:
    int ndim
    Py_ssize_t n_nodes
    Py_ssize_t plane, row  # floats from a node to the next along the first and the middle axis
    Py_ssize_t run  # nodes in a whole number of planes
    const float* rest  # where the nodes of the first run lie
    float last_cell[4]
    float stride[4]


cdef struct Landed:
    # Four entries a node, of which `cell` uses the first: the cell's offset in floats.
    int32_t cell[4 * BLOCK]
    float fraction[4 * BLOCK]
    float inside[4 * BLOCK]  # 0 along an axis on which the node has left the mesh, else 1


cdef Py_ssize_t land(
    const Mesh* mesh, const float* field, Py_ssize_t start, Py_ssize_t stop, Landed* out
) noexcept nogil:
    """Find where `field` sends a block of the nodes from `start` to `stop`, and say how many they are."""
    cdef Py_ssize_t within = start % mesh.run, count = min(<Py_ssize_t>BLOCK, stop - start, mesh.run - within)
    cdef float[4] origin = [4 * (start - within) // mesh.plane, 0, 0, 0]
    cdef vec shift = v_repeat(origin), last = v_repeat(mesh.last_cell), stride = v_repeat(mesh.stride)
    cdef vec zero = v_set(0), one = v_set(1), position, whole, raw, fraction
    cdef const float* rest = mesh.rest + 4 * within
    cdef Py_ssize_t vector, i
    field += 4 * start
    for vector in range(ceil_divide(4 * count, LANES)):
        i = vector * LANES
        position = v_add(v_add(v_load(rest + i), shift), v_load_first(field + i, 4 * count - i))
        whole = v_truncate(v_clamp(position, zero, last))
        raw = v_sub(position, whole)
        fraction = v_clamp(raw, zero, one)
        v_store(out.fraction + i, fraction)
        v_store(out.inside + i, v_where_equal(raw, fraction, one))
        v_index(out.cell + i, v_group_sum(v_mul(whole, stride)), 4, False)
    return count


cdef inline duo between(duo near, duo far, duo fraction) noexcept nogil:
    return d_fma(fraction, d_sub(far, near), near)


cdef inline duo edge_weights(float fraction) noexcept nogil:
    return d_fma(d_set(fraction), d_halves(-1, 1), d_halves(1, 0))


cdef void square(const Mesh* mesh, const float* field, Py_ssize_t start, Py_ssize_t stop, float* out) noexcept nogil:
    cdef Landed at
    cdef Py_ssize_t plane = mesh.plane, row = mesh.row, count, node, i
    cdef bint is_volume = mesh.ndim == 3
    cdef const float* corner
    cdef duo f0, edge
    while start < stop:
        count = land(mesh, field, start, stop, &at)
        for node in range(count):
            i = 4 * node
            corner, f0 = field + at.cell[i], d_set(at.fraction[i])
            edge = between(d_load(corner), d_load(corner + plane), f0)
            if is_volume:
                edge = between(
                    edge, between(d_load(corner + row), d_load(corner + row + plane), f0), d_set(at.fraction[i + 1])
                )
            d_store_sum(out + 4 * start + i, field + 4 * start + i, d_mul(edge, edge_weights(at.fraction[i + 2])))
        start += count


cdef void pull_through_positions(
    const Mesh* mesh, const float* field, const float* gradient, Py_ssize_t start, Py_ssize_t stop, float* out
) noexcept nogil:
    """out(x) = gradient(x) + Dw(x + w(x))' gradient(x)."""
    cdef Landed at
    cdef Py_ssize_t plane = mesh.plane, row = mesh.row, count, node, i
    cdef bint is_volume = mesh.ndim == 3
    cdef const float* corner
    cdef const float* own
    cdef duo f0, f1, edge, slope0, slope1 = d_set(0), beyond, force, shared, totals
    while start < stop:
        count = land(mesh, field, start, stop, &at)
        for node in range(count):
            i = 4 * node
            corner, own, f0 = field + at.cell[i], gradient + 4 * start + i, d_set(at.fraction[i])
            slope0 = d_sub(d_load(corner + plane), d_load(corner))
            edge = d_fma(f0, slope0, d_load(corner))
            if is_volume:
                f1 = d_set(at.fraction[i + 1])
                beyond = d_sub(d_load(corner + row + plane), d_load(corner + row))
                slope1 = d_sub(d_fma(f0, beyond, d_load(corner + row)), edge)
                slope0 = between(slope0, beyond, f1)
                edge = d_fma(f1, slope1, edge)
            force = d_twice(own)
            shared = d_mul(force, edge_weights(at.fraction[i + 2]))
            totals = d_totals(
                d_mul(slope0, shared), d_mul(slope1, shared), d_mul(edge, d_mul(force, d_halves(-1, 1)))
            )
            d_store_sum(out + 4 * start + i, own, d_mul(totals, d_twice(at.inside + i)))
        start += count


cdef inline void add_to_face(float* out, Py_ssize_t row, bint is_volume, duo share, duo f1) noexcept nogil:
    if is_volume:
        d_store(out + row, d_fma(share, f1, d_load(out + row)))
    d_store(out, d_fma(share, d_sub(d_set(1), f1), d_load(out)))


cdef void push_to_corners(
    const Mesh* mesh, const float* field, const float* gradient, Py_ssize_t low, Py_ssize_t high, float* out
) noexcept nogil:
    """Share gradient(x) among the corners of the cell at x + w(x), as far as they are nodes `low` to `high`."""
    cdef Landed at
    cdef Py_ssize_t plane = mesh.plane, row = mesh.row, begin = 4 * low, end = 4 * high
    cdef Py_ssize_t start = 0, count, phase, quarter, i, cell
    cdef bint is_volume = mesh.ndim == 3
    cdef duo shared, far, f1
    while start < mesh.n_nodes:
        count = land(mesh, field, start, mesh.n_nodes, &at)
        # Neighbours write to overlapping addresses, which stalls the processor: visit every fourth node.
        for phase in range(4):
            for quarter in range((count - phase + 3) // 4):
                i = 4 * (4 * quarter + phase)
                cell = at.cell[i]
                if cell >= end or cell + plane < begin:
                    continue
                shared = d_mul(d_twice(gradient + 4 * start + i), edge_weights(at.fraction[i + 2]))
                far, f1 = d_mul(shared, d_set(at.fraction[i])), d_set(at.fraction[i + 1])
                if cell >= begin:
                    add_to_face(out + cell, row, is_volume, d_sub(shared, far), f1)
                if cell + plane < end:
                    add_to_face(out + cell + plane, row, is_volume, far, f1)
        start += count


cdef void interleave(
    const Mesh* mesh, const float* planar, const float* scale, Py_ssize_t start, Py_ssize_t stop, float* out
) noexcept nogil:
    cdef const float* last = planar + (mesh.ndim - 1) * mesh.n_nodes
    cdef const float* middle = planar + mesh.n_nodes
    cdef float s0 = scale[0], s1 = scale[1], s2 = scale[2]  # a picture has no middle axis, and s1 is 0
    cdef Py_ssize_t i
    for i in range(start, stop):
        out[4 * i], out[4 * i + 1], out[4 * i + 2], out[4 * i + 3] = s0 * planar[i], s1 * middle[i], s2 * last[i], 0


cdef void separate(
    const Mesh* mesh, const float* field, const float* scale, Py_ssize_t start, Py_ssize_t stop, float* planar
) noexcept nogil:
    cdef float* last = planar + (mesh.ndim - 1) * mesh.n_nodes
    cdef float* middle = planar + mesh.n_nodes
    cdef float s0 = scale[0], s1 = scale[1], s2 = scale[2]
    cdef Py_ssize_t i
    if mesh.ndim == 2:
        for i in range(start, stop):
            planar[i], last[i] = s0 * field[4 * i], s2 * field[4 * i + 2]
        return
    for i in range(start, stop):
        planar[i], middle[i], last[i] = s0 * field[4 * i], s1 * field[4 * i + 1], s2 * field[4 * i + 2]


@cython.final
cdef class Flow:
    """v -> gain * (exp(v) - id) for velocities (n, ndim, *shape) in node spacings, with a gain for each axis."""

    cdef Mesh mesh
    cdef readonly tuple shape
    cdef readonly int n_squarings
    cdef float[:, ::1] rest
    cdef float[4] gain, time_step

    def __cinit__(self, shape, int n_squarings, gain):
        self.shape, self.n_squarings = tuple(shape), n_squarings
        cdef int ndim = len(self.shape), axis
        size = as_3d(self.shape)
        plane = size[1] * size[2]
        # Up to here float32 counts the nodes exactly.
        require(min(self.shape) > 1 and size[0] * plane <= 2**24, "a flow's mesh is out of range")
        require(0 <= n_squarings <= 24 and len(gain) == ndim, "the squarings or the gains do not fit")
        n_planes = max(BLOCK // plane, 1)
        self.mesh.ndim, self.mesh.n_nodes, self.mesh.run = ndim, size[0] * plane, n_planes * plane
        self.mesh.plane, self.mesh.row = 4 * plane, 4 * size[2]
        self.mesh.stride = (plane, size[2], 1, 0)
        self.mesh.last_cell = (size[0] - 2, max(size[1] - 2, 0), size[2] - 2, 0)
        index = np.indices((n_planes, size[1], size[2], 1)).reshape(4, -1)
        self.rest = scratch_rows(1, index.size)
        np.asarray(self.rest)[0, :index.size] = index.T.ravel()
        self.mesh.rest = &self.rest[0, 0]
        for axis in range(ndim):
            self.gain[slot(ndim, axis)], self.time_step[slot(ndim, axis)] = gain[axis], 0.5**n_squarings

    cdef Py_ssize_t[::1] cuts(self, Py_ssize_t n, int n_threads):
        """Each image is cut between planes, into as few parts as give all threads an equal share."""
        require(n_threads > 0, "n_threads must be positive")
        n_parts = n_threads // gcd(n, n_threads) if self.mesh.n_nodes >= 2048 and n < 8 * n_threads else 1
        return np.arange(n_parts + 1, dtype=np.intp) * self.shape[0] // n_parts * (self.mesh.plane // 4)

    def forward(self, velocity, int n_threads=1):
        """The displacements, and the stages on the way to them, which `backward` needs."""
        cdef const Mesh* mesh = &self.mesh
        require(velocity.shape[1:] == (mesh.ndim,) + self.shape, "the velocity does not fit the mesh")
        cdef Py_ssize_t n = len(velocity), size = mesh.ndim * mesh.n_nodes, task, i, start, stop
        cdef Py_ssize_t[::1] cuts = self.cuts(n, n_threads)
        cdef Py_ssize_t n_parts = cuts.shape[0] - 1
        cdef int stage
        displacement = np.empty(velocity.shape, dtype=np.float32)
        stages = np.empty((n, self.n_squarings + 1, 4 * mesh.n_nodes), dtype=np.float32)
        cdef const float[::1] source = flat(velocity)
        cdef float[::1] out = displacement.reshape(-1)
        cdef float[:, :, ::1] fields = stages
        n_threads = n_threads if n * mesh.n_nodes >= 2048 else 1
        for stage in range(self.n_squarings + 1):
            for task in prange(n * n_parts, nogil=True, num_threads=n_threads, schedule="static"):
                i, start, stop = task // n_parts, cuts[task % n_parts], cuts[task % n_parts + 1]
                if stage == 0:
                    interleave(mesh, &source[i * size], self.time_step, start, stop, &fields[i, 0, 0])
                else:
                    square(mesh, &fields[i, stage - 1, 0], start, stop, &fields[i, stage, 0])
                if stage == self.n_squarings:
                    separate(mesh, &fields[i, stage, 0], self.gain, start, stop, &out[i * size])
        return displacement, stages

    def backward(self, float[:, :, ::1] stages not None, gradient, int n_threads=1):
        """Turn a gradient in the displacements into one in the velocities.

        A thread writes only to its own planes and visits the nodes in order, so no sum depends on the threads.
        """
        cdef const Mesh* mesh = &self.mesh
        cdef Py_ssize_t n = stages.shape[0], size = mesh.ndim * mesh.n_nodes, task, i, start, stop
        require(gradient.shape == (n, mesh.ndim) + self.shape, "the gradient does not fit the mesh")
        require(
            stages.shape[1] == self.n_squarings + 1 and stages.shape[2] == 4 * mesh.n_nodes, "the stages do not fit"
        )
        cdef Py_ssize_t[::1] cuts = self.cuts(n, n_threads)
        cdef Py_ssize_t n_parts = cuts.shape[0] - 1
        cdef int stage
        result = np.empty(gradient.shape, dtype=np.float32)
        cdef const float[::1] source = flat(gradient)
        cdef float[::1] out = result.reshape(-1)
        cdef float[:, ::1] spare = np.empty((n, 4 * mesh.n_nodes), dtype=np.float32)
        cdef float* later
        cdef float* here
        n_threads = n_threads if n * mesh.n_nodes >= 2048 else 1
        for stage in range(self.n_squarings, -1, -1):
            for task in prange(n * n_parts, nogil=True, num_threads=n_threads, schedule="static"):
                i, start, stop = task // n_parts, cuts[task % n_parts], cuts[task % n_parts + 1]
                # The gradients take turns in the last stage, which is not read, and in the spare.
                here, later = &stages[i, self.n_squarings, 0], &spare[i, 0]
                if (self.n_squarings - stage) % 2:
                    here, later = later, here
                if stage == self.n_squarings:
                    interleave(mesh, &source[i * size], self.gain, start, stop, here)
                else:
                    pull_through_positions(mesh, &stages[i, stage, 0], later, start, stop, here)
                    push_to_corners(mesh, &stages[i, stage, 0], later, start, stop, here)
                if stage == 0:
                    separate(mesh, here, self.time_step, start, stop, &out[i * size])
        return result
