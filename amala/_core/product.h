/* out = left * right for the small float32 matrices of a separable transform.
 *
 * BLAS spends longer packing matrices of this size than multiplying them. Each entry is summed in
 * index order whatever the tile, so a caller may cut a product up in any way and get the same bits.
 */
#ifndef AMALA_PRODUCT_H
#define AMALA_PRODUCT_H

#include "simd.h"

#define TILE_ROWS 4

/* TILE_ROWS rows by `width` vectors, held in registers. The last vector has `tail` lanes. */
INLINE void product_tile(const float *const *left, ptrdiff_t left_step, ptrdiff_t first, ptrdiff_t last,
                         const float *right, ptrdiff_t right_step, float *out, ptrdiff_t out_step,
                         ptrdiff_t n_rows, const int width, ptrdiff_t tail) {
    vec sum[TILE_ROWS][3], row[3];
    for (int r = 0; r < TILE_ROWS; r++)
        for (int w = 0; w < width; w++) sum[r][w] = v_set(0);
    for (ptrdiff_t k = first; k < last; k++) {
        for (int w = 0; w < width; w++)
            row[w] = v_load_first(right + k * right_step + w * LANES, w < width - 1 ? LANES : tail);
        for (int r = 0; r < TILE_ROWS; r++) {
            vec factor = v_set(left[r][k * left_step]);
            for (int w = 0; w < width; w++) sum[r][w] = v_fma(factor, row[w], sum[r][w]);
        }
    }
    for (int r = 0; r < TILE_ROWS; r++)
        for (int w = 0; w < width; w++)
            if (r < n_rows) v_store_first(out + r * out_step + w * LANES, sum[r][w], w < width - 1 ? LANES : tail);
}

INLINE int column_is_zero(const float *const *left, ptrdiff_t at) {
    return left[0][at] == 0 && left[1][at] == 0 && left[2][at] == 0 && left[3][at] == 0;
}

/* left[r, k] lies at left + r * left_row_step + k * left_step, so a transpose costs nothing. */
static void product(const float *left, ptrdiff_t left_row_step, ptrdiff_t left_step, const float *right,
                    ptrdiff_t right_step, float *out, ptrdiff_t out_step, ptrdiff_t n_rows, ptrdiff_t n_inner,
                    ptrdiff_t n_columns) {
    const ptrdiff_t panel = 12 * LANES; /* so many columns of `right` stay in cache for all rows */
    for (ptrdiff_t start = 0; start < n_columns; start += panel) {
        ptrdiff_t stop = start + panel < n_columns ? start + panel : n_columns;
        for (ptrdiff_t top = 0; top < n_rows; top += TILE_ROWS) {
            const float *rows[TILE_ROWS];
            ptrdiff_t first = 0, last = n_inner, column = start;
            for (int r = 0; r < TILE_ROWS; r++) rows[r] = left + (top + r < n_rows ? top + r : top) * left_row_step;
            /* Interpolation matrices are banded. */
            while (first < last && column_is_zero(rows, first * left_step)) first++;
            while (first < last && column_is_zero(rows, (last - 1) * left_step)) last--;
#define TILE(width, tail)                                                                                  \
    product_tile(rows, left_step, first, last, right + column, right_step, out + top * out_step + column, \
                 out_step, n_rows - top, width, tail)
            for (; column + 3 * LANES <= stop; column += 3 * LANES) TILE(3, LANES);
            if (stop - column > 2 * LANES) TILE(3, stop - column - 2 * LANES);
            else if (stop - column > LANES) TILE(2, stop - column - LANES);
            else if (stop > column) TILE(1, stop - column);
#undef TILE
        }
    }
}

#endif
