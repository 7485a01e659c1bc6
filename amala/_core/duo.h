/* Eight floats: two nodes of a vector field, neighbours along the last axis, of four components each.
 *
 *   d_twice(p)               p[0:4] in both halves
 *   d_halves(a, b)           a throughout the first half, b throughout the second
 *   d_totals(a, b, c)        each half holds the sums of that half of a, of b and of c, then zero
 *   d_store_sum(out, p, x)   out[0:4] = p[0:4] + both halves of x
 */
#ifndef AMALA_DUO_H
#define AMALA_DUO_H

#include "simd.h"

#if LANES > 4

typedef __m256 duo;
INLINE duo d_set(float x) { return _mm256_set1_ps(x); }
INLINE duo d_load(const float *p) { return _mm256_loadu_ps(p); }
INLINE void d_store(float *p, duo x) { _mm256_storeu_ps(p, x); }
INLINE duo d_twice(const float *p) { return _mm256_broadcast_ps((const __m128 *)p); }
INLINE duo d_halves(float a, float b) { return _mm256_setr_ps(a, a, a, a, b, b, b, b); }
INLINE duo d_sub(duo a, duo b) { return _mm256_sub_ps(a, b); }
INLINE duo d_mul(duo a, duo b) { return _mm256_mul_ps(a, b); }
INLINE duo d_fma(duo a, duo b, duo c) { return _mm256_fmadd_ps(a, b, c); }
INLINE duo d_totals(duo a, duo b, duo c) {
    return _mm256_hadd_ps(_mm256_hadd_ps(a, b), _mm256_hadd_ps(c, _mm256_setzero_ps()));
}
INLINE void d_store_sum(float *out, const float *p, duo x) {
    __m128 sum = _mm_add_ps(_mm256_castps256_ps128(x), _mm256_extractf128_ps(x, 1));
    _mm_storeu_ps(out, _mm_add_ps(sum, _mm_loadu_ps(p)));
}

#else

typedef struct { vec low, high; } duo;
INLINE duo d_join(vec low, vec high) {
    duo both = {low, high};
    return both;
}
INLINE duo d_set(float x) { return d_join(v_set(x), v_set(x)); }
INLINE duo d_load(const float *p) { return d_join(v_load(p), v_load(p + 4)); }
INLINE void d_store(float *p, duo x) { v_store(p, x.low), v_store(p + 4, x.high); }
INLINE duo d_twice(const float *p) { return d_join(v_load(p), v_load(p)); }
INLINE duo d_halves(float a, float b) { return d_join(v_set(a), v_set(b)); }
INLINE duo d_sub(duo a, duo b) { return d_join(v_sub(a.low, b.low), v_sub(a.high, b.high)); }
INLINE duo d_mul(duo a, duo b) { return d_join(v_mul(a.low, b.low), v_mul(a.high, b.high)); }
INLINE duo d_fma(duo a, duo b, duo c) { return d_join(v_fma(a.low, b.low, c.low), v_fma(a.high, b.high, c.high)); }
INLINE vec half_totals(vec a, vec b, vec c) {
    float x[4], y[4], z[4];
    v_store(x, a), v_store(y, b), v_store(z, c);
    float totals[4] = {x[0] + x[1] + x[2], y[0] + y[1] + y[2], z[0] + z[1] + z[2], 0};
    return v_load(totals);
}
INLINE duo d_totals(duo a, duo b, duo c) {
    return d_join(half_totals(a.low, b.low, c.low), half_totals(a.high, b.high, c.high));
}
INLINE void d_store_sum(float *out, const float *p, duo x) { v_store(out, v_add(v_add(x.low, x.high), v_load(p))); }

#endif

#endif
