/* The flux at a batch of instants, each of which adds to one row, and its derivatives. */
#ifndef SPLEAF_TRANSIT_SAMPLES_H
#define SPLEAF_TRANSIT_SAMPLES_H

#include "orbit/kepler.h"
#include "transit/contacts.h"
#include "transit/disc.h"

enum { SAMPLES = KEPLER_BATCH * LANES };

/* Sums over the samples, of the adjoint times a derivative of the occulted flux. */
typedef struct {
  vec S[3], p, a, cos_i, e;
  vec longitude, longitude_turns; /* the second also times the turns since t_ref */
  vec omega;                      /* d/d omega at fixed longitude, over e */
} transit_sums;

typedef struct {
  transit tr;
  disc d;
  double scale; /* converts occulted flux to the change in relative flux */
  int count;
  double turns[SAMPLES], weights[SAMPLES];
  int64_t rows[SAMPLES];
  double *flux;           /* accumulated in the forward pass */
  const double *flux_bar; /* input of the reverse pass */
  double *t_bar;          /* accumulated in the reverse pass, unless NULL */
  transit_sums sums;
} samples;

INLINE void solve_orbit(const samples *s, int vectors, kepler_batch *b) {
  const orbit *o = &s->tr.o;
  const double phase = (o->longitude - atan2(o->sin_omega, o->cos_omega)) / (2 * PI);
  b->e[0] = splat(o->e);
  for (int k = 0; k < vectors; k++) {
    const vec turns = load_lanes(s->turns + k * LANES, LANES) + phase;
    b->M[k] = turns - (turns + ROUNDING_SHIFT - ROUNDING_SHIFT);
    if (o->e == 0) sincos_turns(b->M[k], &b->sine[k], &b->cosine[k]);
    b->M[k] *= 2 * PI;
  }
  if (o->e > 0) solve_kepler(b, vectors, true);
}

/* The planet's position: distance d from the star, angle psi, and sky-projected separation z. */
typedef struct {
  vec inverse_radius, d, sin_psi, cos_psi, z;
} position;

INLINE position compute_position(const transit *tr, vec sine, vec cosine) {
  const orbit *o = &tr->o;
  position location = {.inverse_radius = 1 + o->e * cosine,
                       .sin_psi = sine * o->cos_omega + cosine * o->sin_omega,
                       .cos_psi = cosine * o->cos_omega - sine * o->sin_omega};
  location.d = splat(tr->a * (1 - o->e) * (1 + o->e));
  if (o->e > 0) location.d /= location.inverse_radius;
  const vec sky_y = tr->cos_i * location.sin_psi;
  location.z = location.d * sqrt_v(location.cos_psi * location.cos_psi + sky_y * sky_y);
  return location;
}

/* Pulls `z_bar` back to the orbital elements. Returns the adjoint of the mean longitude. */
INLINE vec pull_back_separation(samples *s, const position *location, vec sine, vec cosine,
                                vec z_bar) {
  const transit *tr = &s->tr;
  const double e = tr->o.e, square = (1 - e) * (1 + e), root = sqrt(square), cube = square * root;
  const double shift = e * (1 + root + square) / (1 + root);
  const vec common =
      z_bar * location->d * location->d * location->sin_psi / max_v(1e-150, location->z);
  const vec psi_bar = common * location->cos_psi * (tr->cos_i * tr->cos_i - 1);
  const vec log_d_bar = z_bar * location->z;
  const vec d_bar = log_d_bar * location->inverse_radius * (1 / square); /* times a */
  s->sums.cos_i += common * location->sin_psi * tr->cos_i;
  s->sums.a += log_d_bar;
  s->sums.e += psi_bar * sine * (1 + location->inverse_radius) * (1 / square) - d_bar * cosine;
  s->sums.omega -= psi_bar * (shift + cosine * (1 + location->inverse_radius)) * (1 / cube) +
                   d_bar * sine * (1 / root);
  return psi_bar * location->inverse_radius * location->inverse_radius * (1 / cube) +
         d_bar * sine * (e / root);
}

INLINE void evaluate_samples(samples *s, bool reverse) {
  const int vectors = count_vectors(s->count);
  /* Pad the last vector by repeating a sample with weight 0. */
  for (int j = s->count; j < vectors * LANES; j++) {
    s->turns[j] = s->turns[j - 1];
    s->rows[j] = s->rows[j - 1];
    s->weights[j] = 0;
  }
  kepler_batch b;
  solve_orbit(s, vectors, &b);
  position location[KEPLER_BATCH];
  for (int k = 0; k < vectors; k++) location[k] = compute_position(&s->tr, b.sine[k], b.cosine[k]);
  for (int k = 0; k < vectors; k++) {
    const int64_t *rows = s->rows + k * LANES;
    const occulted_flux occulted = compute_occulted_flux(&s->d, location[k].z, reverse);
    vec weight = s->scale * load_lanes(s->weights + k * LANES, LANES);
    if (!reverse) {
      weight *= s->d.c[0] * occulted.S[0] + s->d.c[1] * occulted.S[1] + s->d.c[2] * occulted.S[2];
      for (int lane = 0; lane < LANES; lane++) s->flux[rows[lane]] += weight[lane];
      continue;
    }
#define ADJOINT(lane) s->flux_bar[rows[lane]]
    weight *= (vec)EACH_LANE(ADJOINT);
#undef ADJOINT
    for (int n = 0; n < 3; n++) s->sums.S[n] += weight * occulted.S[n];
    s->sums.p += weight * occulted.dS_dp;
    const vec longitude_bar =
        pull_back_separation(s, location + k, b.sine[k], b.cosine[k], weight * occulted.dS_dz);
    s->sums.longitude += longitude_bar;
    s->sums.longitude_turns += longitude_bar * load_lanes(s->turns + k * LANES, LANES);
    for (int lane = 0; s->t_bar && lane < LANES; lane++)
      s->t_bar[rows[lane]] += longitude_bar[lane] * (2 * PI / s->tr.o.period);
  }
  s->count = 0;
}

static void flush_samples(samples *s) {
  if (s->flux)
    evaluate_samples(s, false);
  else
    evaluate_samples(s, true);
}

INLINE void add_sample(samples *s, int64_t row, double turns, double weight) {
  s->rows[s->count] = row;
  s->turns[s->count] = turns;
  s->weights[s->count] = weight;
  if (++s->count == SAMPLES) flush_samples(s);
}

#endif
