"""Carries labels between lattices by linear interpolation of each label's share of a voxel.

Labels travel as codes 0, 1, 2, ... Shares are the rows of a CSR matrix, one row a voxel and one column
a code. A tie goes to the lowest code.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t

from amala._core.resample cimport (
    Cell,
    Pullback,
    Route,
    Run,
    count_runs,
    find_cell,
    follow_run,
    team_size,
    weigh_corners,
)

# Votes are integers, so that their sums do not depend on the order. This many make one subject's vote.
cdef enum:
    VOTE_UNITS = 4096
    CACHE_LINE = 16  # floats

FULL_VOTE = VOTE_UNITS


cdef struct Tally:
    int length
    int32_t codes[8]  # ascending
    float weights[8]


cdef struct Table:
    const int64_t* starts
    const int32_t* codes
    const float* shares
    const int32_t* winners
    int32_t background


def encode(labels):
    """The distinct values of an integer array and 0, ascending, and each voxel's place among them."""
    labels = np.asarray(labels)
    if not np.can_cast(labels.dtype, np.int64):
        with np.errstate(invalid="ignore"):
            integers = labels.astype(np.int64)
        if not np.array_equal(integers, labels):
            raise ValueError("labels must be integers that fit in 64 bits")
        labels = integers
    if labels.min(initial=0) < 0 or labels.max(initial=0) >= 2**16:
        values = np.union1d(labels, [0])
        return values, np.searchsorted(values, labels).astype(np.int32)
    # Counting is many times faster than sorting.
    result = labels.astype(np.int32, order="C")
    cdef int32_t[::1] codes = result.reshape(-1), places = np.zeros(int(labels.max(initial=0)) + 1, np.int32)
    cdef Py_ssize_t i
    places[0] = 1
    with nogil:
        for i in range(codes.shape[0]):
            places[codes[i]] = 1
    values, places = np.flatnonzero(places), np.cumsum(places, dtype=np.int32) - 1
    with nogil:
        for i in range(codes.shape[0]):
            codes[i] = places[codes[i]]
    return values, result


def count_agreement(const int32_t[::1] codes, const int32_t[::1] places, const int32_t[::1] others, int32_t n):
    """(3, n): how often each number below n stands in places[codes], in `others`, and in both at once."""
    if len(codes) != len(others) or np.min(codes) < 0 or np.max(codes) >= len(places):
        raise ValueError("the codes do not fit")
    if min(np.min(places), np.min(others)) < 0 or max(np.max(places), np.max(others)) > n:
        raise ValueError("the codes are out of range")
    result = np.zeros((3, n + 1), np.int64)
    cdef int64_t[:, ::1] counts = result
    cdef Py_ssize_t i = 0, start
    cdef int32_t own
    with nogil:
        while i < codes.shape[0]:
            start, own = i, places[codes[i]]
            while i < codes.shape[0] and codes[i] == codes[start] and others[i] == others[start]:
                i += 1
            counts[0, own] += i - start
            counts[1, others[start]] += i - start
            counts[2, own] += (i - start) * (own == others[start])
    return result[:, :n]


cdef inline bint is_uniform(const int32_t* codes, const Cell* cell) noexcept nogil:
    cdef const int32_t* low = codes + cell.origin
    cdef const int32_t* high = low + cell.step[0]
    cdef Py_ssize_t line = cell.step[1], column = cell.step[2]
    cdef int32_t code = low[0]
    return not (
        (low[column] ^ code) | (low[line] ^ code) | (low[line + column] ^ code) | (high[0] ^ code)
        | (high[column] ^ code) | (high[line] ^ code) | (high[line + column] ^ code)
    )


cdef void tally_corners(const int32_t* codes, const Cell* cell, Tally* tally) noexcept nogil:
    """Sums the corners' weights by code, leaving out corners that weigh under half a unit of a vote."""
    cdef Py_ssize_t[8] voxels
    cdef float[8] weights
    cdef int corner, slot, later
    cdef int32_t code
    weigh_corners(cell, voxels, weights)
    tally.length = 0
    for corner in range(8):
        if weights[corner] * (2 * VOTE_UNITS) < 1:
            continue
        code = codes[voxels[corner]]
        slot = 0
        while slot < tally.length and tally.codes[slot] < code:
            slot += 1
        if slot == tally.length or tally.codes[slot] != code:
            for later in range(tally.length, slot, -1):
                tally.codes[later], tally.weights[later] = tally.codes[later - 1], tally.weights[later - 1]
            tally.codes[slot], tally.weights[slot] = code, 0
            tally.length += 1
        tally.weights[slot] += weights[corner]


cdef void survey_run(
    const Route* route, Py_ssize_t number, const int32_t* codes, int32_t* winners, uint8_t* counts
) noexcept nogil:
    cdef Run run
    cdef Cell cell
    cdef Tally tally
    cdef int member, slot, best
    cdef Py_ssize_t voxel
    follow_run(route, number, &run)
    for member in range(run.length):
        if not run.inside[member]:
            continue
        voxel = run.first_voxel + member
        find_cell(&route.source, &run, member, &cell)
        if is_uniform(codes, &cell):
            winners[voxel], counts[voxel] = codes[cell.origin], 1
            continue
        tally_corners(codes, &cell, &tally)
        best = 0
        for slot in range(1, tally.length):
            if tally.weights[slot] > tally.weights[best]:
                best = slot
        winners[voxel], counts[voxel] = tally.codes[best], tally.length


cdef object check_codes(Pullback pullback, codes):
    if np.shape(codes) != pullback.source_shape:
        raise ValueError(f"the labels have shape {np.shape(codes)}, not {pullback.source_shape}")
    return np.require(codes, np.int32, "CAE").ravel()


def survey(Pullback pullback not None, codes, *, int n_threads=1):
    """For each target voxel, the heaviest code around it and how many codes meet there. Outside, both are 0."""
    cdef const Route* route = &pullback.route
    cdef const int32_t[::1] source = check_codes(pullback, codes)
    result = np.zeros(pullback.target_shape, np.int32), np.zeros(pullback.target_shape, np.uint8)
    cdef int32_t[::1] winners = result[0].ravel()
    cdef uint8_t[::1] counts = result[1].ravel()
    cdef Py_ssize_t number
    n_threads = team_size(&route.target, n_threads)
    for number in prange(count_runs(&route.target), nogil=True, num_threads=n_threads):
        survey_run(route, number, &source[0], &winners[0], &counts[0])
    return result


cdef void vote_run(
    const Route* route, Py_ssize_t number, const int32_t* codes, const int32_t* winners,
    const int64_t* starts, int32_t* out_codes, uint32_t* out_votes,
) noexcept nogil:
    cdef Run run
    cdef Cell cell
    cdef Tally tally
    cdef int member, slot
    cdef int64_t start, count
    follow_run(route, number, &run)
    for member in range(run.length):
        start = starts[run.first_voxel + member]
        count = starts[run.first_voxel + member + 1] - start
        if count == 1:
            out_codes[start], out_votes[start] = winners[run.first_voxel + member], VOTE_UNITS
        elif count > 1:
            find_cell(&route.source, &run, member, &cell)
            tally_corners(codes, &cell, &tally)
            for slot in range(min(count, tally.length)):
                out_codes[start + slot] = tally.codes[slot]
                out_votes[start + slot] = <uint32_t>(tally.weights[slot] * VOTE_UNITS + 0.5)


def vote(Pullback pullback not None, codes, *, int n_threads=1):
    """One label map's votes on the target lattice: the CSR arrays (votes, codes, row starts)."""
    cdef const Route* route = &pullback.route
    cdef const int32_t[::1] source = check_codes(pullback, codes)
    heaviest, counts = survey(pullback, codes, n_threads=n_threads)
    row_starts = np.zeros(counts.size + 1, np.int64)
    cdef int64_t[::1] starts = row_starts
    cdef const uint8_t[::1] each = counts.ravel()
    cdef Py_ssize_t number
    with nogil:
        for number in range(each.shape[0]):
            starts[number + 1] = starts[number] + each[number]
    n_entries = row_starts[counts.size]
    result = np.zeros(n_entries, np.uint32), np.zeros(n_entries, np.int32), row_starts
    if n_entries == 0:
        return result
    cdef const int32_t[::1] winners = heaviest.ravel()
    cdef uint32_t[::1] out_votes = result[0]
    cdef int32_t[::1] out_codes = result[1]
    n_threads = team_size(&route.target, n_threads)
    for number in prange(count_runs(&route.target), nogil=True, num_threads=n_threads):
        vote_run(route, number, &source[0], &winners[0], &starts[0], &out_codes[0], &out_votes[0])
    return result


cdef void add_shares(const Table* table, const Cell* cell, float* out, Py_ssize_t stride) noexcept nogil:
    """Adds each code's interpolated share to out[code * stride]."""
    cdef Py_ssize_t[8] voxels
    cdef float[8] weights
    cdef int corner
    cdef int64_t entry, start, stop
    weigh_corners(cell, voxels, weights)
    for corner in range(8):
        if weights[corner] == 0:
            continue
        start, stop = table.starts[voxels[corner]], table.starts[voxels[corner] + 1]
        if start == stop:
            out[table.background * stride] += weights[corner]
        for entry in range(start, stop):
            out[table.codes[entry] * stride] += weights[corner] * table.shares[entry]


cdef int32_t take_largest(const Table* table, const Cell* cell, float* sums) noexcept nogil:
    """The code with the largest sum among those of the cell's corners, whose sums are set back to 0."""
    cdef int32_t code, best = table.background
    cdef float largest = sums[best]
    cdef int edge
    cdef Py_ssize_t voxel
    cdef int64_t entry
    sums[best] = 0
    for edge in range(4):
        # The rows of two neighbours along the last axis follow one another.
        voxel = cell.origin + (edge >> 1) * cell.step[0] + (edge & 1) * cell.step[1]
        for entry in range(table.starts[voxel], table.starts[voxel + cell.step[2] + 1]):
            code = table.codes[entry]
            if sums[code] > largest or (sums[code] == largest and code < best):
                best, largest = code, sums[code]
            sums[code] = 0
    return best


cdef void choose_run(
    const Route* route, Py_ssize_t number, const Table* table, float* sums, int32_t* out
) noexcept nogil:
    cdef Run run
    cdef Cell cell
    cdef int member
    follow_run(route, number, &run)
    out += run.first_voxel
    for member in range(run.length):
        if not run.inside[member]:
            out[member] = table.background
            continue
        find_cell(&route.source, &run, member, &cell)
        if is_uniform(table.winners, &cell):  # a code that wins at every corner wins between them
            out[member] = table.winners[cell.origin]
        else:
            add_shares(table, &cell, sums, 1)
            out[member] = take_largest(table, &cell, sums)


cdef void spread_run(const Route* route, Py_ssize_t number, const Table* table, float* out) noexcept nogil:
    cdef Run run
    cdef Cell cell
    cdef int member
    follow_run(route, number, &run)
    out += run.first_voxel
    for member in range(run.length):
        if run.inside[member]:
            find_cell(&route.source, &run, member, &cell)
            add_shares(table, &cell, out + member, route.target.n_voxels)
        else:
            out[table.background * route.target.n_voxels + member] += 1


cdef class Shares:
    """Votes in CSR form, checked once and scaled to sum to 1 a voxel. A voxel without any is background."""

    cdef Table table
    cdef tuple arrays  # what the table points into
    cdef Py_ssize_t n_voxels, n_codes

    def __cinit__(self, votes, codes, starts, int32_t n_codes, int32_t background):
        # The spare last entry gives even an empty table an address.
        cdef float[::1] shares = np.append(np.asarray(votes, np.float32), np.float32(0))
        cdef const int32_t[::1] own_codes = np.append(np.asarray(codes, np.int32), np.int32(background))
        cdef const int64_t[::1] own_starts = np.array(starts, np.int64, order="C")
        self.n_voxels, self.n_codes = len(own_starts) - 1, n_codes
        bounds = np.asarray(own_starts)
        if (
            self.n_voxels < 1
            or not len(shares) == len(own_codes) == int(own_starts[self.n_voxels]) + 1
            or own_starts[0] != 0
            or (bounds[1:] < bounds[:self.n_voxels]).any()
            or not 0 <= np.min(own_codes) <= np.max(own_codes) < n_codes
        ):
            raise ValueError("the votes are not a table of one row a voxel and one column a label")
        cdef int32_t[::1] winners = np.full(self.n_voxels, background, np.int32)
        self.arrays = np.asarray(winners), shares, own_codes, own_starts
        self.table = Table(&own_starts[0], &own_codes[0], &shares[0], &winners[0], background)

        cdef Py_ssize_t voxel
        cdef int64_t entry
        cdef float total, largest
        with nogil:
            for voxel in range(self.n_voxels):
                total = largest = 0
                for entry in range(own_starts[voxel], own_starts[voxel + 1]):
                    total += shares[entry]
                    if shares[entry] > largest:
                        winners[voxel], largest = own_codes[entry], shares[entry]
                for entry in range(own_starts[voxel], own_starts[voxel + 1]):
                    shares[entry] /= total

    cdef const Route* check(self, Pullback pullback) except NULL:
        if pullback.route.source.n_voxels != self.n_voxels:
            raise ValueError(f"the votes have {self.n_voxels} voxels, not the shape {pullback.source_shape}")
        return &pullback.route

    def winners(self):
        """Each voxel's most voted code, flat."""
        return self.arrays[0].copy()

    def choose(self, Pullback pullback not None, *, int n_threads=1):
        """The code with the largest interpolated share at each target voxel."""
        cdef const Route* route = self.check(pullback)
        n_threads = team_size(&route.target, n_threads)
        result = np.empty(pullback.target_shape, np.int32)
        cdef int32_t[::1] out = result.ravel()
        cdef float[:, ::1] sums = np.zeros((n_threads, self.n_codes + CACHE_LINE), np.float32)
        cdef Py_ssize_t number
        for number in prange(count_runs(&route.target), nogil=True, num_threads=n_threads):
            choose_run(route, number, &self.table, &sums[threadid(), 0], &out[0])
        return result

    def add_to(self, Pullback pullback not None, float[:, ::1] out not None, *, int n_threads=1):
        """Adds the interpolated shares to `out`, which is (codes, target voxels)."""
        cdef const Route* route = self.check(pullback)
        if out.shape[0] != self.n_codes or out.shape[1] != route.target.n_voxels:
            raise ValueError(f"the sums must have shape {(self.n_codes, route.target.n_voxels)}")
        cdef Py_ssize_t number
        n_threads = team_size(&route.target, n_threads)
        for number in prange(count_runs(&route.target), nogil=True, num_threads=n_threads):
            spread_run(route, number, &self.table, &out[0, 0])
