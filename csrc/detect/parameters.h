/* Proposals that change the logarithm of a parameter. Each returns its log ratio. */
#ifndef SPLEAF_DETECT_PARAMETERS_H
#define SPLEAF_DETECT_PARAMETERS_H

#include "detect/priors.h"

#define EMPIRICAL_DRAW_PROBABILITY 0.6 /* if quantiles are available */
#define PRIOR_DRAW_PROBABILITY 0.25    /* of the other proposals; the rest are random walks */
#define MIN_PARAMETER_STEP 0.08
#define MAX_PARAMETER_STEP 1.5

/* The density of `draw_empirical` at x. */
static double compute_empirical_density(const usual_values *quantiles, double x) {
  for (int cell = 0; cell < USUAL_CELLS; cell++) {
    const double low = quantiles->edges[cell];
    const double high = quantiles->edges[cell + 1];
    if (x >= low && x < high) return 1 / (USUAL_CELLS * (high - low));
  }
  return 0;
}

static double draw_empirical(generator *rng, const usual_values *quantiles) {
  const int64_t cell = draw_index(rng, USUAL_CELLS);
  return draw_uniform_between(rng, quantiles->edges[cell], quantiles->edges[cell + 1]);
}

/* Proposes a new x. For a draw from the prior, q cancels the prior and the ratio is 1. A random
 * walk is symmetric, so its ratio is the prior ratio. An empirical draw multiplies that by
 * q(x)/q(x'), and is rejected if x is outside the range of `quantiles`, which may be NULL. */
static double propose_parameter(generator *rng, const log_prior *prior,
                                const usual_values *quantiles, double *x) {
  const double previous = *x;
  double log_ratio = 0;
  if (quantiles && draw_bernoulli(rng, EMPIRICAL_DRAW_PROBABILITY)) {
    *x = draw_empirical(rng, quantiles);
    log_ratio = log(compute_empirical_density(quantiles, previous) /
                    compute_empirical_density(quantiles, *x));
  } else if (draw_bernoulli(rng, PRIOR_DRAW_PROBABILITY)) {
    *x = draw_log_prior(rng, prior);
    return 0;
  } else {
    *x += draw_multiscale_step(rng, MIN_PARAMETER_STEP, MAX_PARAMETER_STEP);
  }
  return log_ratio + evaluate_log_prior(prior, *x) - evaluate_log_prior(prior, previous);
}

/* Probabilities of each rotation proposal. Otherwise it is a random walk of the coherence. */
#define ROTATION_DRAW_PROBABILITY 0.35
#define ROTATION_OCTAVE_PROBABILITY 0.15
#define ROTATION_STEP_PROBABILITY 0.3

#define MIN_PERIOD_STEP 0.01
#define MAX_PERIOD_STEP 0.5
#define MIN_COHERENCE_STEP 0.2
#define MAX_COHERENCE_STEP 1

/* Changes the rotation's period, its coherence, or both. As above, a draw from their joint prior
 * has a ratio of 1. The other proposals are symmetric shifts of the logarithms, so their ratio is
 * the joint prior's. */
static double propose_rotation(const problem *p, generator *rng, double *parameters) {
  const double octave_end = ROTATION_DRAW_PROBABILITY + ROTATION_OCTAVE_PROBABILITY;
  const double step_end = octave_end + ROTATION_STEP_PROBABILITY;
  const double kind = draw_uniform(rng);
  if (kind < ROTATION_DRAW_PROBABILITY) {
    draw_rotation(p, rng, parameters);
    return 0;
  }
  const double previous_log_prior = compute_rotation_log_prior(p, parameters);
  if (kind < octave_end) { /* the period is halved or doubled, at the same decay time */
    const double step = draw_bernoulli(rng, 0.5) ? -LN_2 : LN_2;
    parameters[ROTATION_PERIOD] += step;
    parameters[COHERENCE] -= step;
  } else if (kind < step_end) {
    parameters[ROTATION_PERIOD] += draw_multiscale_step(rng, MIN_PERIOD_STEP, MAX_PERIOD_STEP);
  } else {
    parameters[COHERENCE] += draw_multiscale_step(rng, MIN_COHERENCE_STEP, MAX_COHERENCE_STEP);
  }
  return compute_rotation_log_prior(p, parameters) - previous_log_prior;
}

#endif
