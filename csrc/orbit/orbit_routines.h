/* The routines for Kepler's equation, and for the radial velocity of an orbit. */
#ifndef SPLEAF_ORBIT_ORBIT_ROUTINES_H
#define SPLEAF_ORBIT_ORBIT_ROUTINES_H

#include "arrays.h"
#include "orbit/elements.h"
#include "orbit/kepler.h"
#include "vector/elementary.h"
#include "vector/simd.h"

/* In: M, and one e or one for each. Out: E in [-pi, pi], sine and cosine of the true anomaly; NaN
 * unless 0 <= e < 1. */
static int run_kepler(const spleaf_array *args, int64_t count) {
  if (count != 6) return SPLEAF_BAD_CALL;
  const int64_t n = args[1].size;
  const bool is_single_orbit = args[2].size == 1;
  if (!have_size(args + 3, 3, n) || (!is_single_orbit && args[2].size != n))
    return SPLEAF_BAD_LENGTH;
  const double *anomaly = args[1].data, *eccentricity = args[2].data;
  double *E = args[3].data, *sine = args[4].data, *cosine = args[5].data;
  kepler_batch b;
  for (int64_t first = 0; first < n; first += KEPLER_BATCH * LANES) {
    const int vectors = count_batch_vectors(n - first);
    for (int64_t k = 0, i = first; k < vectors; k++, i += LANES) {
      const vec M = load_lanes(anomaly + i, n - i);
      const vec e = is_single_orbit ? splat(*eccentricity) : load_lanes(eccentricity + i, n - i);
      const vec turns = M * (0.5 / PI) + ROUNDING_SHIFT - ROUNDING_SHIFT;
      /* 2 pi in three parts, the first two short enough for exact products. */
      const vec reduced =
          M - turns * 0x1.921fb5p2 - turns * 0x1.110b46p-24 - turns * 0x1.1a62633145c07p-52;
      b.M[k] = select_lanes(abs_v(M) < 0x1p40, reduced, splat(NAN));
      b.e[k] = select_lanes((e >= 0) & (e < 1), e, splat(NAN));
    }
    if (is_single_orbit)
      solve_kepler(&b, vectors, true);
    else
      solve_kepler(&b, vectors, false);
    for (int64_t k = 0, i = first; k < vectors; k++, i += LANES) {
      store_lanes(E + i, n - i, b.E[k]);
      store_lanes(sine + i, n - i, b.sine[k]);
      store_lanes(cosine + i, n - i, b.cosine[k]);
    }
  }
  return SPLEAF_OK;
}

/* In: t and the elements. Out: the velocity, and sine and cosine of the true anomaly. */
static int run_orbit(const spleaf_array *args, int64_t count) {
  if (count != ORBIT_REST + 3) return SPLEAF_BAD_CALL;
  const int64_t n = args[ORBIT_T].size;
  const spleaf_array *out = args + ORBIT_REST;
  if (!have_size(args + ORBIT_PERIOD, 6, 1) || !have_size(out, 3, n)) return SPLEAF_BAD_LENGTH;
  const orbit o = read_orbit(args);
  if (!o.valid) {
    fill_arrays(out, 3, NAN);
    return SPLEAF_OK;
  }
  const double *t = args[ORBIT_T].data, frequency = 1 / o.period;
  const double phase = (o.longitude - atan2(o.sin_omega, o.cos_omega)) / (2 * PI);
  double *velocity = out[0].data, *sine = out[1].data, *cosine = out[2].data;
  kepler_batch b;
  b.e[0] = splat(o.e);
  for (int64_t first = 0; first < n; first += KEPLER_BATCH * LANES) {
    const int vectors = count_batch_vectors(n - first);
    for (int64_t k = 0, i = first; k < vectors; k++, i += LANES) {
      const vec turns = (load_lanes(t + i, n - i) - o.t_ref) * frequency + phase;
      b.M[k] = select_lanes(abs_v(turns) < 0x1p48,
                            turns - (turns + ROUNDING_SHIFT - ROUNDING_SHIFT), splat(NAN));
      if (o.e == 0) sincos_turns(b.M[k], &b.sine[k], &b.cosine[k]);
      b.M[k] *= 2 * PI;
    }
    if (o.e > 0) solve_kepler(&b, vectors, true);
    for (int64_t k = 0, i = first; k < vectors; k++, i += LANES) {
      const vec shape = b.cosine[k] * o.cos_omega - b.sine[k] * o.sin_omega + o.k;
      store_lanes(velocity + i, n - i, o.K * shape);
      store_lanes(sine + i, n - i, b.sine[k]);
      store_lanes(cosine + i, n - i, b.cosine[k]);
    }
  }
  return SPLEAF_OK;
}

/* In: t, the elements, sine and cosine of the true anomaly, the velocity's adjoint. Out: the
 * adjoint of each element; 0 for invalid elements. */
static int run_orbit_reverse(const spleaf_array *args, int64_t count) {
  if (count != ORBIT_REST + 9) return SPLEAF_BAD_CALL;
  const int64_t n = args[ORBIT_T].size;
  const spleaf_array *inputs = args + ORBIT_REST, *out = inputs + 3;
  if (!have_size(args + ORBIT_PERIOD, 6, 1) || !have_size(inputs, 3, n) || !have_size(out, 6, 1))
    return SPLEAF_BAD_LENGTH;
  const orbit o = read_orbit(args);
  const double *t = args[ORBIT_T].data, *sine = inputs[0].data, *cosine = inputs[1].data;
  const double *velocity_bar = inputs[2].data;
  const double e = o.e, square = (1 - e) * (1 + e), root = sqrt(square), cube = square * root;
  const double shift = e * (1 + root + square) / (1 + root);
  vec total = {0}, K_sum = {0}, M_sum = {0}, M_t_sum = {0}, e_sum = {0}, omega_sum = {0};
  for (int64_t i = 0; i < n && o.valid; i += LANES) {
    const vec s = load_lanes(sine + i, n - i), c = load_lanes(cosine + i, n - i);
    const vec bar = load_lanes(velocity_bar + i, n - i), inverse_radius = 1 + e * c;
    const vec angle_bar = -bar * (s * o.cos_omega + c * o.sin_omega);
    const vec M_bar = angle_bar * inverse_radius * inverse_radius;
    total += bar;
    K_sum += bar * (c * o.cos_omega - s * o.sin_omega);
    M_sum += M_bar;
    M_t_sum += M_bar * (load_lanes(t + i, n - i) - o.t_ref);
    e_sum += angle_bar * s * (1 + inverse_radius);
    omega_sum -=
        angle_bar * (shift + c * (1 + inverse_radius)); /* d/d omega at fixed longitude, over e */
  }
  const double longitude_bar = o.K * lane_sum(M_sum) / cube, mean_motion = 2 * PI / o.period;
  const double e_bar = o.K * lane_sum(e_sum) / square, omega_bar = o.K * lane_sum(omega_sum) / cube;
  const double bars[6] = {-o.K * lane_sum(M_t_sum) / cube * mean_motion / o.period,
                          lane_sum(K_sum) + o.k * lane_sum(total),
                          longitude_bar,
                          -longitude_bar * mean_motion,
                          o.cos_omega * e_bar - o.sin_omega * omega_bar + o.K * lane_sum(total),
                          o.sin_omega * e_bar + o.cos_omega * omega_bar};
  for (int k = 0; k < 6; k++) *(double *)out[k].data = o.valid ? bars[k] : 0;
  return SPLEAF_OK;
}

#endif
