/* Vectorised exp, sincos and log of a product, accurate to 1-2 ulp. */
#ifndef SPLEAF_VECTOR_ELEMENTARY_H
#define SPLEAF_VECTOR_ELEMENTARY_H

#include "vector/simd.h"

#define PI 3.14159265358979323846
#define LN_2 0.69314718055994530942
/* Adding this rounds to an integer in the low bits. AVX2 has no double-to-int64 conversion. */
#define ROUNDING_SHIFT 0x1.8p52

/* exp(x) = scale (1 + result) for x <= 0; the scale is 0 where exp underflows. */
INLINE vec split_exp(vec x, vec *scale) {
  x = max_v(-709, x);
  const vec shifted = x * (1 / LN_2) + (ROUNDING_SHIFT + 1023),
            k = shifted - (ROUNDING_SHIFT + 1023);
  const vec r = x - k * 0x1.62e42fee00000p-1 - k * 0x1.a39ef35793c76p-33, r2 = r * r;
  *scale = (vec)((bits)shifted << 52);
  vec even = r2 * (1. / 479001600) + 1. / 3628800, odd = r2 * (1. / 6227020800) + 1. / 39916800;
  even = even * r2 + 1. / 40320, odd = odd * r2 + 1. / 362880;
  even = even * r2 + 1. / 720, odd = odd * r2 + 1. / 5040;
  even = even * r2 + 1. / 24, odd = odd * r2 + 1. / 120;
  even = even * r2 + 1. / 2, odd = odd * r2 + 1. / 6;
  return (odd * r + even) * r2 + r;
}

INLINE vec exp_negative(vec x) {
  vec scale;
  const vec remainder_term = split_exp(x, &scale);
  return scale * remainder_term + scale;
}

INLINE vec expm1_negative(vec x) {
  vec scale;
  const vec remainder_term = split_exp(x, &scale);
  return scale * remainder_term + (scale - 1);
}

/* Sine and cosine of r + quadrant pi/2, for |r| <= pi/4; the quadrant is in the low bits. */
INLINE void sincos_reduced(vec r, bits quadrant, vec *sine, vec *cosine) {
  const vec r2 = r * r;
  vec s = r2 * (-1. / 1307674368000) + 1. / 6227020800;
  vec c = r2 * (1. / 20922789888000) - 1. / 87178291200;
  s = s * r2 - 1. / 39916800, c = c * r2 + 1. / 479001600;
  s = s * r2 + 1. / 362880, c = c * r2 - 1. / 3628800;
  s = s * r2 - 1. / 5040, c = c * r2 + 1. / 40320;
  s = s * r2 + 1. / 120, c = c * r2 - 1. / 720;
  s = s * r2 - 1. / 6, c = c * r2 + 1. / 24;
  s = s * r2 * r + r, c = (c * r2 - 0.5) * r2 + 1;
  const bits swap = -(quadrant & 1);
  *sine = (vec)((bits)blend(swap, c, s) ^ (quadrant << 62 & SIGN_BIT));
  *cosine = (vec)((bits)blend(swap, s, c) ^ ((quadrant + 1) << 62 & SIGN_BIT));
}

/* Sine and cosine of 2 pi `turns`, with exact range reduction. Above 2^48 turns the phase is 0. */
INLINE void sincos_turns(vec turns, vec *sine, vec *cosine) {
  const vec quarters = select_lanes(abs_v(turns) > 0x1p48, splat(0), 4 * turns);
  const vec shifted = quarters + ROUNDING_SHIFT;
  sincos_reduced((quarters - (shifted - ROUNDING_SHIFT)) * (PI / 2), (bits)shifted, sine, cosine);
}

/* Accumulates the log of a product of positive numbers, with a single call to log at the end. */
typedef struct {
  vec mantissa, exponent;
} log_product;

INLINE void multiply_log_product(log_product *p, vec x) {
  const bits product = (bits)(p->mantissa * x);
  p->exponent += (vec)(product >> 52 | (bits)splat(0x1p52)) - (0x1p52 + 1023);
  p->mantissa = (vec)((product & 0x000fffffffffffffu) | (bits)splat(1));
}

INLINE double evaluate_log_product(const log_product *p) {
  double mantissa = 1;
  for (int lane = 0; lane < LANES; lane++) mantissa *= p->mantissa[lane];
  return log(mantissa) + LN_2 * lane_sum(p->exponent);
}

#endif
