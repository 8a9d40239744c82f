/* The priors' log densities, each up to a constant, and draws from them. */
#ifndef SPLEAF_DETECT_PRIORS_H
#define SPLEAF_DETECT_PRIORS_H

#include "detect/random.h"

INLINE bool is_tabulated(const double *sums) { return sums[PRIOR_CELLS] > 0; }

/* The normalised log density of a tabulated prior, whose cells span [low, high]. */
static double compute_table_log_density(const double *sums, double x, double low, double high) {
  const table cells = {sums, PRIOR_CELLS};
  return log(get_cell_probability(cells, find_cell(x, low, high, PRIOR_CELLS)) * PRIOR_CELLS /
             (high - low));
}

static double draw_from_table(generator *rng, const double *sums, double low, double high) {
  const table cells = {sums, PRIOR_CELLS};
  return draw_within_cell(rng, draw_cell(rng, cells), low, high, PRIOR_CELLS);
}

INLINE double evaluate_log_prior(const log_prior *prior, double x) {
  if (!(x >= prior->bottom && x <= prior->high)) return -INFINITY;
  if (is_tabulated(prior->sums))
    return compute_table_log_density(prior->sums, x, prior->low, prior->high);
  return fmin(x - prior->low, 0) - prior->slope * fmax(x - prior->knee, 0);
}

/* The integrals of exp(`evaluate_log_prior`): below `low`, and over the whole range. */
INLINE double compute_lower_tail_mass(const log_prior *prior) {
  return -expm1(prior->bottom - prior->low);
}

INLINE double compute_total_mass(const log_prior *prior) {
  if (is_tabulated(prior->sums)) return 1;
  const double upper_tail = -expm1(-prior->slope * (prior->high - prior->knee)) / prior->slope;
  return compute_lower_tail_mass(prior) + (prior->knee - prior->low) + upper_tail;
}

/* Inverts the cumulative mass. It is measured from `low`, so it is negative on the rising part. */
INLINE double draw_log_prior(generator *rng, const log_prior *prior) {
  if (is_tabulated(prior->sums)) return draw_from_table(rng, prior->sums, prior->low, prior->high);
  const double flat = prior->knee - prior->low;
  const double mass =
      compute_total_mass(prior) * draw_uniform(rng) - compute_lower_tail_mass(prior);
  if (mass < 0) return prior->low + log1p(mass);
  if (mass < flat) return prior->low + mass;
  return prior->knee - log1p(-prior->slope * (mass - flat)) / prior->slope;
}

/* An infinite sigma makes this flat. */
static double compute_normal_log_prior(normal_prior prior, double x) {
  return -0.5 * (x - prior.mean) * (x - prior.mean) / (prior.sigma * prior.sigma);
}

/* A Beta distribution truncated at `highest_ecc`, unless the prior is user-defined. */
static double compute_ecc_log_prior(const settings *config, double e) {
  if (e == config->fixed_ecc) return 0;
  if (!(e > 0 && e < config->highest_ecc)) return -INFINITY;
  if (is_tabulated(config->ecc_sums))
    return compute_table_log_density(config->ecc_sums, e, 0, config->highest_ecc);
  return (config->ecc_a - 1) * log(e) + (config->ecc_b - 1) * log1p(-e);
}

/* The density in f of a log-uniform prior, which is lower for the shortest periods. */
static double compute_frequency_log_prior(const settings *config, double f) {
  if (!(f >= config->lowest && f <= config->highest)) return -INFINITY;
  const double weight = f > config->short_from ? config->rarity : 1;
  return log(weight / f);
}

/* The joint prior of the rotation's period and coherence, among a chain's parameters. It is
 * constant within each cell of its table, and the two parameters' own priors only bound it. */
static double compute_rotation_log_prior(const problem *p, const double *parameters) {
  const log_prior *period = p->priors + ROTATION_PERIOD;
  const log_prior *coherence = p->priors + COHERENCE;
  const int64_t period_cells = p->rotation.cells / p->coherence_cells;
  const int64_t i = find_cell(parameters[ROTATION_PERIOD], period->low, period->high, period_cells);
  const int64_t j =
      find_cell(parameters[COHERENCE], coherence->low, coherence->high, p->coherence_cells);
  return log(get_cell_probability(p->rotation, i * p->coherence_cells + j)) +
         evaluate_log_prior(period, parameters[ROTATION_PERIOD]) +
         evaluate_log_prior(coherence, parameters[COHERENCE]);
}

/* The joint log prior of all of a chain's parameters. */
static double compute_parameters_log_prior(const problem *p, const double *parameters) {
  double sum = compute_rotation_log_prior(p, parameters);
  for (int index = COHERENCE + 1; index < p->parameter_count; index++)
    if (is_free(p, index)) sum += evaluate_log_prior(p->priors + index, parameters[index]);
  return sum;
}

static void draw_rotation(const problem *p, generator *rng, double *parameters) {
  const log_prior *period = p->priors + ROTATION_PERIOD;
  const log_prior *coherence = p->priors + COHERENCE;
  const int64_t period_cells = p->rotation.cells / p->coherence_cells;
  const int64_t cell = draw_cell(rng, p->rotation);
  const int64_t i = cell / p->coherence_cells;
  const int64_t j = cell % p->coherence_cells;
  parameters[ROTATION_PERIOD] = draw_within_cell(rng, i, period->low, period->high, period_cells);
  parameters[COHERENCE] =
      draw_within_cell(rng, j, coherence->low, coherence->high, p->coherence_cells);
}

#endif
