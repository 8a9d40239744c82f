/* The update of one outlier level, of a row or of a night, conditional on all other variables.
 *
 * A level adds a variance. Each class of rows has unknown rates of the levels, with a Dirichlet
 * prior. Integrating the rates out leaves a Polya urn: a level's prior odds are its weight plus the
 * number of others in the class that have it. The likelihood depends on the level only through the
 * leave-one-out residual r, which is normal with the variance v + added(level). So
 *
 *   P(level | all else) is proportional to urn[level] N(r; 0, v + added(level))^beta. */
#ifndef SPLEAF_DETECT_LEVELS_H
#define SPLEAF_DETECT_LEVELS_H

#include "detect/random.h"

typedef struct {
  double weight[CLASSES][LEVELS];
} urn;

static urn fill_urn(const problem *p, const chain *c) {
  urn u;
  memcpy(u.weight, p->config->level_weight, sizeof u.weight);
  for (int64_t i = 0; i < p->n; i++) {
    const row *r = p->rows + i;
    if (r->row_class != NONE) u.weight[(int)r->row_class][(int)c->row_levels[i]]++;
    if (r->night_class != NONE) u.weight[(int)r->night_class][(int)c->night_levels[i]]++;
  }
  return u;
}

/* Draws a level with probability proportional to `weight`. */
static int draw_level(generator *rng, const double weight[LEVELS]) {
  double total = 0;
  for (int level = 0; level < LEVELS; level++) total += weight[level];
  double remaining = total * draw_uniform(rng);
  for (int level = 0; level < LEVELS - 1; level++) {
    remaining -= weight[level];
    if (!(remaining > 0)) return level;
  }
  return LEVELS - 1;
}

/* The leave-one-out prediction for one row or night. */
typedef struct {
  double square;   /* r^2 */
  double variance; /* v */
  double unit;     /* a level adds its multiple of this variance */
  const double *multiples;
  double beta;
} leave_one_out;

INLINE double compute_level_log_likelihood(const leave_one_out *x, int level) {
  const double variance = x->variance + x->unit * x->multiples[level];
  return -0.5 * x->beta * (log(variance) + x->square / variance);
}

/* A Metropolis step that proposes from the urn. That cancels the prior, so R is the ratio of the
 * likelihoods. It seldom proposes a change, and so rarely needs a logarithm. */
static int draw_level_metropolis(generator *rng, const leave_one_out *x,
                                 const double urn_weight[LEVELS], int level) {
  const int other = draw_level(rng, urn_weight);
  if (other == level) return level;
  return accept_proposal(
             rng, compute_level_log_likelihood(x, other) - compute_level_log_likelihood(x, level))
             ? other
             : level;
}

/* A Gibbs step: a draw from the probabilities above, which is always accepted. */
static int draw_level_gibbs(generator *rng, const leave_one_out *x,
                            const double urn_weight[LEVELS]) {
  double log_likelihood[LEVELS], odds[LEVELS];
  double max_log_likelihood = -INFINITY;
  for (int level = 0; level < LEVELS; level++) {
    log_likelihood[level] = compute_level_log_likelihood(x, level);
    max_log_likelihood = fmax(max_log_likelihood, log_likelihood[level]);
  }
  for (int level = 0; level < LEVELS; level++)
    odds[level] = urn_weight[level] * exp(log_likelihood[level] - max_log_likelihood);
  return draw_level(rng, odds);
}

#define MAX_METROPOLIS_CHI2 4 /* r^2/v below this (2 sigma) uses the cheaper step */

/* Returns the new level, and updates the urn. The choice of step depends on r and v but not on the
 * level, so both leave the target distribution invariant. */
static int sample_level(generator *rng, const leave_one_out *x, double urn_weight[LEVELS],
                        int level) {
  urn_weight[level]--;
  if (x->square < MAX_METROPOLIS_CHI2 * x->variance)
    level = draw_level_metropolis(rng, x, urn_weight, level);
  else
    level = draw_level_gibbs(rng, x, urn_weight);
  urn_weight[level]++;
  return level;
}

#endif
