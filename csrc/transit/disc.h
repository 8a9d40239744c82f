/* The flux occulted by an opaque disc of radius p, at a separation z from a star of radius 1.
 *
 * The star's intensity is I = c0 + c1 mu + c2 mu^2. Green's theorem turns the integral over the
 * occulted area into one along its boundary: an arc of the star's limb, of half-angle kappa1, and
 * one of the planet's, of half-angle kappa0. On the latter, mu^2 = 1 - z^2 - p^2 + 2 z p cos(phi),
 * and
 *
 *   S_n = 2/(n + 2) (kappa1 + integral of g_n p (p - z cos phi)),
 *   g = (1, mu + 1/(1 + mu), 1 + mu^2),
 *   dS/dp = 2 p (integral of I),    dS/dz = -2 p (integral of I cos phi),
 *
 * with phi from 0 to kappa0. The same formulas hold inside, across and outside the limb. */
#ifndef SPLEAF_TRANSIT_DISC_H
#define SPLEAF_TRANSIT_DISC_H

#include "transit/quadrature.h"

/* atan2(y, x) for y >= 0, accurate to 1e-13. Returns pi/2 at the origin. */
INLINE vec atan2_upper(vec y, vec x) {
  const vec width = abs_v(x);
  const bits is_steep = (bits)(y >= width);
  const vec small = blend(is_steep, width, y);
  const vec large = max_v(1e-300, blend(is_steep, y, width));
  const bits exceeds_pi_over_8 = (bits)(small > 0.41421356237309503 * large);
  const vec u = blend(exceeds_pi_over_8, small - large, small) /
                blend(exceeds_pi_over_8, small + large, large);
  const vec u2 = u * u, u4 = u2 * u2;
  vec even = splat(1. / 29), odd = splat(1. / 31);
  UNROLL_UP_TO(7) for (int k = 25; k > 0; k -= 4) {
    even = even * u4 + 1. / k;
    odd = odd * u4 + 1. / (k + 2);
  }
  const vec reduced_angle =
      u * (even - odd * u2) + blend(exceeds_pi_over_8, splat(PI / 4), splat(0));
  const vec acute = blend(is_steep, PI / 2 - reduced_angle, reduced_angle);
  return select_lanes(x < 0, PI - acute, acute);
}

/* cos x for |x| <= pi, accurate to 1e-14: 1 - 2 sin^2(x/2), by the Taylor series of the sine. */
INLINE vec cos_reduced(vec x) {
  const vec half = 0.5 * x, square = half * half;
  vec series = splat(1);
  UNROLL_UP_TO(9)
  for (int k = 18; k > 0; k -= 2) series = 1 - square * (1. / (k * (k + 1))) * series;
  return 1 - 2 * square * series * series;
}

/* A planet that is well inside the limb has a smooth, periodic integrand, for which a few equally
 * spaced nodes suffice. This applies if mu^2 stays positive up to |cos phi| = LIMB_MARGIN. */
enum { INNER_NODES = 6, LIMB_MARGIN = 2 };
/* Near the limb, mu has a square-root singularity at the end of the arc, which the substitution phi
 * = kappa0 sin(pi x/2) removes. */
enum { LIMB_NODES = 12, LARGE_LIMB_NODES = MAX_NODES };
#define LARGE_RADIUS_RATIO 0.3

typedef struct {
  double p, c[3];
  double inner_cosines[INNER_NODES];
  quadrature_rule limb; /* of phi/kappa0 */
} disc;

static void prepare_disc(disc *d, double p, double u1, double u2) {
  *d = (disc){.p = p, .c = {1 - u1 - u2, u1 + 2 * u2, -u2}};
  for (int j = 0; j < INNER_NODES; j++) d->inner_cosines[j] = cos(PI * (j + 0.5) / INNER_NODES);
  make_gauss_legendre(&d->limb, p > LARGE_RADIUS_RATIO ? LARGE_LIMB_NODES : LIMB_NODES);
  for (int j = 0; j < d->limb.count; j++) {
    const double angle = PI / 2 * d->limb.nodes[j];
    d->limb.nodes[j] = sin(angle);
    d->limb.weights[j] *= PI / 2 * cos(angle);
  }
}

typedef struct {
  vec S[3];         /* the occulted flux for each power of mu */
  vec dS_dp, dS_dz; /* the derivatives of their sum, weighted by c */
} occulted_flux;

INLINE void add_node(const disc *d, vec z, vec cosine, double weight, bool with_derivatives,
                     occulted_flux *sum) {
  const vec mu2 = max_v(0, (1 - d->p * d->p) - z * (z - 2 * d->p * cosine));
  const vec mu = sqrt_v(mu2);
  const vec line_element = weight * (d->p - z * cosine);
  sum->S[0] += line_element;
  sum->S[1] += line_element * (mu + 1 / (1 + mu));
  sum->S[2] += line_element * mu2;
  if (!with_derivatives) return;
  const vec intensity = weight * (d->c[0] + d->c[1] * mu + d->c[2] * mu2);
  sum->dS_dp += intensity;
  sum->dS_dz -= intensity * cosine;
}

INLINE occulted_flux compute_occulted_flux(const disc *d, vec z, bool with_derivatives) {
  const double p = d->p;
  occulted_flux sum = {0};
  vec kappa0 = splat(PI), kappa1 = splat(0);
  if (all_lanes((bits)(z * (z + 2 * LIMB_MARGIN * p) < 1 - p * p))) {
    UNROLL_UP_TO(6) for (int j = 0; j < INNER_NODES; j++) {
      add_node(d, z, splat(d->inner_cosines[j]), 1. / INNER_NODES, with_derivatives, &sum);
    }
  } else {
    /* Four times the area of the triangle with the sides 1, z and p; 0 if there is none. */
    const vec area = sqrt_v(max_v(0, (z + p + 1) * (z + p - 1) * (1 + z - p) * (1 - z + p)));
    kappa0 = atan2_upper(area, z * z + (p - 1) * (p + 1));
    kappa1 = atan2_upper(area, z * z - (p - 1) * (p + 1));
    for (int j = 0; j < d->limb.count; j++)
      add_node(d, z, cos_reduced(kappa0 * d->limb.nodes[j]), d->limb.weights[j], with_derivatives,
               &sum);
  }
  const vec arc = p * kappa0;
  return (occulted_flux){.S = {kappa1 + arc * sum.S[0], 2. / 3 * (kappa1 + arc * sum.S[1]),
                               0.5 * (kappa1 + arc * (sum.S[0] + sum.S[2]))},
                         .dS_dp = 2 * arc * sum.dS_dp,
                         .dS_dz = 2 * arc * sum.dS_dz};
}

#endif
