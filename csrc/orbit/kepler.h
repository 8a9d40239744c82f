/* Kepler's equation M = E - e sin E.
 *
 * The method is Markley's (1995): a cubic starter accurate to 4e-4, then one fifth-order
 * correction. It has no branch and no iteration. Each stage runs over a batch, so that the
 * processor can overlap the long dependency chains of adjacent vectors. */
#ifndef SPLEAF_ORBIT_KEPLER_H
#define SPLEAF_ORBIT_KEPLER_H

#include "vector/elementary.h"
#include "vector/simd.h"

enum { KEPLER_BATCH = 16 };

typedef struct {
  vec M[KEPLER_BATCH], e[KEPLER_BATCH]; /* in: |M| <= pi, 0 <= e < 1 or NaN */
  /* Out: E, and the sine and cosine of the true anomaly. */
  vec E[KEPLER_BATCH], sine[KEPLER_BATCH], cosine[KEPLER_BATCH];
} kepler_batch;

/* x^(2/3) to 1e-6, for x > 0. */
INLINE vec pow_two_thirds(vec x) {
  /* The bits of a double are nearly linear in its logarithm. */
  const vec high_word = (vec)((bits)x >> 32 | (bits)splat(0x1p52)) - 0x1p52;
  vec y = (vec)((bits)(high_word * (-1. / 3) + (0x1p52 + 0x553ef0ff)) << 32);
  for (int iteration = 0; iteration < 2; iteration++) {
    const vec error = 1 - x * y * (y * y);
    y += y * error * (error * (2. / 9) + 1. / 3);
  }
  return x * y;
}

#define MARKLEY_SLOPE(e) (1.6 * PI / (PI * PI - 6) / (1 + (e)))
#define CONJUGATE(e) sqrt_v((1 - (e)) * (1 + (e)))

INLINE void solve_kepler(kepler_batch *b, int count, bool is_single_orbit) {
  const vec first = b->e[0], first_slope = MARKLEY_SLOPE(first), first_root = CONJUGATE(first);
  vec d[KEPLER_BATCH], q[KEPLER_BATCH], r[KEPLER_BATCH], w[KEPLER_BATCH];
  for (int k = 0; k < count; k++) {
    const vec M = abs_v(b->M[k]), e = b->e[is_single_orbit ? 0 : k];
    const vec alpha =
        (PI - M) * (is_single_orbit ? first_slope : MARKLEY_SLOPE(e)) + 3 * PI * PI / (PI * PI - 6);
    d[k] = 3 * (1 - e) + alpha * e;
    q[k] = 2 * alpha * d[k] * (1 - e) - M * M;
    r[k] = (3 * alpha * d[k] * (d[k] - 1 + e) + M * M) * M;
    w[k] = r[k] + sqrt_v(q[k] * q[k] * q[k] + r[k] * r[k]);
  }
  for (int k = 0; k < count; k++) w[k] = pow_two_thirds(w[k]);
  for (int k = 0; k < count; k++) {
    const vec denominator = w[k] * (w[k] + q[k]) + q[k] * q[k];
    b->E[k] = (2 * r[k] * w[k] + abs_v(b->M[k]) * denominator) / (denominator * d[k]);
  }
  for (int k = 0; k < count; k++) {
    const vec shifted = b->E[k] * (2 / PI) + ROUNDING_SHIFT, quarters = shifted - ROUNDING_SHIFT;
    const vec reduced = b->E[k] - quarters * (PI / 2) - quarters * 6.123233995736766e-17;
    sincos_reduced(reduced, (bits)shifted, &b->sine[k], &b->cosine[k]);
  }
  for (int k = 0; k < count; k++) {
    /* Series reversion of the Taylor expansion, with the Newton step x. */
    const vec e = b->e[is_single_orbit ? 0 : k], e_sine = e * b->sine[k],
              e_cosine = e * b->cosine[k];
    const vec inverse = 1 / (1 - e_cosine), x = (abs_v(b->M[k]) - b->E[k] + e_sine) * inverse;
    const vec a2 = 0.5 * e_sine * inverse, a3 = (1. / 6) * e_cosine * inverse;
    const vec third = 2 * a2 * a2 - a3, fourth = a2 * (5 * (a3 - a2 * a2) + 1. / 12);
    d[k] = ((fourth * x + third) * x - a2) * x * x + x;
  }
  for (int k = 0; k < count; k++) {
    const vec e = b->e[is_single_orbit ? 0 : k], step = d[k], square = step * step;
    const vec step_sine = step - step * square * (1. / 6),
              versine = square * (0.5 - square * (1. / 24));
    const vec sine = b->sine[k] + (b->cosine[k] * step_sine - b->sine[k] * versine);
    const vec cosine = b->cosine[k] - (b->sine[k] * step_sine + b->cosine[k] * versine);
    const vec inverse = 1 / (1 - e * cosine);
    const bits sign = (bits)b->M[k] & SIGN_BIT;
    b->E[k] = (vec)((bits)(b->E[k] + step) ^ sign);
    b->sine[k] =
        (vec)((bits)((is_single_orbit ? first_root : CONJUGATE(e)) * sine * inverse) ^ sign);
    b->cosine[k] = (cosine - e) * inverse;
  }
}

INLINE int count_batch_vectors(int64_t remaining) {
  return remaining >= KEPLER_BATCH * LANES ? KEPLER_BATCH : count_vectors((int)remaining);
}

#endif
