/* Four floats: the weights of one voxel along the last axis, where it lies a fraction f into its cell.
 *
 *   edge_shares(f)         1 - f, f
 *   edge_products(f)       (1 - f)^2, (1 - f) f, f^2, 0
 *   add_scaledN(p, a, w)   p[0:N] += a * w[0:N]
 */
#ifndef AMALA_QUAD_H
#define AMALA_QUAD_H

#include "simd.h"

#if LANES > 4

typedef __m128 quad;
INLINE quad edge_shares(float f) {
    return _mm_fmadd_ps(_mm_set1_ps(f), _mm_setr_ps(-1, 1, 1, 0), _mm_setr_ps(1, 0, 0, 0));
}
INLINE quad edge_products(float f) {
    quad other = _mm_fmadd_ps(_mm_set1_ps(f), _mm_setr_ps(-1, -1, 1, 0), _mm_setr_ps(1, 1, 0, 0));
    return _mm_mul_ps(edge_shares(f), other);
}
INLINE void add_scaled2(float *p, float a, quad w) {
    quad before = _mm_castsi128_ps(_mm_loadl_epi64((const __m128i *)p));
    _mm_storel_epi64((__m128i *)p, _mm_castps_si128(_mm_fmadd_ps(_mm_set1_ps(a), w, before)));
}
INLINE void add_scaled4(float *p, float a, quad w) {
    _mm_storeu_ps(p, _mm_fmadd_ps(_mm_set1_ps(a), w, _mm_loadu_ps(p)));
}

#else

typedef vec quad;
INLINE quad edge_shares(float f) {
    float lanes[4] = {1 - f, f, 0, 0};
    return v_load(lanes);
}
INLINE quad edge_products(float f) {
    float lanes[4] = {(1 - f) * (1 - f), (1 - f) * f, f * f, 0};
    return v_load(lanes);
}
INLINE void add_scaled2(float *p, float a, quad w) {
    for (int i = 0; i < 2; i++) p[i] += a * AT(w);
}
INLINE void add_scaled4(float *p, float a, quad w) { v_store(p, v_fma(v_set(a), w, v_load(p))); }

#endif

#endif
