"""The inverse and the Jacobian determinant of v -> v + u(v), for a displacement field u in voxels."""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport INFINITY, NAN

from amala._core.resample cimport Cell, Lattice, blend, clamp, describe, enter_axis, team_size

cdef enum:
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


cdef struct Guess:
    float shift[3]  # w, such that v = x + w
    float residual[3]  # w + u(x + w)
    float slopes[3][3]  # of the residual in w
    float error  # squared length of the residual


cdef object check(displacement, Field* field):
    """Fills in the field's lattice and values. The caller keeps the returned array alive."""
    displacement = np.require(displacement, np.float32, "CAE")
    describe(&field.lattice, displacement.shape[1:])
    if len(displacement) != field.lattice.ndim:
        raise ValueError(f"a displacement of shape {displacement.shape} does not have one component an axis")
    cdef const float[::1] values = displacement.ravel()
    field.values = &values[0]
    return displacement


cdef inline float determinant(const float* first, const float* second, const float* third) noexcept nogil:
    return (
        first[0] * (second[1] * third[2] - second[2] * third[1])
        + first[1] * (second[2] * third[0] - second[0] * third[2])
        + first[2] * (second[0] * third[1] - second[1] * third[0])
    )


cdef inline void evaluate(const Field* field, const float* voxel, Guess* guess) noexcept nogil:
    """Keeps the shift within the range of -u, where every solution lies, and finds residual and slopes."""
    cdef Cell cell
    cdef float[3] varies
    cdef float[4] edges, rises
    cdef float position, clamped, low, high
    cdef const float* corner
    cdef const float* start
    cdef int axis, component, edge, first_axis = 3 - field.lattice.ndim
    cell.origin = 0
    for axis in range(3):
        guess.shift[axis] = clamp(guess.shift[axis], -field.highest[axis], -field.lowest[axis])
        position = voxel[axis] + guess.shift[axis]
        clamped = clamp(position, 0, field.lattice.size[axis] - 1)
        varies[axis] = 1 if position >= 0 else 0  # at the far edge the cell's step is 0, and so is the slope
        enter_axis(&field.lattice, axis, <int>clamped, clamped - <int>clamped, &cell)
    guess.error = 0
    for component in range(3):
        if component < first_axis:
            continue
        corner = field.values + (component - first_axis) * field.lattice.n_voxels + cell.origin
        for edge in range(4):
            start = corner + (edge >> 1) * cell.step[0] + (edge & 1) * cell.step[1]
            rises[edge] = start[cell.step[2]] - start[0]
            edges[edge] = start[0] + cell.fraction[2] * rises[edge]
        low, high = blend(edges[0], edges[1], cell.fraction[1]), blend(edges[2], edges[3], cell.fraction[1])
        guess.residual[component] = guess.shift[component] + blend(low, high, cell.fraction[0])
        guess.error += guess.residual[component] * guess.residual[component]
        guess.slopes[0][component] = varies[0] * (high - low)
        guess.slopes[1][component] = varies[1] * blend(
            edges[1] - edges[0], edges[3] - edges[2], cell.fraction[0]
        )
        guess.slopes[2][component] = varies[2] * blend(
            blend(rises[0], rises[1], cell.fraction[1]),
            blend(rises[2], rises[3], cell.fraction[1]),
            cell.fraction[0],
        )
        guess.slopes[component][component] += 1


cdef inline bint find_step(const Guess* guess, float* step) noexcept nogil:
    """Newton's step by Cramer's rule. Where the map folds it is the fixed-point step, and False."""
    cdef float volume = determinant(guess.slopes[0], guess.slopes[1], guess.slopes[2])
    cdef int axis
    if not volume > FLAT:
        for axis in range(3):
            step[axis] = -guess.residual[axis]
        return False
    volume = -1 / volume
    step[0] = volume * determinant(guess.residual, guess.slopes[1], guess.slopes[2])
    step[1] = volume * determinant(guess.residual, guess.slopes[2], guess.slopes[0])
    step[2] = volume * determinant(guess.residual, guess.slopes[0], guess.slopes[1])
    return True


cdef bint descend(const Field* field, const float* voxel, Guess* guess, Guess* best) noexcept nogil:
    """Newton's method, with each step halved until the residual falls. Updates `best`; True if solved."""
    cdef float[3] step = [0, 0, 0]
    cdef float error = INFINITY
    cdef bint regular
    cdef int axis, _
    for _ in range(MOST_NEWTON_STEPS):
        evaluate(field, voxel, guess)
        if not guess.error < error:
            for axis in range(3):
                step[axis] /= 2
                guess.shift[axis] -= step[axis]
            continue
        error = guess.error
        regular = find_step(guess, step)
        if error < CLOSE:
            for axis in range(3):
                best.shift[axis] = guess.shift[axis] + (step[axis] if regular else 0)
            return True
        if error < best.error:
            best[0] = guess[0]
        for axis in range(3):
            guess.shift[axis] += step[axis]
    return False


cdef void solve(const Field* field, const float* voxel, Guess* guess, Guess* best) noexcept nogil:
    """Newton stalls at a fold. The flow w' = -residual runs across one, so it supplies new starts."""
    cdef Guess drifter
    cdef int axis, _restart, _step
    best.error = INFINITY
    if descend(field, voxel, guess, best):
        return
    drifter = guess[0]
    for axis in range(3):
        drifter.shift[axis] = 0
    for _restart in range(MOST_RESTARTS):
        for _step in range(DRIFT_STEPS):
            evaluate(field, voxel, &drifter)
            for axis in range(3):
                drifter.shift[axis] -= DRIFT_RATE * drifter.residual[axis]
        guess[0] = drifter
        if descend(field, voxel, guess, best):
            return


cdef void invert_row(const Field* field, Py_ssize_t row, float* out) noexcept nogil:
    """Each voxel starts from the line through the two before it, so that one evaluation usually does."""
    cdef float[3] voxel = [row // field.lattice.size[1], row % field.lattice.size[1], 0]
    cdef float[3] previous = [0, 0, 0]
    cdef Guess guess, best
    cdef Py_ssize_t column
    cdef int axis, first_axis = 3 - field.lattice.ndim
    guess.residual[0] = 0  # in 2D the first component is never evaluated
    for axis in range(3):
        guess.shift[axis] = best.shift[axis] = 0
        guess.slopes[axis][0] = axis == 0
    out += row * field.lattice.size[2]
    for column in range(field.lattice.size[2]):
        voxel[2] = column
        solve(field, voxel, &guess, &best)
        for axis in range(first_axis, 3):
            best.shift[axis] = clamp(best.shift[axis], -field.highest[axis], -field.lowest[axis])
            out[(axis - first_axis) * field.lattice.n_voxels + column] = best.shift[axis]
            guess.shift[axis] = 2 * best.shift[axis] - previous[axis] if column else best.shift[axis]
            previous[axis] = best.shift[axis]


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
    cdef Py_ssize_t row
    n_threads = team_size(&field.lattice, n_threads)
    for row in prange(field.lattice.n_rows, nogil=True, num_threads=n_threads, schedule="dynamic", chunksize=16):
        invert_row(&field, row, &out[0])
    return result


cdef void differentiate_row(const Field* field, Py_ssize_t row, float* out) noexcept nogil:
    cdef Py_ssize_t[3] index = [row // field.lattice.size[1], row % field.lattice.size[1], 0]
    cdef float[3][3] slopes
    cdef Py_ssize_t column, voxel, back, forth
    cdef int axis, component, first_axis = 3 - field.lattice.ndim
    cdef float scale
    cdef const float* value
    for column in range(field.lattice.size[2]):
        index[2] = column
        voxel = row * field.lattice.size[2] + column
        for axis in range(3):
            back = field.lattice.stride[axis] if index[axis] > 0 else 0
            forth = field.lattice.stride[axis] if index[axis] + 1 < field.lattice.size[axis] else 0
            scale = 0.5 if back == forth else 1
            for component in range(3):
                slopes[axis][component] = axis == component
                if component >= first_axis:
                    value = field.values + (component - first_axis) * field.lattice.n_voxels + voxel
                    slopes[axis][component] += scale * (value[forth] - value[-back])
        out[voxel] = determinant(slopes[0], slopes[1], slopes[2])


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
