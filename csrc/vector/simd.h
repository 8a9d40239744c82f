/* Vectors of LANES doubles, and loops that unroll. */
#ifndef SPLEAF_VECTOR_SIMD_H
#define SPLEAF_VECTOR_SIMD_H

#include "isa.h"

/* Each isa_*.c defines LANES first; the default of 2 needs no instruction set extension. */
#ifndef LANES
#define LANES 2
#endif

#define INLINE static inline __attribute__((always_inline))

#define PRAGMA(text) _Pragma(#text)
#ifdef __clang__
/* Given a count, Clang unrolls before it inlines, which takes it minutes. */
#pragma clang diagnostic ignored "-Wpass-failed"
#define UNROLL_UP_TO(count) PRAGMA(clang loop unroll(full))
#else
#define UNROLL_UP_TO(count) PRAGMA(GCC unroll count)
#endif

/* UNROLL is defined by the file that uses this, as UNROLL_UP_TO(count) or as nothing. */
#define FOR(i, count) UNROLL for (int i = 0, i##_end = (count); i < i##_end; i++)

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef uint64_t bits __attribute__((vector_size(8 * LANES)));

#if LANES == 8
#define EACH_LANE(f) {f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)}
#elif LANES == 4
#define EACH_LANE(f) {f(0), f(1), f(2), f(3)}
#else
#define EACH_LANE(f) {f(0), f(1)}
#endif

#define SIGN_BIT 0x8000000000000000u

INLINE int count_vectors(int count) { return (count + LANES - 1) / LANES; }

INLINE vec splat(double x) { return x - (vec){0}; }

/* `condition` is a vector comparison. */
#define select_lanes(condition, if_true, if_false) blend((bits)(condition), if_true, if_false)
INLINE vec blend(bits mask, vec if_true, vec if_false) {
  return (vec)((mask & (bits)if_true) | (~mask & (bits)if_false));
}

INLINE vec abs_v(vec x) { return (vec)((bits)x & ~SIGN_BIT); }

INLINE double lane_sum(vec x) {
#if LANES == 8
  return _mm512_reduce_add_pd(x);
#elif LANES == 4
  const __m128d half = _mm256_castpd256_pd128(x) + _mm256_extractf128_pd(x, 1);
  return half[0] + half[1];
#else
  return x[0] + x[1];
#endif
}

INLINE bool all_lanes(bits mask) {
  uint64_t all = mask[0];
  for (int lane = 1; lane < LANES; lane++) all &= mask[lane];
  return all;
}

INLINE bool no_lanes(bits mask) {
#if LANES == 4
  return !_mm256_movemask_pd((__m256d)mask);
#else
  return all_lanes(~mask);
#endif
}

/* Unaligned load. If `count` < LANES, lanes from `count` on are 0 and are not read. */
INLINE vec load_lanes(const double *from, int64_t count) {
  vec x = {0};
  if (count >= LANES) {
    memcpy(&x, from, sizeof x);
    return x;
  }
#define PARTIAL(lane) (lane < count ? from[lane] : 0)
  return (vec)EACH_LANE(PARTIAL);
#undef PARTIAL
}

INLINE vec load_integers(const int32_t *from) {
#if LANES == 8
  return _mm512_cvtepi32_pd(_mm256_loadu_si256((const __m256i *)from));
#elif LANES == 4
  return _mm256_cvtepi32_pd(_mm_loadu_si128((const __m128i *)from));
#else
  return (vec){from[0], from[1]};
#endif
}

INLINE void store_lanes(double *to, int64_t count, vec x) {
  if (count >= LANES)
    memcpy(to, &x, sizeof x);
  else
    for (int lane = 0; lane < count; lane++) to[lane] = x[lane];
}

#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (bits){__VA_ARGS__})
#endif

/* Lanes 1, 2, ... of `x`, then lane 0 of `next`. */
INLINE vec slide_down(vec x, vec next) {
#if LANES == 8
  return (vec)_mm512_alignr_epi64((__m512i)next, (__m512i)x, 1);
#elif LANES == 4
  return _mm256_shuffle_pd(x, _mm256_permute2f128_pd(x, next, 0x21), 5);
#else
  return SHUFFLE(x, next, 1, 2);
#endif
}

/* The last lane of `previous`, then lanes 0, 1, ... of `x`. */
INLINE vec slide_up(vec previous, vec x) {
#if LANES == 8
  return (vec)_mm512_alignr_epi64((__m512i)x, (__m512i)previous, 7);
#elif LANES == 4
  return _mm256_shuffle_pd(_mm256_permute2f128_pd(previous, x, 0x21), x, 5);
#else
  return SHUFFLE(previous, x, 1, 2);
#endif
}

/* A mask of the first `count` lanes, or the last if not `first`. `count` is clamped to [0,
 * LANES]. */
INLINE bits make_lane_mask(bool first, int count) {
  static const uint64_t mask_table[24] = {[8] = -1, -1, -1, -1, -1, -1, -1, -1};
  const int clamped = count < 0 ? 0 : count > LANES ? LANES : count;
  bits mask;
  memcpy(&mask, first ? mask_table + 16 - clamped : mask_table + 8 - LANES + clamped, sizeof mask);
  return mask;
}

/* Zeroes the lanes from `count` on. */
INLINE vec mask_first_lanes(int count, vec x) {
  return __builtin_constant_p(count) && count >= LANES
             ? x
             : (vec)((bits)x & make_lane_mask(true, count));
}

/* Lane k is end[-1 - k] if k < count, else 0; no other entry is read. */
INLINE vec load_reversed(const double *end, int count) {
  const bits mask = make_lane_mask(false, count);
#if LANES == 8
  const vec x = _mm512_maskz_loadu_pd(_mm512_movepi64_mask((__m512i)mask), end - 8);
  return SHUFFLE(x, x, 7, 6, 5, 4, 3, 2, 1, 0);
#elif LANES == 4
  return _mm256_permute4x64_pd(_mm256_maskload_pd(end - 4, (__m256i)mask), 0x1b);
#else
  return (vec){mask[1] ? end[-1] : 0, mask[0] ? end[-2] : 0};
#endif
}

INLINE void store_reversed(double *end, int count, vec x) {
#if LANES == 8
  _mm512_mask_storeu_pd(end - 8, _mm512_movepi64_mask((__m512i)make_lane_mask(false, count)),
                        SHUFFLE(x, x, 7, 6, 5, 4, 3, 2, 1, 0));
#else /* AVX2's masked store is slow on AMD's processors */
#define REVERSED(lane) x[LANES - 1 - lane]
  if (count >= LANES)
    store_lanes(end - LANES, LANES, (vec)EACH_LANE(REVERSED));
  else
    UNROLL_UP_TO(3) for (int k = 0; k < LANES - 1; k++) if (k < count) end[-1 - k] = x[k];
#undef REVERSED
#endif
}

#define LIST(...) __VA_ARGS__
#define EXCHANGE(x, distance, low, high)                                        \
  UNROLL_UP_TO(8) for (int i = 0; i < LANES; i++) {                             \
    if (i & distance) continue;                                                 \
    const vec a = x[i], b = x[i + distance];                                    \
    x[i] = SHUFFLE(a, b, LIST low), x[i + distance] = SHUFFLE(a, b, LIST high); \
  }

INLINE void transpose(vec x[LANES]){
#if LANES == 8
    EXCHANGE(x, 1, (0, 8, 2, 10, 4, 12, 6, 14), (1, 9, 3, 11, 5, 13, 7, 15))
        EXCHANGE(x, 2, (0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15))
            EXCHANGE(x, 4, (0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15))
#elif LANES == 4
    EXCHANGE(x, 1, (0, 4, 2, 6), (1, 5, 3, 7)) EXCHANGE(x, 2, (0, 1, 4, 5), (2, 3, 6, 7))
#else
    EXCHANGE(x, 1, (0, 2), (1, 3))
#endif
}

/* max(minimum, x); a NaN in `x` propagates. */
INLINE vec max_v(double minimum, vec x) {
#if LANES == 8
  return _mm512_max_pd(splat(minimum), x);
#elif LANES == 4
  return _mm256_max_pd(splat(minimum), x);
#elif SPLEAF_X86
  return _mm_max_pd(splat(minimum), x);
#elif SPLEAF_ARM
  return (vec)vmaxq_f64((float64x2_t)splat(minimum), (float64x2_t)x);
#else
  return select_lanes(x < minimum, splat(minimum), x);
#endif
}

INLINE vec sqrt_v(vec x) {
#if LANES == 8
  return _mm512_sqrt_pd(x);
#elif LANES == 4
  return _mm256_sqrt_pd(x);
#elif SPLEAF_X86
  return _mm_sqrt_pd(x);
#elif SPLEAF_ARM
  return (vec)vsqrtq_f64((float64x2_t)x);
#else
  return (vec){sqrt(x[0]), sqrt(x[1])};
#endif
}

#endif
