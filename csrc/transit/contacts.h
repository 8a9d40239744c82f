/* The contact times of a transit. Rows outside them are skipped, and an exposure is integrated
 * piecewise between them, since the flux is not smooth at a contact. */
#ifndef SPLEAF_TRANSIT_CONTACTS_H
#define SPLEAF_TRANSIT_CONTACTS_H

#include "orbit/elements.h"
#include "vector/elementary.h"

/* Lengths are in stellar radii. psi = theta + omega is the angle from the node, and the planet is
 * in front where its sine is positive. */
typedef struct {
  orbit o;
  double p, a, cos_i, u1, u2;
} transit;

/* The squared sky-projected separation, in front of the star, at cos psi = x. */
INLINE vec compute_distance_squared(const transit *tr, vec x) {
  const vec sine_squared = (1 - x) * (1 + x);
  const vec inverse_radius = 1 + tr->o.k * x + tr->o.h * sqrt_v(sine_squared);
  const vec d = tr->a * (1 - tr->o.e) * (1 + tr->o.e) / inverse_radius;
  return d * d * (x * x + tr->cos_i * tr->cos_i * sine_squared);
}

/* The cos psi of the closest approach. */
static double find_closest_approach(const transit *tr) {
  double low = -1, high = 1;
  while (high - low > 1e-10) {
    const double middle = (low + high) / 2, step = (high - low) / 64;
    const vec sides = compute_distance_squared(tr, (vec){middle - step, middle + step});
    low = sides[0] > sides[1] ? middle - step : low;
    high = sides[0] > sides[1] ? high : middle + step;
  }
  return (low + high) / 2;
}

/* The cos psi at which the distance rises to z: before the closest approach, then after it. */
static vec find_crossings(const transit *tr, double closest, double z) {
  vec inside = splat(closest), outside = {1, -1};
  for (int iteration = 0; iteration < 42; iteration++) {
    const vec middle = (inside + outside) / 2;
    const bits is_inside = (bits)(compute_distance_squared(tr, middle) < z * z);
    inside = blend(is_inside, middle, inside);
    outside = blend(is_inside, outside, middle);
  }
  return outside;
}

/* The orbital phase in turns from t_ref to cos psi = x, modulo an integer. It increases with
 * psi. */
static double compute_orbital_phase(const orbit *o, double x) {
  const double y = sqrt((1 - x) * (1 + x));
  const double root = sqrt((1 - o->e) * (1 + o->e));
  const double e_sine = o->k * y - o->h * x, e_cosine = o->k * x + o->h * y; /* of theta */
  const double longitude =
      acos(x) - 2 * atan(e_sine / (1 + root + e_cosine)) - root * e_sine / (1 + e_cosine);
  return (longitude - o->longitude) / (2 * PI);
}

enum { CONTACTS = 4 };

/* Writes the contacts to `turns` in order; in a grazing transit the middle two coincide. Returns
 * false if there is no transit. */
static bool find_contacts(const transit *tr, bool with_inner, double turns[CONTACTS]) {
  const double closest = find_closest_approach(tr);
  if (!(compute_distance_squared(tr, splat(closest))[0] < (1 + tr->p) * (1 + tr->p))) return false;
  const vec outer = find_crossings(tr, closest, 1 + tr->p);
  const vec inner = with_inner ? find_crossings(tr, closest, fabs(1 - tr->p)) : outer;
  const double cosines[CONTACTS] = {outer[0], inner[0], inner[1], outer[1]};
  for (int j = 0; j < CONTACTS; j++) turns[j] = compute_orbital_phase(&tr->o, cosines[j]);
  return true;
}

#endif
