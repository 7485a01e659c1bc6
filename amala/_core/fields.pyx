"""The inverse and the Jacobian determinant of v -> v + u(v), for a displacement field u in voxels.

Both work on a piece of a row at a time, one array a quantity, in loops plain enough to be vectorised.
"""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport INFINITY, NAN

from amala._core.resample cimport Lattice, blend, clamp, describe, team_size

cdef enum:
    PIECE = 128  # voxels
    BAND = 32  # rows that are inverted in order, by one thread
    MOST_NEWTON_STEPS = 12
    MOST_RESTARTS = 4
    DRIFT_STEPS = 8

# From a squared residual this small, one more Newton step is taken on trust.
cdef float CLOSE = 0.02 ** 2
# Below this determinant the map folds, or all but, and Newton's direction is not to be trusted.
cdef float FLAT = 0.02
cdef float DRIFT_RATE = 0.4


cdef struct Field:
    Lattice lattice
    const float* values
    float lowest[3]
    float highest[3]


cdef struct Guesses:  # the voxels of a piece that are still unsolved, packed to the front
    int length
    int place[PIECE]  # in the piece
    float start[3]  # the index of the piece's first voxel
    float shift[3][PIECE]  # w, such that v = x + w
    float residual[3][PIECE]  # w + u(x + w)
    float slopes[3][3][PIECE]  # of the residual in w: [axis][component]
    float step[3][PIECE]
    float error[PIECE]  # squared length of the residual


cdef struct Search:  # one voxel's
    float best[3]
    float best_error
    float last_step[3]
    float last_error
    float drifter[3]


cdef object check(displacement, Field* field):
    """Fills in the field's lattice and values. The caller keeps the returned array alive."""
    displacement = np.require(displacement, np.float32, "CAE")
    describe(&field.lattice, displacement.shape[1:])
    if len(displacement) != field.lattice.ndim:
        raise ValueError(f"a displacement of shape {displacement.shape} does not have one component an axis")
    cdef const float[::1] values = displacement.ravel()
    field.values = &values[0]
    return displacement


cdef inline Py_ssize_t component_start(const Lattice* lattice, int component) noexcept nogil:
    """In 2D there is no component 0."""
    return (component + lattice.ndim - 3) * lattice.n_voxels


cdef inline float determinant(const float* first, const float* second, const float* third) noexcept nogil:
    """Of three vectors whose components lie PIECE apart."""
    return (
        first[0] * (second[PIECE] * third[2 * PIECE] - second[2 * PIECE] * third[PIECE])
        + first[PIECE] * (second[2 * PIECE] * third[0] - second[0] * third[2 * PIECE])
        + first[2 * PIECE] * (second[0] * third[PIECE] - second[PIECE] * third[0])
    )


cdef void evaluate(const Field* field, Guesses* guesses) noexcept nogil:
    """Keeps the shifts within the range of -u, where every solution lies, and finds residuals and slopes."""
    cdef Py_ssize_t[PIECE] origins
    cdef int[PIECE] indices
    cdef float[3][PIECE] fractions, varies
    cdef float[8][PIECE] corners
    cdef Py_ssize_t[3] steps
    cdef float[4] edges, rises
    cdef float position, last, low, high, start, along
    cdef const float* values
    cdef const float* corner
    cdef int axis, component, edge, member, last_cell, length = guesses.length
    for member in range(length):
        origins[member] = 0
    for axis in range(3):
        steps[axis] = field.lattice.stride[axis] if field.lattice.size[axis] > 1 else 0
        last, last_cell = field.lattice.size[axis] - 1, <int>max(field.lattice.size[axis] - 2, 0)
        low, high, start, along = -field.highest[axis], -field.lowest[axis], guesses.start[axis], axis == 2
        for member in range(length):
            guesses.shift[axis][member] = clamp(guesses.shift[axis][member], low, high)
        for member in range(length):
            position = start + along * guesses.place[member] + guesses.shift[axis][member]
            varies[axis][member] = (position >= 0) & (position < last)
            fractions[axis][member] = clamp(position, 0, last)
        for member in range(length):
            indices[member] = min(<int>fractions[axis][member], last_cell)
            fractions[axis][member] -= indices[member]
        for member in range(length):
            origins[member] += indices[member] * steps[axis]
    for component in range(3 - field.lattice.ndim, 3):
        values = field.values + component_start(&field.lattice, component)
        for member in range(length):
            for edge in range(4):
                corner = values + origins[member] + (edge >> 1) * steps[0] + (edge & 1) * steps[1]
                corners[2 * edge][member], corners[2 * edge + 1][member] = corner[0], corner[steps[2]]
        for member in range(length):
            for edge in range(4):
                rises[edge] = corners[2 * edge + 1][member] - corners[2 * edge][member]
                edges[edge] = corners[2 * edge][member] + fractions[2][member] * rises[edge]
            low = blend(edges[0], edges[1], fractions[1][member])
            high = blend(edges[2], edges[3], fractions[1][member])
            guesses.residual[component][member] = (
                guesses.shift[component][member] + blend(low, high, fractions[0][member])
            )
            guesses.slopes[0][component][member] = varies[0][member] * (high - low)
            guesses.slopes[1][component][member] = varies[1][member] * blend(
                edges[1] - edges[0], edges[3] - edges[2], fractions[0][member]
            )
            guesses.slopes[2][component][member] = varies[2][member] * blend(
                blend(rises[0], rises[1], fractions[1][member]),
                blend(rises[2], rises[3], fractions[1][member]),
                fractions[0][member],
            )
        for member in range(length):
            guesses.slopes[component][component][member] += 1


cdef void find_steps(Guesses* guesses) noexcept nogil:
    """Newton's steps by Cramer's rule. Where the map folds it is the fixed-point step, and none if close."""
    cdef float[PIECE] volumes
    cdef const float* residual
    cdef const float* first
    cdef const float* second
    cdef const float* third
    cdef float scale
    cdef int axis, member, length = guesses.length
    for member in range(length):
        residual, first = &guesses.residual[0][member], &guesses.slopes[0][0][member]
        second, third = &guesses.slopes[1][0][member], &guesses.slopes[2][0][member]
        volumes[member] = determinant(first, second, third)
        scale = -(<float>1) / volumes[member]
        guesses.step[0][member] = scale * determinant(residual, second, third)
        guesses.step[1][member] = scale * determinant(residual, third, first)
        guesses.step[2][member] = scale * determinant(residual, first, second)
        guesses.error[member] = (
            residual[0] * residual[0] + residual[PIECE] * residual[PIECE]
            + residual[2 * PIECE] * residual[2 * PIECE]
        )
    for member in range(length):
        if not volumes[member] > FLAT:
            for axis in range(3):
                guesses.step[axis][member] = (
                    0 if guesses.error[member] < CLOSE else -guesses.residual[axis][member]
                )


cdef void descend(const Field* field, Guesses* guesses, Search* searches) noexcept nogil:
    """Newton's method, with each step halved until the residual falls. Solved voxels leave `guesses`."""
    cdef Search* search
    cdef float error
    cdef int axis, member, n_left, attempt
    for attempt in range(MOST_NEWTON_STEPS):
        if guesses.length == 0:
            return
        evaluate(field, guesses)
        find_steps(guesses)
        n_left = 0
        for member in range(guesses.length):
            search, error = &searches[guesses.place[member]], guesses.error[member]
            if error < CLOSE:
                for axis in range(3):
                    search.best[axis] = guesses.shift[axis][member] + guesses.step[axis][member]
                continue
            if error < search.best_error:
                search.best_error = error
                for axis in range(3):
                    search.best[axis] = guesses.shift[axis][member]
            if attempt == 0 or error < search.last_error:
                search.last_error = error
                for axis in range(3):
                    search.last_step[axis] = guesses.step[axis][member]
                    guesses.shift[axis][n_left] = guesses.shift[axis][member] + search.last_step[axis]
            else:
                for axis in range(3):
                    search.last_step[axis] /= 2
                    guesses.shift[axis][n_left] = guesses.shift[axis][member] - search.last_step[axis]
            guesses.place[n_left] = guesses.place[member]
            n_left += 1
        guesses.length = n_left


cdef void solve(const Field* field, Guesses* guesses, Search* searches) noexcept nogil:
    """Newton stalls at a fold. The flow w' = -residual runs across one, so it supplies new starts."""
    cdef int axis, member, restart, _
    descend(field, guesses, searches)
    for restart in range(MOST_RESTARTS):
        if guesses.length == 0:
            return
        for axis in range(3):
            for member in range(guesses.length):
                guesses.shift[axis][member] = searches[guesses.place[member]].drifter[axis] if restart else 0
        for _ in range(DRIFT_STEPS):
            evaluate(field, guesses)
            for axis in range(3):
                for member in range(guesses.length):
                    guesses.shift[axis][member] -= DRIFT_RATE * guesses.residual[axis][member]
        for axis in range(3):
            for member in range(guesses.length):
                searches[guesses.place[member]].drifter[axis] = guesses.shift[axis][member]
        descend(field, guesses, searches)


cdef void invert_piece(
    const Field* field, Py_ssize_t row, Py_ssize_t column, Guesses* guesses, float* out
) noexcept nogil:
    """Each voxel starts from the line through the two rows before it, so that few evaluations do."""
    cdef Search[PIECE] searches
    cdef Py_ssize_t width = field.lattice.size[2], line = row % field.lattice.size[1]
    cdef int length = <int>min(<Py_ssize_t>PIECE, width - column)
    cdef int axis, member, first_axis = 3 - field.lattice.ndim
    cdef Py_ssize_t n_known = line % BAND, far = width * min(n_known, 2)
    cdef float* shifts
    out += row * width + column
    guesses.length = length
    guesses.start[0], guesses.start[1], guesses.start[2] = row // field.lattice.size[1], line, column
    for member in range(length):
        guesses.place[member] = member
        searches[member].best_error = INFINITY
        for axis in range(3):
            searches[member].best[axis] = guesses.shift[axis][member] = 0
    if n_known:
        for axis in range(first_axis, 3):
            shifts = out + component_start(&field.lattice, axis)
            for member in range(length):
                guesses.shift[axis][member] = 2 * shifts[member - width] - shifts[member - far]
    solve(field, guesses, searches)
    for axis in range(first_axis, 3):
        shifts = out + component_start(&field.lattice, axis)
        for member in range(length):
            shifts[member] = clamp(searches[member].best[axis], -field.highest[axis], -field.lowest[axis])


cdef inline Py_ssize_t bands_per_plane(const Lattice* lattice) noexcept nogil:
    return (lattice.size[1] + BAND - 1) // BAND


cdef void invert_band(const Field* field, Py_ssize_t band, float* out) noexcept nogil:
    cdef Guesses guesses
    cdef Py_ssize_t plane = band // bands_per_plane(&field.lattice), height = field.lattice.size[1]
    cdef Py_ssize_t line, piece, first_line = band % bands_per_plane(&field.lattice) * BAND
    cdef int axis, member
    for member in range(PIECE):  # in 2D, component 0 is never evaluated
        guesses.residual[0][member] = 0
        for axis in range(3):
            guesses.slopes[axis][0][member] = axis == 0
    for line in range(first_line, min(first_line + BAND, height)):
        for piece in range((field.lattice.size[2] + PIECE - 1) // PIECE):
            invert_piece(field, plane * height + line, piece * PIECE, &guesses, out)


def invert(displacement, *, int n_threads=1):
    """The field w with w(x) + u(x + w(x)) = 0, where u is linear between voxels and constant beyond the edge.

    Where the map folds, x has several preimages, and w leads to one or to the best point found. No
    component of w leaves the range of -u. A field with a non-finite value gives NaN throughout.
    """
    cdef Field field
    displacement = check(displacement, &field)
    components = displacement.reshape(len(displacement), -1)
    padding = [0.0] * (3 - len(components))
    lowest, highest = padding + components.min(axis=1).tolist(), padding + components.max(axis=1).tolist()
    if not np.isfinite(lowest + highest).all():
        return np.full_like(displacement, NAN)
    field.lowest, field.highest = lowest, highest
    result = np.empty_like(displacement)
    cdef float[::1] out = result.ravel()
    cdef Py_ssize_t band, n_bands = field.lattice.size[0] * bands_per_plane(&field.lattice)
    n_threads = team_size(&field.lattice, n_threads)
    for band in prange(n_bands, nogil=True, num_threads=n_threads, schedule="dynamic"):
        invert_band(&field, band, &out[0])
    return result


cdef void differentiate_piece(
    const Field* field, Py_ssize_t row, Py_ssize_t column, int length, float* out
) noexcept nogil:
    """The piece holds either one end of a row, or neither."""
    cdef Py_ssize_t[3] index = [row // field.lattice.size[1], row % field.lattice.size[1], column]
    cdef float[3][3][PIECE] slopes
    cdef Py_ssize_t back, forth, voxel = row * field.lattice.size[2] + column
    cdef int axis, component, member
    cdef float scale, identity
    cdef const float* values
    for axis in range(3):
        back = field.lattice.stride[axis] if index[axis] > 0 else 0
        forth = field.lattice.stride[axis] if index[axis] + 1 < field.lattice.size[axis] else 0
        scale = 0.5 if back == forth else 1
        for component in range(3):
            identity = axis == component
            if component < 3 - field.lattice.ndim:
                for member in range(length):
                    slopes[axis][component][member] = identity
                continue
            values = field.values + component_start(&field.lattice, component) + voxel
            for member in range(length):
                slopes[axis][component][member] = (
                    identity + scale * (values[member + forth] - values[member - back])
                )
    for member in range(length):
        out[voxel + member] = determinant(&slopes[0][0][member], &slopes[1][0][member], &slopes[2][0][member])


cdef void differentiate_row(const Field* field, Py_ssize_t row, float* out) noexcept nogil:
    cdef Py_ssize_t column = 1, last = field.lattice.size[2] - 1
    differentiate_piece(field, row, 0, 1, out)
    while column < last:
        differentiate_piece(field, row, column, <int>min(<Py_ssize_t>PIECE, last - column), out)
        column += PIECE
    differentiate_piece(field, row, last, 1, out)


def jacobian_determinant(displacement, *, int n_threads=1):
    """det(I + grad u) at each voxel, by central differences, one-sided at the edge."""
    cdef Field field
    displacement = check(displacement, &field)
    result = np.empty(displacement.shape[1:], dtype=np.float32)
    cdef float[::1] out = result.ravel()
    cdef Py_ssize_t row
    for row in prange(field.lattice.n_rows, nogil=True, num_threads=team_size(&field.lattice, n_threads)):
        differentiate_row(&field, row, &out[0])
    return result
