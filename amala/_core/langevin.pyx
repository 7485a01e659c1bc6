"""Random streams, the anisotropic Langevin proposal and the Metropolis-Hastings rule, one chain a row.

With g the gradient, D = g b / max(b, |g|) its truncation and delta the step size, a step is drawn from

    N(delta D, delta (epsilon I + w D D'))

(Allassonnière and Kuhn, section 3.2, where w = 1).
"""

from cython.parallel cimport prange
from libc.math cimport exp, fabs, isfinite, isnan, log, sqrt
from libc.stdint cimport int64_t, intptr_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from amala._core.rows cimport BUFFER, dot, require_length, require_shape, team_size


cdef extern from "numpy/random/bitgen.h" nogil:
    ctypedef struct bitgen_t:
        void* state
        uint64_t (*next_uint64)(void*) noexcept nogil
        uint32_t (*next_uint32)(void*) noexcept nogil
        double (*next_double)(void*) noexcept nogil
        uint64_t (*next_raw)(void*) noexcept nogil


# NumPy's own header for this function needs more of Python's API than the stable ABI has.
cdef extern from * nogil:
    """
    extern void random_standard_normal_fill(bitgen_t *, intptr_t, double *);
    """
    void random_standard_normal_fill(bitgen_t*, intptr_t, double*)


cdef struct Shape:
    double threshold
    double regularization
    double anisotropy


cdef Shape as_shape(tuple shape) except *:
    threshold, regularization, anisotropy = shape
    return Shape(threshold, regularization, anisotropy)


cdef inline uint64_t next_bits(void* stream) noexcept nogil:
    """One step of SFC64, on the four words in the order NumPy keeps them. The last word counts the steps."""
    cdef uint64_t* word = <uint64_t*> stream
    cdef uint64_t bits = word[0] + word[1] + word[3]
    word[3] += 1
    word[0] = word[1] ^ (word[1] >> 11)
    word[1] = word[2] + (word[2] << 3)
    word[2] = ((word[2] << 24) | (word[2] >> 40)) + bits
    return bits


cdef double next_uniform(void* stream) noexcept nogil:
    return (next_bits(stream) >> 11) * (1.0 / 9007199254740992.0)


cdef double numpy_normal(uint64_t* stream) noexcept nogil:
    cdef bitgen_t generator = bitgen_t(stream, next_bits, NULL, next_uniform, next_bits)
    cdef double draw
    random_standard_normal_fill(&generator, 1, &draw)
    return draw


# NumPy's ziggurat splits 64 bits into a layer (8), a sign (1) and a magnitude (52). For 99 % of draws the
# magnitude is below the layer's limit, and the answer is magnitude * width. Doing that case here, with the
# sign folded into the table instead of a branch, gives the same numbers several times faster.
cdef uint64_t MAGNITUDES = <uint64_t> 1 << 52
cdef int64_t layer_limit[256]
cdef double layer_width[512]


cdef void draw_normals(uint64_t* stream, double* out, Py_ssize_t size) noexcept nogil:
    cdef uint64_t state[4]
    cdef uint64_t bits
    cdef int64_t magnitude
    cdef Py_ssize_t j
    memcpy(state, stream, sizeof(state))
    for j in range(size):
        bits = state[0] + state[1] + state[3]
        magnitude = (bits >> 9) & (MAGNITUDES - 1)
        if magnitude < layer_limit[bits & 255]:
            out[j] = magnitude * layer_width[bits & 511]
            next_bits(state)
        else:
            # Passing `state` itself would force it out of the registers for the whole loop.
            memcpy(stream, state, sizeof(state))
            out[j] = numpy_normal(stream)
            memcpy(state, stream, sizeof(state))
    memcpy(stream, state, sizeof(state))


cdef bint takes_one_step(uint64_t bits, double* draw) noexcept nogil:
    """Whether NumPy makes a normal, `draw`, out of `bits` alone."""
    cdef uint64_t[4] stream = [bits, 0, 1, 0]
    draw[0] = numpy_normal(stream)
    return stream[3] == 1


cdef void learn_layers() noexcept nogil:
    """Read NumPy's private tables off its answers. If they do not explain it, leave every draw to NumPy."""
    cdef uint64_t layer, bit, limit
    cdef uint64_t[4] ours = [1, 2, 3, 4]
    cdef uint64_t[4] theirs = [1, 2, 3, 4]
    cdef double draw
    cdef int _
    for layer in range(256):
        limit, bit = 0, MAGNITUDES >> 1
        while bit:
            if takes_one_step((limit | bit) << 9 | layer, &draw):
                limit |= bit
            bit >>= 1
        layer_limit[layer] = limit
        takes_one_step(1 << 9 | layer, &layer_width[layer])
        layer_width[256 + layer] = -layer_width[layer]
    for _ in range(4096):
        draw_normals(ours, &draw, 1)
        if draw != numpy_normal(theirs):
            memset(layer_limit, 0, sizeof(layer_limit))


learn_layers()


def fill_normal(uint64_t[:, ::1] streams, double[:, ::1] out, int n_threads):
    """Fill each row of `out` with standard normals from that row's stream."""
    cdef Py_ssize_t i, n = out.shape[0], dim = out.shape[1]
    require_shape(streams.shape, n, 4)
    for i in prange(n, nogil=True, num_threads=team_size(n_threads, 8 * n * dim), schedule="static"):
        draw_normals(&streams[i, 0], &out[i, 0], dim)


def fill_uniform(uint64_t[:, ::1] streams, double[::1] out):
    """Draw one number in [0, 1) from each stream."""
    cdef Py_ssize_t i
    require_shape(streams.shape, out.shape[0], 4)
    with nogil:
        for i in range(out.shape[0]):
            out[i] = next_uniform(&streams[i, 0])


cdef double step_log_density(
    const double* step, double sign, const double* gradient, double slope, Py_ssize_t dim, double delta,
    Shape shape,
) noexcept nogil:
    """Log density of sign * step, where slope = |gradient|, up to a term that is the same at both ends.

    The covariance has one eigenvalue along the gradient and another across it.
    """
    cdef double drift = min(slope, shape.threshold)
    cdef double along = 0 if slope == 0 else sign * dot(step, gradient, dim) / slope
    cdef double across_squared = dot(step, step, dim) - along * along
    cdef double variance_along = shape.regularization + shape.anisotropy * drift * drift
    cdef double miss = along - delta * drift
    if not isfinite(slope):
        return slope - slope
    return -0.5 * (
        (miss * miss / variance_along + across_squared / shape.regularization) / delta + log(variance_along)
    )


cdef double draw_step(
    uint64_t* stream, double* step, const double* gradient, Py_ssize_t dim, double delta, Shape shape
) noexcept nogil:
    cdef Py_ssize_t j
    cdef double slope = sqrt(dot(gradient, gradient, dim))
    cdef double spread = sqrt(delta * shape.regularization)
    cdef double extra, pull
    draw_normals(stream, step, dim)
    draw_normals(stream, &extra, 1)
    pull = (delta + sqrt(delta * shape.anisotropy) * extra) * (
        shape.threshold / slope if slope > shape.threshold else 1
    )
    for j in range(dim):
        step[j] = spread * step[j] + pull * gradient[j]
    return step_log_density(step, 1, gradient, slope, dim, delta, shape)


def propose(
    uint64_t[:, ::1] streams, const double[:, ::1] gradient, const double[::1] step_size, tuple shape,
    double[:, ::1] step, double[::1] log_forward, int n_threads,
):
    """Draw `step` and give its log density. `shape` is (b, epsilon, w).

    A row uses dim + 1 normals: the last one moves it along the drift.
    """
    cdef Py_ssize_t i, n = gradient.shape[0], dim = gradient.shape[1]
    cdef Shape form = as_shape(shape)
    require_shape(streams.shape, n, 4)
    require_shape(step.shape, n, dim)
    require_length(step_size.shape, n)
    require_length(log_forward.shape, n)
    for i in prange(n, nogil=True, num_threads=team_size(n_threads, 8 * n * dim), schedule="static"):
        log_forward[i] = draw_step(&streams[i, 0], &step[i, 0], &gradient[i, 0], dim, step_size[i], form)


def hastings_correction(
    const double[:, ::1] step, const double[::1] log_forward, const double[:, ::1] proposed_gradient,
    const double[::1] step_size, tuple shape, double[::1] out, int n_threads,
):
    """log q(proposal -> position) - log q(position -> proposal); NaN where a gradient is not finite."""
    cdef Py_ssize_t i, n = step.shape[0], dim = step.shape[1]
    cdef Shape form = as_shape(shape)
    cdef double slope
    require_shape(proposed_gradient.shape, n, dim)
    require_length(log_forward.shape, n)
    require_length(step_size.shape, n)
    require_length(out.shape, n)
    for i in prange(n, nogil=True, num_threads=team_size(n_threads, n * dim), schedule="static"):
        slope = sqrt(dot(&proposed_gradient[i, 0], &proposed_gradient[i, 0], dim))
        out[i] = step_log_density(
            &step[i, 0], -1, &proposed_gradient[i, 0], slope, dim, step_size[i], form
        ) - log_forward[i]


def accept(
    uint64_t[:, ::1] streams, double[::1] log_density, const double[::1] proposed_log_density,
    const double[::1] correction, double[::1] probability, uint8_t[::1] accepted, int64_t[:, ::1] counts,
):
    """The Metropolis-Hastings rule. Updates `log_density`, and `counts` = (accepted, not finite) a chain."""
    cdef Py_ssize_t i, n = log_density.shape[0]
    cdef double log_ratio
    require_shape(streams.shape, n, 4)
    require_shape(counts.shape, n, 2)
    require_length(proposed_log_density.shape, n)
    require_length(correction.shape, n)
    require_length(probability.shape, n)
    require_length(accepted.shape, n)
    with nogil:
        for i in range(n):
            log_ratio = proposed_log_density[i] - log_density[i] + correction[i]
            if isnan(log_ratio) or not isfinite(proposed_log_density[i]):
                probability[i] = 0
                counts[i, 1] += 1
            else:
                probability[i] = exp(min(log_ratio, 0))
            accepted[i] = next_uniform(&streams[i, 0]) < probability[i]
            if accepted[i]:
                log_density[i] = proposed_log_density[i]
                counts[i, 0] += 1


cdef double jump_to(double* position, const double* proposal, Py_ssize_t dim) noexcept nogil:
    cdef double jump[BUFFER]
    cdef double squared_jump = 0
    cdef Py_ssize_t j, length, start = 0
    while start < dim:
        length = min(<Py_ssize_t> BUFFER, dim - start)
        for j in range(length):
            jump[j] = proposal[start + j] - position[start + j]
            position[start + j] = proposal[start + j]
        squared_jump += dot(&jump[0], &jump[0], length)
        start += length
    return squared_jump


def move_accepted(
    const uint8_t[::1] accepted, double[:, ::1] position, const double[:, ::1] proposal,
    double[:, ::1] gradient, const double[:, ::1] proposed_gradient, double[::1] squared_jump, int n_threads,
):
    """Copy the accepted rows into `position` and `gradient`, and add up the squared distances moved."""
    cdef Py_ssize_t i, n = position.shape[0], dim = position.shape[1]
    require_length(accepted.shape, n)
    require_length(squared_jump.shape, n)
    require_shape(proposal.shape, n, dim)
    require_shape(gradient.shape, n, dim)
    require_shape(proposed_gradient.shape, n, dim)
    for i in prange(n, nogil=True, num_threads=team_size(n_threads, n * dim), schedule="static"):
        if accepted[i]:
            squared_jump[i] += jump_to(&position[i, 0], &proposal[i, 0], dim)
            memcpy(&gradient[i, 0], &proposed_gradient[i, 0], dim * sizeof(double))


def tune_step_size(
    double[::1] step_size, double[::1] streak, const double[::1] probability, double goal, double gain
):
    """A Robbins-Monro step on log(step_size) towards the acceptance probability `goal`.

    `streak` is the signed number of errors in a row that had one sign. A long run means that the scale
    is far off, and multiplies the rate: at gain 1, ten steps cover a factor of 100. That boost fades
    with the square of the gain, which leaves the plain unbiased recursion.
    """
    cdef Py_ssize_t i, n = step_size.shape[0]
    cdef double error, rate
    require_length(streak.shape, n)
    require_length(probability.shape, n)
    with nogil:
        for i in range(n):
            error = probability[i] - goal
            if error * streak[i] < 0:
                streak[i] = 0
            rate = 0.25 * gain * (1 + gain * min(fabs(streak[i]), 7))
            streak[i] += 1 if error > 0 else -1
            step_size[i] = min(max(step_size[i] * exp(rate * error), 1e-100), 1e100)
