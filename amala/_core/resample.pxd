# Inline primitives for reading a lattice between its voxels. A 2D lattice is a 3D one whose first axis has
# one voxel. A row is all voxels along the last axis, and a run is a piece of a row.
#
#   position along an axis of n voxels    inside    reads
#   below -0.5, or NaN                    no        voxel 0
#   -0.5 to 0                             yes       voxel 0
#   0 to n - 1                            yes       between two voxels
#   n - 1 up to, not including, n - 0.5   yes       voxel n - 1
#   from n - 0.5                          no        voxel n - 1

cdef enum:
    RUN_LENGTH = 256


cdef struct Lattice:
    int ndim
    Py_ssize_t size[3]
    Py_ssize_t stride[3]
    Py_ssize_t n_rows
    Py_ssize_t n_voxels


cdef struct Cell:
    Py_ssize_t origin  # flat index of the lowest corner
    Py_ssize_t step[3]  # from there to the next corner along each axis; 0 at the last voxel
    float fraction[3]


cdef struct Route:
    Lattice source
    Lattice target
    double matrix[3][4]
    float displacement_to_source[3][3]
    const float* displacement  # (ndim, target.n_voxels), or NULL
    float margin  # how far beyond the outer voxels' centres a point is still inside


cdef struct Run:
    Py_ssize_t first_voxel  # flat index in the target
    int length
    int inside[RUN_LENGTH]
    int index[3][RUN_LENGTH]
    float fraction[3][RUN_LENGTH]


cdef class Pullback:
    cdef Route route
    cdef const float[::1] displacement
    cdef readonly tuple source_shape, target_shape


cdef int describe(Lattice* lattice, tuple shape) except -1
cdef void follow_run(const Route* route, Py_ssize_t number, Run* run) noexcept nogil
cdef void read_linear(const float* values, const Lattice* lattice, const Run* run, float* out) noexcept nogil


cdef inline Py_ssize_t runs_per_row(const Lattice* lattice) noexcept nogil:
    return (lattice.size[2] + RUN_LENGTH - 1) // RUN_LENGTH


cdef inline Py_ssize_t count_runs(const Lattice* lattice) noexcept nogil:
    return lattice.n_rows * runs_per_row(lattice)


cdef inline int team_size(const Lattice* lattice, int n_threads) noexcept nogil:
    """Waking a thread costs about as much as a few thousand voxels, so none is woken for fewer."""
    return <int>max(1, min(n_threads, lattice.n_voxels // 2048))


cdef inline float clamp(float value, float low, float high) noexcept nogil:
    """NaN gives `low`."""
    value = value if value > low else low
    return value if value < high else high


cdef inline void enter_axis(
    const Lattice* lattice, int axis, int index, float fraction, Cell* cell
) noexcept nogil:
    cell.origin += index * lattice.stride[axis]
    cell.step[axis] = lattice.stride[axis] if index + 1 < lattice.size[axis] else 0
    cell.fraction[axis] = fraction


cdef inline void find_cell(const Lattice* lattice, const Run* run, int member, Cell* cell) noexcept nogil:
    cdef int axis
    cell.origin = 0
    for axis in range(3):
        enter_axis(lattice, axis, run.index[axis][member], run.fraction[axis][member], cell)


cdef inline void weigh_corners(const Cell* cell, Py_ssize_t* voxels, float* weights) noexcept nogil:
    """The cell's eight corners and their linear weights. A corner that stands twice weighs 0 once."""
    cdef int axis, corner, n_known
    voxels[0], weights[0] = cell.origin, 1
    for axis in range(3):
        n_known = 1 << axis
        for corner in range(n_known):
            voxels[n_known + corner] = voxels[corner] + cell.step[axis]
            weights[n_known + corner] = weights[corner] * cell.fraction[axis]
            weights[corner] *= 1 - cell.fraction[axis]


cdef inline Py_ssize_t nearest_corner(const Cell* cell) noexcept nogil:
    cdef Py_ssize_t voxel = cell.origin
    cdef int axis
    for axis in range(3):
        voxel += cell.step[axis] * (cell.fraction[axis] >= 0.5)
    return voxel


cdef inline float blend(float low, float high, float fraction) noexcept nogil:
    return low + fraction * (high - low)
