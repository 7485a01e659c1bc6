# Bilinear and trilinear interpolation of the rasterised template, with its gradient.
# Beyond the raster the edge value continues, and the slope across the edge is zero.

cdef struct Nodes:
    int ndim
    Py_ssize_t size[3]  # of the raster
    int32_t stride[3]
    Py_ssize_t plane  # voxels of the image for each index of its first axis
    Py_ssize_t n_voxels
    Py_ssize_t n_planes  # so many planes are handled as one run of voxels
    float first_step
    const float* rest[3]  # where the voxels of the first run lie before they are displaced


@cython.final
cdef class Lattice:
    """How an image's voxels lie in a raster: voxel v, displaced by u, is at origin + step * v + u."""

    cdef Nodes nodes
    cdef readonly tuple shape, raster_shape, origin, step
    cdef float[:, ::1] rest

    def __cinit__(self, shape, raster_shape, origin, step):
        self.shape, self.raster_shape = tuple(shape), tuple(raster_shape)
        self.origin, self.step = tuple(origin), tuple(step)
        cdef int ndim = len(self.shape), axis
        require(len(self.raster_shape) == len(self.origin) == len(self.step) == ndim, "the axes disagree")
        size, raster_size = as_3d(self.shape), as_3d(self.raster_shape)
        require(1 < min(self.raster_shape) and max(self.raster_shape) < 2**24, "a raster axis is out of range")
        require(raster_size[0] * raster_size[1] * raster_size[2] < 2**29, "the raster is too large")
        self.nodes.ndim = ndim
        self.nodes.size = raster_size
        self.nodes.stride = (raster_size[1] * raster_size[2], raster_size[2], 1)
        self.nodes.plane = size[1] * size[2]
        self.nodes.n_voxels = size[0] * self.nodes.plane
        self.nodes.n_planes = 1 if ndim == 3 else 32
        self.nodes.first_step = self.step[0]
        index = np.indices((self.nodes.n_planes,) + self.shape[1:]).reshape(ndim, -1)
        self.rest = scratch_rows(ndim, index.shape[1])
        for axis in range(ndim):
            np.asarray(self.rest)[axis, :index.shape[1]] = self.origin[axis] + self.step[axis] * index[axis]
            self.nodes.rest[slot(ndim, axis)] = &self.rest[axis, 0]

    def __reduce__(self):
        return Lattice, (self.shape, self.raster_shape, self.origin, self.step)

    cdef const float[::1] checked_pairs(self, pairs):
        expected = (self.raster_shape[0] - 1,) + self.raster_shape[1:] + (2,)
        require(pairs.shape == expected, "the raster does not fit the lattice")
        return flat(pairs)

    cdef const float[::1] checked_displacement(self, displacement):
        expected = (self.nodes.ndim,) + self.shape
        require(displacement.shape[1:] == expected, "the displacement does not fit the lattice")
        return flat(displacement)


def pair_up(raster):
    """Put each node beside its successor along the first axis, so that one load reads a cell's face."""
    return np.stack([raster[:len(raster) - 1], raster[1:]], axis=-1).astype(np.float32, copy=False)


cdef struct Located:
    int32_t cell[BLOCK]
    float fraction[3][BLOCK]  # outside [0, 1] beyond the raster


cdef inline void locate(
    const Nodes* nodes, const float* displacement, Py_ssize_t component_step, Py_ssize_t first_plane,
    Py_ssize_t start, Py_ssize_t count, Located* out,
) noexcept nogil:
    """Find the cells of `count` voxels, from voxel `start` of the run that begins at `first_plane`."""
    cdef int axis, at
    cdef int32_t stride
    cdef Py_ssize_t i, vector
    cdef vec position, whole, shift, last
    cdef const float* moved
    cdef const float* rest
    for axis in range(nodes.ndim):
        at = slot(nodes.ndim, axis)
        shift = v_set(nodes.first_step * first_plane if axis == 0 else 0)
        last = v_set(<float>(nodes.size[at] - 2))
        stride = nodes.stride[at]
        moved = displacement + axis * component_step + start
        rest = nodes.rest[at] + start
        for vector in range(ceil_divide(count, LANES)):
            i = vector * LANES
            position = v_add(v_add(v_load(rest + i), shift), v_load_first(moved + i, count - i))
            whole = v_truncate(v_clamp(position, v_set(0), last))
            v_store(&out.fraction[at][i], v_sub(position, whole))
            v_index(&out.cell[i], whole, stride, axis > 0)


cdef inline vec face(const float* pairs, const int32_t* cell, vec f0, vec f2, vec* slope) noexcept nogil:
    """Bilinear value on a face across the first and last axes; their slopes go to slope[0] and slope[2]."""
    cdef vec corner[4]
    v_corners(pairs, cell, corner)
    cdef vec near = v_sub(corner[1], corner[0]), far = v_sub(corner[3], corner[2])
    cdef vec low = v_fma(f0, near, corner[0])
    slope[0] = v_fma(f2, v_sub(far, near), near)
    slope[2] = v_sub(v_fma(f0, far, corner[2]), low)
    return v_fma(f2, slope[2], low)


cdef void interpolate_block(
    const Nodes* nodes, const float* pairs, Located* at, Py_ssize_t count, float* values
) noexcept nogil:
    """Write the values at located voxels, and replace each fraction by the slope along its axis."""
    cdef vec raw0, raw1, raw2, f0, f1, f2, value, rise
    cdef vec slope[3]
    cdef vec beyond[3]
    cdef vec zero = v_set(0), one = v_set(1)
    cdef const float* next_row = pairs + 2 * nodes.size[2]
    cdef bint is_volume = nodes.ndim == 3
    cdef Py_ssize_t i, vector
    for vector in range(ceil_divide(count, LANES)):
        i = vector * LANES
        raw0, raw2 = v_load(&at.fraction[0][i]), v_load(&at.fraction[2][i])
        f0, f2 = v_clamp(raw0, zero, one), v_clamp(raw2, zero, one)
        value = face(pairs, &at.cell[i], f0, f2, slope)
        if is_volume:
            raw1 = v_load(&at.fraction[1][i])
            f1 = v_clamp(raw1, zero, one)
            rise = v_sub(face(next_row, &at.cell[i], f0, f2, beyond), value)
            value = v_fma(f1, rise, value)
            slope[0] = v_fma(f1, v_sub(beyond[0], slope[0]), slope[0])
            slope[2] = v_fma(f1, v_sub(beyond[2], slope[2]), slope[2])
            v_store(&at.fraction[1][i], v_where_equal(raw1, f1, rise))
        v_store(&at.fraction[0][i], v_where_equal(raw0, f0, slope[0]))
        v_store(&at.fraction[2][i], v_where_equal(raw2, f2, slope[2]))
        v_store(values + i, value)


cdef void interpolate_run(
    const Nodes* nodes, const float* pairs, const float* displacement, Py_ssize_t first_plane,
    float* values, float* slopes,
) noexcept nogil:
    cdef Located at
    cdef float block[BLOCK]
    cdef Py_ssize_t offset = first_plane * nodes.plane, start, count, piece, i
    cdef Py_ssize_t length = min(nodes.n_planes * nodes.plane, nodes.n_voxels - offset)
    cdef int axis
    for piece in range(ceil_divide(length, BLOCK)):
        start = piece * BLOCK
        count = min(<Py_ssize_t>BLOCK, length - start)
        locate(nodes, displacement + offset, nodes.n_voxels, first_plane, start, count, &at)
        interpolate_block(nodes, pairs, &at, count, block)
        for i in range(count):
            values[offset + start + i] = block[i]
        for axis in range(nodes.ndim if slopes != NULL else 0):
            for i in range(count):
                slopes[axis * nodes.n_voxels + offset + start + i] = at.fraction[slot(nodes.ndim, axis)][i]


def interpolate(Lattice lattice not None, pairs, displacement, bint with_slopes=False, int n_threads=1):
    """The raster's values (n, *shape) under displacements (n, ndim, *shape), and its slopes or None."""
    cdef const Nodes* nodes = &lattice.nodes
    cdef const float[::1] raster = lattice.checked_pairs(pairs)
    cdef const float[::1] moved = lattice.checked_displacement(displacement)
    values = np.empty((len(displacement),) + lattice.shape, dtype=np.float32)
    slopes = np.empty(displacement.shape, dtype=np.float32) if with_slopes else None
    cdef float[::1] value_out = values.reshape(-1)
    cdef float[::1] slope_out = slopes.reshape(-1) if with_slopes else value_out
    cdef Py_ssize_t n_runs = ceil_divide(lattice.shape[0], nodes.n_planes)
    cdef Py_ssize_t n_tasks = len(displacement) * n_runs, task, start
    n_threads = max(n_threads, 1) if values.size > 16384 else 1
    for task in prange(n_tasks, nogil=True, num_threads=n_threads, schedule="static"):
        start = task // n_runs * nodes.n_voxels
        interpolate_run(
            nodes, &raster[0], &moved[nodes.ndim * start], task % n_runs * nodes.n_planes, &value_out[start],
            &slope_out[nodes.ndim * start] if with_slopes else NULL,
        )
    return values, slopes
