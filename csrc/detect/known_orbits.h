/* Proposals that change the orbit of a known planet, whose elements have normal priors.
 *
 * If a planet has a prior on its time of conjunction, its phase follows from its other elements.
 * Otherwise the phase is sampled, with a uniform prior. */
#ifndef SPLEAF_DETECT_KNOWN_ORBITS_H
#define SPLEAF_DETECT_KNOWN_ORBITS_H

#include "detect/free_orbits.h"

INLINE bool has_conjunction_prior(const known_planet *known) {
  return isfinite(known->element[CONJUNCTION].sigma);
}

/* Sets the phase so that theta + omega = pi/2 at the time of conjunction. */
static void set_phase_from_conjunction(planet *orbit) {
  const double e = orbit->ecc;
  const double half_theta = PI / 4 - orbit->omega / 2;
  const double E = 2 * atan2(sqrt(1 - e) * sin(half_theta), sqrt(1 + e) * cos(half_theta));
  orbit->phase = (E - e * sin(E)) / (2 * PI) - orbit->frequency * orbit->conjunction;
}

/* The log ratio of a normal prior at `previous` + `step` and at `previous`. */
static double compute_normal_log_ratio(normal_prior prior, double previous, double step) {
  return compute_normal_log_prior(prior, previous + step) -
         compute_normal_log_prior(prior, previous);
}

/* A step in one element scales with `phase_uncertainty`, capped at this many radians. Its size is
 * log-uniform between the minimum and maximum multiples of that scale. */
#define MAX_PHASE_UNCERTAINTY 0.3
#define MIN_ELEMENT_STEP 0.1
#define MAX_ELEMENT_STEP 8

#define ECC_STEP_SCALE 1
#define OMEGA_STEP_SCALE 6

/* Draws a step for one element. `step_scale` is its change per radian of `phase_uncertainty`. */
static double draw_element_step(generator *rng, normal_prior prior, double step_scale,
                                double phase_uncertainty) {
  const double scale =
      fmin(step_scale * fmin(phase_uncertainty, MAX_PHASE_UNCERTAINTY), prior.sigma);
  return draw_multiscale_step(rng, MIN_ELEMENT_STEP * scale, MAX_ELEMENT_STEP * scale);
}

/* Perturbs one random element, in the quantity that has the normal prior. The step size is
 * independent of that quantity, so the proposal is symmetric, and the ratio is that prior's
 * ratio. */
static double perturb_element(const problem *p, const known_planet *known, generator *rng,
                              planet *orbit, double phase_uncertainty) {
  const int element_index = (int)draw_index(rng, ELEMENTS);
  const normal_prior prior = known->element[element_index];
  if (prior.sigma == 0) return -INFINITY; /* the element is fixed */

  const double f = orbit->frequency;
  const double e = orbit->ecc;
  const double previous[ELEMENTS] = {
      [LOG_PERIOD] = -log(f),
      [CONJUNCTION] = orbit->conjunction,
      [ECCENTRICITY] = e,
      [OMEGA] = orbit->omega,
  };
  /* Using the current period instead would make the proposal asymmetric. */
  const double prior_period = exp(known->element[LOG_PERIOD].mean);
  const double step_scale[ELEMENTS] = {
      [LOG_PERIOD] = FREQUENCY_STEP_SCALE * prior_period / p->baseline,
      [CONJUNCTION] = PHASE_STEP_SCALE / f,
      [ECCENTRICITY] = ECC_STEP_SCALE,
      [OMEGA] = OMEGA_STEP_SCALE,
  };
  const double step = draw_element_step(rng, prior, step_scale[element_index], phase_uncertainty);
  double log_ratio = compute_normal_log_ratio(prior, previous[element_index], step);

  switch (element_index) {
    case LOG_PERIOD: shift_frequency(p, rng, orbit, f * expm1(-step)); break;
    case CONJUNCTION:
      if (has_conjunction_prior(known))
        orbit->conjunction += step;
      else
        orbit->phase += step * f;
      break;
    case ECCENTRICITY:
      orbit->ecc += step;
      if (!(orbit->ecc > 0 && orbit->ecc < p->config->highest_ecc)) return -INFINITY;
      if (isinf(prior.sigma)) /* no user prior: use a free planet's */
        log_ratio =
            compute_ecc_log_prior(p->config, orbit->ecc) - compute_ecc_log_prior(p->config, e);
      break;
    case OMEGA: orbit->omega += step; break;
  }
  if (has_conjunction_prior(known)) set_phase_from_conjunction(orbit);
  return log_ratio;
}

/* The density in f of a normal prior on ln P = -ln f, which includes the Jacobian |d ln P/df|
 * = 1/f. */
static double compute_known_frequency_log_prior(const known_planet *known, double f) {
  return compute_normal_log_prior(known->element[LOG_PERIOD], -log(f)) - log(f);
}

/* A planet with only a period prior, of sigma > 0, uses a free planet's proposals with these
 * probabilities. Otherwise one element is perturbed, as for all other known planets. */
#define KNOWN_REDRAW_PROBABILITY 0.1
#define KNOWN_WALK_PROBABILITY 0.7

/* Changes the orbit, and returns the log ratio. */
static double propose_known_orbit(const problem *p, const known_planet *known, generator *rng,
                                  planet *orbit, double phase_uncertainty) {
  const bool has_only_period_prior = !has_conjunction_prior(known) &&
                                     known->element[LOG_PERIOD].sigma > 0 &&
                                     isinf(known->element[ECCENTRICITY].sigma);
  const double kind = draw_uniform(rng);
  if (!has_only_period_prior || kind >= KNOWN_REDRAW_PROBABILITY + KNOWN_WALK_PROBABILITY)
    return perturb_element(p, known, rng, orbit, phase_uncertainty);
  if (kind < KNOWN_REDRAW_PROBABILITY) return redraw_shape(p->config, rng, orbit);

  const double previous_log_prior = compute_known_frequency_log_prior(known, orbit->frequency);
  const double log_ratio = propose_random_walk(p, rng, orbit, phase_uncertainty);
  return log_ratio + compute_known_frequency_log_prior(known, orbit->frequency) -
         previous_log_prior;
}

#endif
