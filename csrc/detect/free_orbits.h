/* Proposals that change the orbit of a free planet (one without user-specified elements).
 *
 * An orbit is a frequency f, an eccentricity e and a phase, and densities are in df de dphase. The
 * phase's prior is uniform. The choice of proposal is independent of the orbit, so it suffices that
 * each proposal satisfies detailed balance separately. */
#ifndef SPLEAF_DETECT_FREE_ORBITS_H
#define SPLEAF_DETECT_FREE_ORBITS_H

#include "detect/priors.h"

/* A peak of the spectral window: at the observation times, frequency t is near this phase, in
 * turns. */
typedef struct {
  double frequency, phase;
} alias;

/* Proposal distributions adapted during warm-up. They are constant during a call. */
typedef struct {
  table births; /* over frequency */
  const alias *aliases;
  int64_t alias_count;
  const orbit_switch *mode_jumps;
  int64_t mode_jump_count;
  const usual_values *quantiles; /* of each parameter; or NULL */
} adaptive_proposal;

INLINE const usual_values *get_quantiles(const adaptive_proposal *adaptive, int index) {
  return adaptive->quantiles ? adaptive->quantiles + index : NULL;
}

/* Eccentricities are proposed from an approximation of their prior, or uniformly with this
 * probability, so that narrow modes at high eccentricity are found. */
#define UNIFORM_ECC_PROBABILITY 0.25

/* Kumaraswamy's distribution is close to the Beta, and has a quantile in closed form. A
 * user-defined prior is sampled directly. */
static double draw_ecc(const settings *config, generator *rng) {
  if (config->fixed_ecc != NONE) return config->fixed_ecc;
  if (is_tabulated(config->ecc_sums))
    return draw_from_table(rng, config->ecc_sums, 0, config->highest_ecc);
  if (draw_bernoulli(rng, UNIFORM_ECC_PROBABILITY)) return draw_uniform(rng);
  return pow(1 - pow(draw_uniform(rng), 1 / config->ecc_b), 1 / config->ecc_a);
}

/* ln(prior/q) of an eccentricity, where q is the density of `draw_ecc`. */
static double compute_ecc_log_weight(const settings *config, double e) {
  if (config->fixed_ecc != NONE || is_tabulated(config->ecc_sums)) return 0;
  const double a = config->ecc_a;
  const double b = config->ecc_b;
  const double power = pow(e, a);
  const double kumaraswamy = a * b * power / e * pow(1 - power, b - 1);
  return compute_ecc_log_prior(config, e) -
         log(UNIFORM_ECC_PROBABILITY + (1 - UNIFORM_ECC_PROBABILITY) * kumaraswamy);
}

static double draw_frequency(const settings *config, table births, generator *rng) {
  const int64_t cell = draw_cell(rng, births);
  return draw_within_cell(rng, cell, config->lowest, config->highest, births.cells);
}

/* ln(prior/q) of a frequency, where q is the density of `draw_frequency`. */
static double compute_frequency_log_weight(const settings *config, table births, double f) {
  const int64_t cell = find_cell(f, config->lowest, config->highest, births.cells);
  const double density = get_cell_probability(births, cell) * (double)births.cells /
                         (config->highest - config->lowest);
  return compute_frequency_log_prior(config, f) - log(density);
}

/* An independence proposal for the eccentricity and phase: q(x -> x') is q(x'), so the ratio is
 * prior/q at the new value over prior/q at the old. The phase is drawn from its prior, and
 * cancels. */
static double redraw_shape(const settings *config, generator *rng, planet *orbit) {
  const double previous = compute_ecc_log_weight(config, orbit->ecc);
  orbit->ecc = draw_ecc(config, rng);
  orbit->phase = draw_uniform(rng);
  return compute_ecc_log_weight(config, orbit->ecc) - previous;
}

/* As `redraw_shape`, and also redraws the frequency. */
static double redraw_orbit(const settings *config, table births, generator *rng, planet *orbit) {
  const double previous = compute_frequency_log_weight(config, births, orbit->frequency);
  orbit->frequency = draw_frequency(config, births, rng);
  const double log_ratio =
      compute_frequency_log_weight(config, births, orbit->frequency) - previous;
  return log_ratio + redraw_shape(config, rng, orbit);
}

/* Shifts the frequency by `step` at a fixed phase at a random observation time, since the data may
 * constrain the phase at any epoch. The opposite step at the same time inverts it; the Jacobian is
 * 1. */
static void shift_frequency(const problem *p, generator *rng, planet *orbit, double step) {
  orbit->frequency += step;
  orbit->phase -= step * p->rows[draw_index(rng, p->n)].t;
}

/* An isotropic normal step in the plane where sqrt(e) is the radius and the phase is the angle. It
 * is symmetric in area, which is pi de dphase there, so there is no Jacobian. */
static void perturb_shape(generator *rng, planet *orbit, double sigma) {
  const double radius = sqrt(orbit->ecc);
  const double radial = radius + sigma * draw_normal(rng);
  const double tangential = sigma * draw_normal(rng);
  orbit->ecc = radial * radial + tangential * tangential;
  orbit->phase += atan2(tangential, radial) / (2 * PI);
}

/* Probabilities of each random-walk update. Otherwise only the phase changes. */
#define WALK_FREQUENCY_PROBABILITY 0.35
#define WALK_FREQUENCY_AND_SHAPE_PROBABILITY 0.2
#define WALK_SHAPE_PROBABILITY 0.3

/* The step size, in radians, is `phase_uncertainty` times a log-uniform factor, up to a maximum. */
#define MIN_WALK_LOG_FACTOR (-0.5)
#define MAX_WALK_LOG_FACTOR 3
#define MAX_WALK_SIZE 1.5
#define MAX_SHAPE_WALK_SIZE 0.4

/* Per radian of step size: the frequency step in 1/baseline, and the phase step in turns. */
#define FREQUENCY_STEP_SCALE 0.5
#define PHASE_STEP_SCALE 0.2

/* A random-walk step. `phase_uncertainty`, in radians, must not depend on f, e or the phase. Then
 * every step is symmetric, and the ratio is the prior ratio. Returns the eccentricity's part; the
 * caller adds the frequency's. */
static double propose_random_walk(const problem *p, generator *rng, planet *orbit,
                                  double phase_uncertainty) {
  const double previous_ecc = orbit->ecc;
  const double kind = draw_uniform(rng);
  const double factor = exp(draw_uniform_between(rng, MIN_WALK_LOG_FACTOR, MAX_WALK_LOG_FACTOR));
  const double size = fmin(phase_uncertainty * factor, MAX_WALK_SIZE);

  const double frequency_end = WALK_FREQUENCY_PROBABILITY + WALK_FREQUENCY_AND_SHAPE_PROBABILITY;
  const double shape_end = frequency_end + WALK_SHAPE_PROBABILITY;
  if (kind < frequency_end)
    shift_frequency(p, rng, orbit, FREQUENCY_STEP_SCALE * size * draw_normal(rng) / p->baseline);
  if (kind > shape_end)
    orbit->phase += PHASE_STEP_SCALE * size * draw_normal(rng);
  else if (kind > WALK_FREQUENCY_PROBABILITY && p->config->fixed_ecc == NONE)
    perturb_shape(rng, orbit, fmin(size, MAX_SHAPE_WALK_SIZE));
  return compute_ecc_log_prior(p->config, orbit->ecc) -
         compute_ecc_log_prior(p->config, previous_ecc);
}

/* Adds or subtracts a peak of the spectral window, which leaves the model at the observation times
 * nearly unchanged. A negative frequency is reflected.
 *
 * The reverse move uses the same peak with the opposite sign, or the same sign after a reflection.
 * It has the same probability, and shifts and reflections have a Jacobian of 1. So only the
 * frequency's prior enters the ratio. */
static void jump_to_alias(const problem *p, const adaptive_proposal *adaptive, generator *rng,
                          planet *orbit, double phase_uncertainty) {
  const alias *peak = adaptive->aliases + draw_index(rng, adaptive->alias_count);
  const double sign = draw_bernoulli(rng, 0.5) ? -1 : 1;
  orbit->frequency += sign * peak->frequency +
                      FREQUENCY_STEP_SCALE * phase_uncertainty * draw_normal(rng) / p->baseline;
  orbit->phase -= sign * peak->phase;
  if (orbit->frequency < 0) {
    orbit->frequency = -orbit->frequency;
    orbit->phase = -orbit->phase;
  }
}

/* Multiplies or divides the frequency by m = 2 or 3, and preserves a time of periastron.
 *
 * Multiplying scales both f and the phase by m, so the Jacobian is m^2. Dividing selects one of m
 * periastrons, so the reverse move has the probability 1/m. The net factor is m for multiplying and
 * 1/m for dividing. Returns its log, to which the caller adds the frequency's log prior ratio. */
static double jump_to_harmonic(generator *rng, planet *orbit) {
  const int64_t multiple = 2 + draw_index(rng, 2);
  const bool is_upward = draw_bernoulli(rng, 0.5);
  const int64_t periastron = draw_index(rng, multiple);
  const double factor = is_upward ? (double)multiple : 1 / (double)multiple;
  if (!is_upward) orbit->phase += (double)periastron;
  orbit->frequency *= factor;
  orbit->phase *= factor;
  return log(factor);
}

/* Probabilities of each proposal for a free orbit. Otherwise it is a random walk. */
#define REDRAW_SHAPE_PROBABILITY 0.08
#define REDRAW_ORBIT_PROBABILITY 0.12
#define HARMONIC_PROBABILITY 0.04
#define ALIAS_PROBABILITY 0.18

/* Changes the orbit by one of the proposals above, and returns the log ratio. */
static double propose_free_orbit(const problem *p, const adaptive_proposal *adaptive,
                                 generator *rng, planet *orbit, double phase_uncertainty) {
  const double redraw_end = REDRAW_SHAPE_PROBABILITY + REDRAW_ORBIT_PROBABILITY;
  const double harmonic_end = redraw_end + HARMONIC_PROBABILITY;
  const double alias_end = harmonic_end + ALIAS_PROBABILITY;
  const double kind = draw_uniform(rng);
  if (kind < REDRAW_SHAPE_PROBABILITY) return redraw_shape(p->config, rng, orbit);
  if (kind < redraw_end) return redraw_orbit(p->config, adaptive->births, rng, orbit);

  const double previous_log_prior = compute_frequency_log_prior(p->config, orbit->frequency);
  double log_ratio = 0;
  if (kind < harmonic_end)
    log_ratio = jump_to_harmonic(rng, orbit);
  else if (kind < alias_end && adaptive->alias_count > 0)
    jump_to_alias(p, adaptive, rng, orbit, phase_uncertainty);
  else
    log_ratio = propose_random_walk(p, rng, orbit, phase_uncertainty);
  return log_ratio + compute_frequency_log_prior(p->config, orbit->frequency) - previous_log_prior;
}

#endif
