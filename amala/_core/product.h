/* Products with the small or banded float32 matrices of a separable transform.
 *
 * BLAS spends longer packing matrices of this size than multiplying them, and knows no bands. Each entry is summed
 * in index order whatever the tile, so a caller may cut a product up in any way and get the same bits.
 */
#ifndef AMALA_PRODUCT_H
#define AMALA_PRODUCT_H

#include "simd.h"

#define TILE_ROWS 4

/* A matrix cut into tiles of so many rows. A tile holds its columns from `first` to `last`, one after another. */
typedef struct {
    const ptrdiff_t *first, *last, *start;
    const float *values;
} Tiles;

/* TILE_ROWS rows by `width` vectors, held in registers. The last vector has `tail` lanes. */
INLINE void row_tile(const float *factors, ptrdiff_t depth, const float *right, ptrdiff_t right_step, float *out,
                     ptrdiff_t out_step, ptrdiff_t n_rows, const int width, const int is_cut, ptrdiff_t tail) {
    vec sum[TILE_ROWS][3], row[3];
    for (int r = 0; r < TILE_ROWS; r++)
        for (int w = 0; w < width; w++) sum[r][w] = v_set(0);
    for (ptrdiff_t k = 0; k < depth; k++, right += right_step, factors += TILE_ROWS) {
        for (int w = 0; w < width; w++)
            row[w] = is_cut && w == width - 1 ? v_load_first(right + w * LANES, tail) : v_load(right + w * LANES);
        for (int r = 0; r < TILE_ROWS; r++)
            for (int w = 0; w < width; w++) sum[r][w] = v_fma(v_set(factors[r]), row[w], sum[r][w]);
    }
    for (int r = 0; r < TILE_ROWS; r++)
        for (int w = 0; w < width; w++)
            if (r < n_rows) v_store_first(out + r * out_step + w * LANES, sum[r][w], w < width - 1 ? LANES : tail);
}

/* out = M[top:bottom, low:high] right, for tiles of TILE_ROWS rows, of which one starts at `top`. */
static void mix_rows(const Tiles *m, ptrdiff_t top, ptrdiff_t bottom, ptrdiff_t low, ptrdiff_t high,
                     const float *right, ptrdiff_t right_step, float *out, ptrdiff_t out_step, ptrdiff_t n_columns) {
    for (; top < bottom; top += TILE_ROWS, out += TILE_ROWS * out_step) {
        ptrdiff_t tile = top / TILE_ROWS, column = 0;
        ptrdiff_t first = m->first[tile] > low ? m->first[tile] : low;
        ptrdiff_t depth = (m->last[tile] < high ? m->last[tile] : high) - first;
        const float *factors = m->values + m->start[tile] + (depth > 0 ? first - m->first[tile] : 0) * TILE_ROWS;
        const float *rows = right + (depth > 0 ? first - low : 0) * right_step;
#define TILE(width, is_cut)                                                                                      \
    row_tile(factors, depth, rows + column, right_step, out + column, out_step, bottom - top, width, is_cut, \
             is_cut ? n_columns - column - (width - 1) * LANES : LANES)
        for (; n_columns - column > 4 * LANES; column += 3 * LANES) TILE(3, 0);
        if (n_columns - column > 3 * LANES) TILE(2, 0), column += 2 * LANES; /* one alone would wait for its sums */
        if (n_columns - column > 2 * LANES) TILE(3, 1);
        else if (n_columns - column > LANES) TILE(2, 1);
        else TILE(1, 1);
#undef TILE
    }
}

INLINE void column_tiles(const Tiles *m, ptrdiff_t n_columns, const float *left, ptrdiff_t left_step, float *out,
                         ptrdiff_t out_step, const int n_rows) {
    for (ptrdiff_t tile = 0; tile * LANES < n_columns; tile++) {
        const float *factors = m->values + m->start[tile];
        vec sum[8];
        for (int r = 0; r < n_rows; r++) sum[r] = v_set(0);
        for (ptrdiff_t k = m->first[tile], last = m->last[tile]; k < last; k++, factors += LANES) {
            vec column = v_load(factors);
            for (int r = 0; r < n_rows; r++) sum[r] = v_fma(v_set(left[r * left_step + k]), column, sum[r]);
        }
        for (int r = 0; r < n_rows; r++)
            v_store_first(out + r * out_step + tile * LANES, sum[r], n_columns - tile * LANES);
    }
}

/* out = left M', for tiles of LANES rows. */
static void mix_columns(const Tiles *m, ptrdiff_t n_columns, const float *left, ptrdiff_t left_step, float *out,
                        ptrdiff_t out_step, ptrdiff_t n_rows) {
#define ROWS(top, count) \
    column_tiles(m, n_columns, left + (top) * left_step, left_step, out + (top) * out_step, out_step, count)
    ptrdiff_t top = 0;
    for (; top + 8 <= n_rows; top += 8) ROWS(top, 8);
    if (top + 6 <= n_rows) ROWS(top, 6), top += 6;
    if (top + 4 <= n_rows) ROWS(top, 4), top += 4;
    if (top + 2 <= n_rows) ROWS(top, 2), top += 2;
    if (top < n_rows) ROWS(top, 1);
#undef ROWS
}

#endif
