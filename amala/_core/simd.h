/* The few vector operations that the voxel kernels need, for AVX-512, AVX2 and any other machine.
 *
 *   v_load_first, v_store_first   touch only the first n lanes; the others load as zero
 *   v_clamp                       NaN becomes the lower bound, so an index made from it is safe
 *   v_where_equal(a, b, x)        x where a == b, else zero; (y, y, x) drops the lanes where y is NaN
 *   v_index                       cell[lane] (+)= whole[lane] * stride
 *   v_repeat(p)                   p[0:4] in every group of four lanes
 *   v_group_sum                   the first lane of each group of four gets the sum of its first three
 *   v_corners                     out[c][lane] = pairs[2 * cell[lane] + c]: a cell's face in one load
 */
#ifndef AMALA_SIMD_H
#define AMALA_SIMD_H

#include <stddef.h>
#include <stdint.h>

#if defined(_MSC_VER)
#define INLINE static __forceinline
#else
#define INLINE static inline __attribute__((always_inline))
#endif

#if defined(__AVX512F__) || defined(__AVX2__)
#include <immintrin.h>
#define FACE(lane) _mm_loadu_ps(pairs + 2 * (ptrdiff_t)cell[lane])
#define TRANSPOSE(mm, r0, r1, r2, r3, out)                                      \
    do {                                                                        \
        vec t0 = mm##_unpacklo_ps(r0, r1), t1 = mm##_unpackhi_ps(r0, r1);       \
        vec t2 = mm##_unpacklo_ps(r2, r3), t3 = mm##_unpackhi_ps(r2, r3);       \
        out[0] = mm##_shuffle_ps(t0, t2, 0x44);                                 \
        out[1] = mm##_shuffle_ps(t0, t2, 0xEE);                                 \
        out[2] = mm##_shuffle_ps(t1, t3, 0x44);                                 \
        out[3] = mm##_shuffle_ps(t1, t3, 0xEE);                                 \
    } while (0)
#endif

#if defined(__AVX512F__)

#define LANES 16
typedef __m512 vec;
#define FIRST(n) ((__mmask16)((n) >= LANES ? 0xFFFF : (1u << (n)) - 1))
INLINE vec v_set(float x) { return _mm512_set1_ps(x); }
INLINE vec v_load(const float *p) { return _mm512_loadu_ps(p); }
INLINE void v_store(float *p, vec x) { _mm512_storeu_ps(p, x); }
INLINE vec v_load_first(const float *p, ptrdiff_t n) { return _mm512_maskz_loadu_ps(FIRST(n), p); }
INLINE void v_store_first(float *p, vec x, ptrdiff_t n) { _mm512_mask_storeu_ps(p, FIRST(n), x); }
INLINE vec v_add(vec a, vec b) { return _mm512_add_ps(a, b); }
INLINE vec v_sub(vec a, vec b) { return _mm512_sub_ps(a, b); }
INLINE vec v_mul(vec a, vec b) { return _mm512_mul_ps(a, b); }
INLINE vec v_fma(vec a, vec b, vec c) { return _mm512_fmadd_ps(a, b, c); }
INLINE vec v_clamp(vec x, vec low, vec high) { return _mm512_min_ps(_mm512_max_ps(x, low), high); }
INLINE vec v_truncate(vec x) { return _mm512_cvtepi32_ps(_mm512_cvttps_epi32(x)); }
INLINE vec v_where_equal(vec a, vec b, vec x) {
    return _mm512_maskz_mov_ps(_mm512_cmp_ps_mask(a, b, _CMP_EQ_OQ), x);
}
INLINE void v_index(int32_t *cell, vec whole, int32_t stride, int add) {
    __m512i term = _mm512_mullo_epi32(_mm512_cvttps_epi32(whole), _mm512_set1_epi32(stride));
    _mm512_storeu_si512(cell, add ? _mm512_add_epi32(term, _mm512_loadu_si512(cell)) : term);
}
INLINE vec v_repeat(const float *p) { return _mm512_broadcast_f32x4(_mm_loadu_ps(p)); }
INLINE vec v_group_sum(vec x) { return v_add(v_add(x, _mm512_permute_ps(x, 1)), _mm512_permute_ps(x, 2)); }
INLINE vec four_faces(const float *pairs, const int32_t *cell) {
    vec faces = _mm512_broadcast_f32x4(FACE(0));
    faces = _mm512_mask_broadcast_f32x4(faces, 0x00F0, FACE(4));
    faces = _mm512_mask_broadcast_f32x4(faces, 0x0F00, FACE(8));
    return _mm512_mask_broadcast_f32x4(faces, 0xF000, FACE(12));
}
INLINE void v_corners(const float *pairs, const int32_t *cell, vec *out) {
    vec r0 = four_faces(pairs, cell), r1 = four_faces(pairs, cell + 1);
    vec r2 = four_faces(pairs, cell + 2), r3 = four_faces(pairs, cell + 3);
    TRANSPOSE(_mm512, r0, r1, r2, r3, out);
}

#elif defined(__AVX2__)

#define LANES 8
typedef __m256 vec;
#define FIRST(n) _mm256_cmpgt_epi32(_mm256_set1_epi32((int)(n)), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7))
INLINE vec v_set(float x) { return _mm256_set1_ps(x); }
INLINE vec v_load(const float *p) { return _mm256_loadu_ps(p); }
INLINE void v_store(float *p, vec x) { _mm256_storeu_ps(p, x); }
INLINE vec v_load_first(const float *p, ptrdiff_t n) {
    return n >= LANES ? v_load(p) : _mm256_maskload_ps(p, FIRST(n));
}
INLINE void v_store_first(float *p, vec x, ptrdiff_t n) {
    if (n >= LANES) v_store(p, x);
    else _mm256_maskstore_ps(p, FIRST(n), x);
}
INLINE vec v_add(vec a, vec b) { return _mm256_add_ps(a, b); }
INLINE vec v_sub(vec a, vec b) { return _mm256_sub_ps(a, b); }
INLINE vec v_mul(vec a, vec b) { return _mm256_mul_ps(a, b); }
INLINE vec v_fma(vec a, vec b, vec c) { return _mm256_fmadd_ps(a, b, c); }
INLINE vec v_clamp(vec x, vec low, vec high) { return _mm256_min_ps(_mm256_max_ps(x, low), high); }
INLINE vec v_truncate(vec x) { return _mm256_cvtepi32_ps(_mm256_cvttps_epi32(x)); }
INLINE vec v_where_equal(vec a, vec b, vec x) { return _mm256_and_ps(_mm256_cmp_ps(a, b, _CMP_EQ_OQ), x); }
INLINE void v_index(int32_t *cell, vec whole, int32_t stride, int add) {
    __m256i term = _mm256_mullo_epi32(_mm256_cvttps_epi32(whole), _mm256_set1_epi32(stride));
    if (add) term = _mm256_add_epi32(term, _mm256_loadu_si256((const __m256i *)cell));
    _mm256_storeu_si256((__m256i *)cell, term);
}
INLINE vec v_repeat(const float *p) { return _mm256_broadcast_ps((const __m128 *)p); }
INLINE vec v_group_sum(vec x) { return v_add(v_add(x, _mm256_permute_ps(x, 1)), _mm256_permute_ps(x, 2)); }
INLINE vec two_faces(const float *pairs, const int32_t *cell) {
    return _mm256_insertf128_ps(_mm256_castps128_ps256(FACE(0)), FACE(4), 1);
}
INLINE void v_corners(const float *pairs, const int32_t *cell, vec *out) {
    vec r0 = two_faces(pairs, cell), r1 = two_faces(pairs, cell + 1);
    vec r2 = two_faces(pairs, cell + 2), r3 = two_faces(pairs, cell + 3);
    TRANSPOSE(_mm256, r0, r1, r2, r3, out);
}

#else

#define LANES 4
#define EACH(statement) for (int i = 0; i < LANES; i++) statement
#define LANEWISE(value) { vec out = {0}; EACH(AT(out) = (value)); return out; }
#if defined(__GNUC__) /* these become SSE2 or NEON */
typedef float vec __attribute__((vector_size(16)));
typedef int32_t lane_bits __attribute__((vector_size(16)));
#define AT(x) (x)[i]
INLINE vec v_add(vec a, vec b) { return a + b; }
INLINE vec v_sub(vec a, vec b) { return a - b; }
INLINE vec v_mul(vec a, vec b) { return a * b; }
INLINE vec v_pick(lane_bits first, vec a, vec b) { return (vec)((first & (lane_bits)a) | (~first & (lane_bits)b)); }
INLINE vec v_clamp(vec x, vec low, vec high) { return v_pick(x > low, v_pick(x < high, x, high), low); }
INLINE vec v_truncate(vec x) { return __builtin_convertvector(__builtin_convertvector(x, lane_bits), vec); }
INLINE vec v_where_equal(vec a, vec b, vec x) { return (vec)((a == b) & (lane_bits)x); }
#else
typedef struct { float lane[LANES]; } vec;
#define AT(x) (x).lane[i]
INLINE vec v_add(vec a, vec b) LANEWISE(AT(a) + AT(b))
INLINE vec v_sub(vec a, vec b) LANEWISE(AT(a) - AT(b))
INLINE vec v_mul(vec a, vec b) LANEWISE(AT(a) * AT(b))
INLINE vec v_clamp(vec x, vec low, vec high)
    LANEWISE(AT(x) > AT(low) ? (AT(x) < AT(high) ? AT(x) : AT(high)) : AT(low))
INLINE vec v_truncate(vec x) LANEWISE((float)(int32_t)AT(x))
INLINE vec v_where_equal(vec a, vec b, vec x) LANEWISE(AT(a) == AT(b) ? AT(x) : 0.0f)
#endif
INLINE vec v_fma(vec a, vec b, vec c) { return v_add(v_mul(a, b), c); }
INLINE vec v_set(float x) LANEWISE(x)
INLINE vec v_load(const float *p) LANEWISE(p[i])
INLINE void v_store(float *p, vec x) { EACH(p[i] = AT(x)); }
INLINE vec v_load_first(const float *p, ptrdiff_t n) {
    if (n >= LANES) return v_load(p);
    LANEWISE(i < n ? p[i] : 0.0f)
}
INLINE void v_store_first(float *p, vec x, ptrdiff_t n) {
    if (n >= LANES) v_store(p, x);
    else EACH(if (i < n) p[i] = AT(x));
}
INLINE void v_index(int32_t *cell, vec whole, int32_t stride, int add) {
    EACH(cell[i] = (add ? cell[i] : 0) + (int32_t)AT(whole) * stride);
}
INLINE vec v_repeat(const float *p) { return v_load(p); }
INLINE vec v_group_sum(vec x) {
    float lanes[LANES];
    v_store(lanes, x);
    return v_set(lanes[0] + lanes[1] + lanes[2]);
}
INLINE vec one_corner(const float *pairs, const int32_t *cell) LANEWISE(pairs[2 * (ptrdiff_t)cell[i]])
INLINE void v_corners(const float *pairs, const int32_t *cell, vec *out) {
    for (int corner = 0; corner < 4; corner++) out[corner] = one_corner(pairs + corner, cell);
}

#endif

INLINE double v_sum(vec x) {
    float lanes[LANES];
    double sum = 0;
    v_store(lanes, x);
    for (int i = 0; i < LANES; i++) sum += lanes[i];
    return sum;
}

#endif
