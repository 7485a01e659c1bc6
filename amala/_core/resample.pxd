# Inline primitives for reading a lattice between its voxels. A 2D lattice is a 3D one whose first axis has
# one voxel, and a "row" is a run of voxels along the last axis.
#
#   point, along an axis of n voxels      is_inside    locate
#   below -0.5                            no           voxel 0
#   -0.5 to 0                             yes          voxel 0
#   0 to n - 1                            yes          between two voxels
#   n - 1 up to, not including, n - 0.5   yes          voxel n - 1
#   from n - 0.5                          no           voxel n - 1
#   NaN                                   no           voxel 0

cdef struct Lattice:
    Py_ssize_t size[3]
    Py_ssize_t stride[3]
    Py_ssize_t n_voxels


cdef struct Cell:
    Py_ssize_t origin  # flat index of the lowest corner
    Py_ssize_t step[3]  # from there to the next corner along each axis; 0 at the last voxel
    float fraction[3]


cdef struct Route:
    Lattice source
    Lattice target
    int ndim
    double matrix[3][4]
    const float* displacement  # (ndim, target.n_voxels), or NULL


cdef class Pullback:
    cdef Route route
    cdef const float[::1] displacement


cdef inline Py_ssize_t count_rows(const Route* route) noexcept nogil:
    return route.target.size[0] * route.target.size[1]


cdef inline int team_size(const Route* route, int n_threads) noexcept nogil:
    """Waking a thread costs about as much as a few thousand voxels, so none is woken for fewer."""
    return <int>max(1, min(n_threads, route.target.n_voxels // 2048))


cdef inline void start_row(const Route* route, Py_ssize_t row, double* start) noexcept nogil:
    """Where the row's first voxel lands before any displacement."""
    cdef Py_ssize_t plane = row // route.target.size[1], line = row % route.target.size[1]
    cdef int axis
    for axis in range(3):
        start[axis] = route.matrix[axis][0] * plane + route.matrix[axis][1] * line + route.matrix[axis][3]


cdef inline void follow(
    const Route* route, const double* start, Py_ssize_t column, Py_ssize_t voxel, double* point
) noexcept nogil:
    """Where a target voxel lands in the source: matrix @ (x + displacement[:, x])."""
    cdef int axis, component, first = 3 - route.ndim
    cdef double shift
    for axis in range(3):
        point[axis] = start[axis] + route.matrix[axis][2] * column
    if route.displacement != NULL:
        for component in range(3):
            if component >= first:
                shift = route.displacement[(component - first) * route.target.n_voxels + voxel]
                for axis in range(3):
                    point[axis] += route.matrix[axis][component] * shift


cdef inline bint is_inside(const Lattice* lattice, const double* point) noexcept nogil:
    cdef int axis
    for axis in range(3):
        if not -0.5 <= point[axis] < lattice.size[axis] - 0.5:
            return False
    return True


cdef inline void locate(const Lattice* lattice, const double* point, Cell* cell) noexcept nogil:
    cdef int axis
    cdef Py_ssize_t index
    cdef double position, last
    cell.origin = 0
    for axis in range(3):
        last = lattice.size[axis] - 1
        position = point[axis] if point[axis] > 0 else 0
        position = position if position < last else last
        index = <Py_ssize_t>position
        cell.origin += index * lattice.stride[axis]
        cell.step[axis] = lattice.stride[axis] if position < last else 0
        cell.fraction[axis] = <float>(position - index)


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


cdef inline float blend_face(const float* corner, const Cell* cell) noexcept nogil:
    return blend(
        blend(corner[0], corner[cell.step[2]], cell.fraction[2]),
        blend(corner[cell.step[1]], corner[cell.step[1] + cell.step[2]], cell.fraction[2]),
        cell.fraction[1],
    )


cdef inline float blend_cell(const float* values, const Cell* cell) noexcept nogil:
    cdef float low = blend_face(values + cell.origin, cell)
    if cell.step[0] == 0:
        return low
    return blend(low, blend_face(values + cell.origin + cell.step[0], cell), cell.fraction[0])
