# The flow of a stationary velocity by scaling and squaring, and the exact transpose of its derivative.
#
# A squaring turns the displacement w into w(x) + w(x + w(x)): each component is a raster that w displaces. The work
# on an image is a series of steps, each of which threads can share without changing a sum.

cdef struct Mesh:
    const Nodes* nodes
    int n_squarings
    Py_ssize_t n_blocks
    Py_ssize_t length  # of a component: whole blocks
    Py_ssize_t record  # floats that a squaring keeps of a block: where it landed, and the slopes there
    float gain[3]
    float time_step[3]


cdef struct Job:
    const float* source  # (ndim, nodes)
    float* out
    float* records  # or NULL
    float* field  # (ndim, length)
    float* spare  # 2 ndim length: the field's pairs, or what is spread


cdef void copy_scaled(
    const Mesh* mesh, const float* scale, const float* source, Py_ssize_t source_step, Py_ssize_t start,
    Py_ssize_t stop, float* out, Py_ssize_t out_step,
) noexcept nogil:
    cdef Py_ssize_t i, end = min(stop, mesh.nodes.n_voxels)
    cdef int axis
    cdef float factor
    for axis in range(mesh.nodes.ndim):
        factor = scale[axis]
        for i in range(start, end):
            out[axis * out_step + i] = factor * source[axis * source_step + i]
        for i in range(max(start, end), min(stop, out_step)):
            out[axis * out_step + i] = 0


cdef void square_block(const Mesh* mesh, const Job* job, Py_ssize_t start, float* record) noexcept nogil:
    cdef const Nodes* nodes = mesh.nodes
    cdef Py_ssize_t count = min(<Py_ssize_t>BLOCK, nodes.n_voxels - start), row = nodes.size[2], vector, i
    cdef bint is_volume = nodes.ndim == 3
    cdef Located unrecorded
    cdef Located* at = &unrecorded if record == NULL else <Located*>record
    cdef vec slope[3]
    cdef const float* pairs
    cdef float* field
    cdef float* slopes
    cdef int axis
    locate(nodes, job.field, mesh.length, 0, start, count, at)
    for axis in range(nodes.ndim):
        field, pairs = job.field + axis * mesh.length + start, job.spare + 2 * axis * mesh.length
        slopes = NULL if record == NULL else <float*>(at + 1) + axis * nodes.ndim * BLOCK
        for vector in range(ceil_divide(count, LANES)):
            i = vector * LANES
            v_store(field + i, v_add(v_load(field + i), read_cells(pairs, row, is_volume, at, i, slope)))
            if slopes != NULL:
                v_store(slopes + i, slope[0])
                v_store(slopes + (1 + is_volume) * BLOCK + i, slope[2])
                if is_volume:
                    v_store(slopes + BLOCK + i, slope[1])


cdef void step_forward(const Mesh* mesh, const Job* job, int step, Py_ssize_t part, Py_ssize_t n_parts) noexcept nogil:
    """After the first step, which scales, each squaring takes two."""
    cdef const Nodes* nodes = mesh.nodes
    cdef Py_ssize_t first = part * mesh.n_blocks // n_parts, last = (part + 1) * mesh.n_blocks // n_parts, block
    cdef Py_ssize_t start = first * BLOCK, stop = last * BLOCK, plane = nodes.plane
    cdef int axis
    if step == 0:
        copy_scaled(mesh, mesh.time_step, job.source, nodes.n_voxels, start, stop, job.field, mesh.length)
    elif step % 2:
        for axis in range(nodes.ndim):
            put_side_by_side(
                job.field + axis * mesh.length, plane, start, min(stop, nodes.n_voxels - plane),
                job.spare + 2 * axis * mesh.length,
            )
    else:
        for block in range(first, last):
            square_block(
                mesh, job, block * BLOCK,
                NULL if job.records == NULL else job.records + ((step // 2 - 1) * mesh.n_blocks + block) * mesh.record,
            )
    if step == 2 * mesh.n_squarings:
        copy_scaled(mesh, mesh.gain, job.field, mesh.length, start, stop, job.out, nodes.n_voxels)


cdef void pull_block(const Mesh* mesh, const Job* job, Py_ssize_t start, const float* record) noexcept nogil:
    """The gradient g becomes g + Dw(x + w(x))' g + what was spread."""
    cdef int ndim = mesh.nodes.ndim, axis
    cdef Py_ssize_t count = min(<Py_ssize_t>BLOCK, mesh.nodes.n_voxels - start), length = mesh.length, vector, i
    cdef const float* slopes = <const float*>(<const Located*>record + 1)
    cdef const float* shared = job.spare + (2 if ndim == 2 else 4) * start
    cdef float* gradient = job.field + start
    cdef vec first, second, third = v_set(0), total
    for vector in range(ceil_divide(count, LANES)):
        i = vector * LANES
        first, second = v_load(gradient + i), v_load(gradient + length + i)
        if ndim == 3:
            third = v_load(gradient + 2 * length + i)
        for axis in range(ndim):
            total = v_fma(v_load(slopes + axis * BLOCK + i), first, v_load(gradient + axis * length + i))
            total = v_fma(v_load(slopes + (ndim + axis) * BLOCK + i), second, total)
            if ndim == 3:
                total = v_fma(v_load(slopes + (6 + axis) * BLOCK + i), third, total)
            v_store(gradient + axis * length + i, total)
    for axis in range(ndim):
        if ndim == 2:
            for i in range(count):
                gradient[axis * length + i] += shared[2 * i + axis]
        else:
            for i in range(count):
                gradient[axis * length + i] += shared[4 * i + axis]


cdef void step_backward(const Mesh* mesh, const Job* job, int step, Py_ssize_t part, Py_ssize_t n_parts) noexcept nogil:
    """In spreading, a part is some planes, for which all the nodes are visited in order."""
    cdef const Nodes* nodes = mesh.nodes
    cdef Py_ssize_t first = part * mesh.n_blocks // n_parts, last = (part + 1) * mesh.n_blocks // n_parts, block
    cdef Py_ssize_t width = 2 if nodes.ndim == 2 else 4, start = first * BLOCK, stop = last * BLOCK
    cdef int32_t begin = <int32_t>(part * nodes.size[0] // n_parts * nodes.plane)
    cdef int32_t end = <int32_t>((part + 1) * nodes.size[0] // n_parts * nodes.plane)
    cdef const float* records = job.records + (mesh.n_squarings - (step + 1) // 2) * mesh.n_blocks * mesh.record
    if step == 0:
        copy_scaled(mesh, mesh.gain, job.source, nodes.n_voxels, start, stop, job.field, mesh.length)
    elif step % 2:
        memset(job.spare + width * begin, 0, width * (end - begin) * sizeof(float))
        for block in range(mesh.n_blocks):
            spread(
                nodes, <const Located*>(records + block * mesh.record), job.field + block * BLOCK, mesh.length,
                nodes.ndim, min(<Py_ssize_t>BLOCK, nodes.n_voxels - block * BLOCK), begin, end, job.spare,
            )
    else:
        for block in range(first, last):
            pull_block(mesh, job, block * BLOCK, records + block * mesh.record)
    if step == 2 * mesh.n_squarings:
        copy_scaled(mesh, mesh.time_step, job.field, mesh.length, start, stop, job.out, nodes.n_voxels)


cdef inline Job later_job(
    const Mesh* mesh, Job job, Py_ssize_t i, Py_ssize_t record_step, float* scratch
) noexcept nogil:
    job.source += i * mesh.nodes.ndim * mesh.nodes.n_voxels
    job.out += i * mesh.nodes.ndim * mesh.nodes.n_voxels
    job.records += i * record_step
    job.field, job.spare = scratch, scratch + mesh.nodes.ndim * mesh.length
    return job


ctypedef void (*Step)(const Mesh* mesh, const Job* job, int step, Py_ssize_t part, Py_ssize_t n_parts) noexcept nogil


@cython.final
cdef class Flow:
    """v -> gain * (exp(v) - id) for velocities (n, ndim, *shape) in node spacings, with a gain for each axis."""

    cdef Mesh mesh
    cdef Lattice lattice
    cdef readonly tuple shape
    cdef readonly int n_squarings

    def __cinit__(self, shape, int n_squarings, gain):
        self.shape, self.n_squarings = tuple(shape), n_squarings
        cdef int ndim = len(self.shape), axis
        require(0 <= n_squarings <= 24 and len(gain) == ndim, "the squarings or the gains do not fit")
        self.lattice = Lattice(shape, shape, [0] * ndim, [1] * ndim, self.shape[0])
        self.mesh.nodes, self.mesh.n_squarings = &self.lattice.nodes, n_squarings
        self.mesh.n_blocks = ceil_divide(self.lattice.nodes.n_voxels, BLOCK)
        self.mesh.length = self.mesh.n_blocks * BLOCK + 16  # off a power of two, which would share cache sets
        self.mesh.record = sizeof(Located) // sizeof(float) + ndim * ndim * BLOCK
        for axis in range(ndim):
            self.mesh.gain[axis], self.mesh.time_step[axis] = gain[axis], 0.5**n_squarings

    def forward(self, velocity, bint with_records=True, int n_threads=1):
        """The displacements, and the records of the squarings that `backward` needs, or None."""
        cdef Py_ssize_t size = self.n_squarings * self.mesh.n_blocks * self.mesh.record
        records = np.asarray(scratch_rows(max(len(velocity), 1), size))[:len(velocity)] if with_records else None
        return self.run(step_forward, velocity, records, n_threads), records

    def backward(self, records not None, gradient, int n_threads=1):
        """Turn a gradient in the displacements into one in the velocities."""
        cdef Py_ssize_t size = self.n_squarings * self.mesh.n_blocks * self.mesh.record
        require(records.shape == (len(gradient), size + 16), "the records do not fit")
        return self.run(step_backward, gradient, records, n_threads)

    cdef run(self, Step take, fields, float[:, ::1] records, int n_threads):
        """Threads take whole images while there are enough to go round, then share the others."""
        cdef const Mesh* mesh = &self.mesh
        cdef int ndim = mesh.nodes.ndim, step, n_steps = 2 * self.n_squarings + 1
        require(fields.shape[1:] == (ndim,) + self.shape, "the fields do not fit the mesh")
        result = np.empty(fields.shape, dtype=np.float32)
        cdef const float[::1] source = flat(fields)
        cdef float[::1] out = result.reshape(-1)
        cdef float[:, ::1] scratch = scratch_rows(n_threads, 3 * ndim * mesh.length)
        cdef Py_ssize_t n = len(fields), i, part
        cdef Py_ssize_t n_whole = n if mesh.nodes.n_voxels < 16384 else n - n % n_threads
        cdef Py_ssize_t record_step = 0 if records is None else records.strides[0] // sizeof(float)
        cdef Job first, job
        first.source, first.out, first.records = &source[0], &out[0], NULL
        if records is not None:
            first.records = &records[0, 0]
        n_threads = n_threads if n * mesh.nodes.n_voxels >= 2048 else 1
        for i in prange(n_whole, nogil=True, num_threads=n_threads, schedule="static"):
            job = later_job(mesh, first, i, record_step, &scratch[threadid(), 0])
            for step in range(n_steps):
                take(mesh, &job, step, 0, 1)
        with nogil:
            for i in range(n_whole, n):
                job = later_job(mesh, first, i, record_step, &scratch[0, 0])
                for step in range(n_steps):
                    for part in prange(n_threads, num_threads=n_threads, schedule="static"):
                        take(mesh, &job, step, part, n_threads)
        return result
