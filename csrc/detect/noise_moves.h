/* Updates of the noise parameters, conditional on a draw of the linear coefficients, so that a step
 * costs one pass over the rows. `current` is the residual's untempered ln L. */
#ifndef SPLEAF_DETECT_NOISE_MOVES_H
#define SPLEAF_DETECT_NOISE_MOVES_H

#include "detect/free_orbits.h"
#include "detect/noise.h"
#include "detect/parameters.h"

/* One update of parameter `index` in every chain. ROTATION_PERIOD is updated jointly with
 * COHERENCE. */
static void update_noise_parameter(chain_batch *batch, const adaptive_proposal *adaptive,
                                   generator *rng, int index, vec *current) {
  const problem *p = batch->p;
  if (!is_free(p, index)) return;
  double previous[LANES], previous_coherence[LANES], log_ratio[LANES];
  EACH(lane) {
    double *parameters = batch->chains[lane].parameters;
    previous[lane] = parameters[index];
    previous_coherence[lane] = parameters[COHERENCE];
    if (index == ROTATION_PERIOD)
      log_ratio[lane] = propose_rotation(p, rng, parameters);
    else
      log_ratio[lane] = propose_parameter(rng, p->priors + index, get_quantiles(adaptive, index),
                                          parameters + index);
  }
  if (index < FIRST_AMPLITUDE) prepare_transitions(batch);
  const vec proposed = factorise_noise(batch, false);
  EACH(lane) {
    if (accept_proposal(
            rng, batch->beta[lane] * (proposed[lane] - (*current)[lane]) + log_ratio[lane])) {
      (*current)[lane] = proposed[lane];
    } else {
      batch->chains[lane].parameters[index] = previous[lane];
      batch->chains[lane].parameters[COHERENCE] = previous_coherence[lane];
    }
  }
}

#define MIN_EXCHANGE_STEP 0.3 /* in the log of the ratio of two amplitudes */
#define MAX_EXCHANGE_STEP 4

/* Moves variance from one amplitude to another, in every chain. The data often constrain only the
 * sum of their squares, along which single-parameter updates mix slowly.
 *
 * The step is symmetric in the log of their ratio, at a fixed log of that sum's root. The map to
 * these two from the two log amplitudes has a Jacobian of 1, so the ratio is that of the priors. */
static void exchange_variance(chain_batch *batch, generator *rng, int first, int second,
                              vec *current) {
  const problem *p = batch->p;
  if (!is_free(p, first) || !is_free(p, second)) return;
  double previous_first[LANES], previous_second[LANES], log_ratio[LANES];
  EACH(lane) {
    double *logs = batch->chains[lane].parameters;
    previous_first[lane] = logs[first];
    previous_second[lane] = logs[second];
    const double log_difference = logs[second] - logs[first];
    const double new_log_difference =
        log_difference + draw_multiscale_step(rng, MIN_EXCHANGE_STEP, MAX_EXCHANGE_STEP);
    logs[first] += (log1p(exp(2 * log_difference)) - log1p(exp(2 * new_log_difference))) / 2;
    logs[second] = logs[first] + new_log_difference;
    log_ratio[lane] = evaluate_log_prior(p->priors + first, logs[first]) +
                      evaluate_log_prior(p->priors + second, logs[second]) -
                      evaluate_log_prior(p->priors + first, previous_first[lane]) -
                      evaluate_log_prior(p->priors + second, previous_second[lane]);
  }
  const vec proposed = factorise_noise(batch, false);
  EACH(lane) {
    if (accept_proposal(
            rng, batch->beta[lane] * (proposed[lane] - (*current)[lane]) + log_ratio[lane])) {
      (*current)[lane] = proposed[lane];
    } else {
      batch->chains[lane].parameters[first] = previous_first[lane];
      batch->chains[lane].parameters[second] = previous_second[lane];
    }
  }
}

/* One exchange between two terms with adjacent time scales. */
static void exchange_adjacent_variances(chain_batch *batch, generator *rng, vec *current) {
  const int jitter = FIRST_JITTER + (int)draw_index(rng, batch->p->instruments);
  const int calibration = jitter + batch->p->instruments;
  const int pairs[][2] = {{jitter, calibration},
                          {jitter, FAST_SIGMA},
                          {calibration, FAST_SIGMA},
                          {FAST_SIGMA, ROTATION_SIGMA},
                          {ROTATION_SIGMA, DRIFT_SIGMA}};
  const int *chosen = pairs[draw_index(rng, sizeof pairs / sizeof pairs[0])];
  exchange_variance(batch, rng, chosen[0], chosen[1], current);
}

enum { EXCHANGES = 2 };            /* per sweep */
enum { MAX_INSTRUMENT_STEPS = 6 }; /* per sweep; bounds the cost of many instruments */

/* Updates a random subset of the parameters, chosen independently of the state. */
static void update_noise(chain_batch *batch, const adaptive_proposal *adaptive, generator *rng) {
  const int instrument_parameters = 2 * batch->p->instruments;
  const int start = (int)draw_index(rng, instrument_parameters);
  const int harmonic = SECOND_HARMONIC + (int)draw_index(rng, 2); /* or the third */
  const int time_scale = GROWTH + (int)draw_index(rng, 3);        /* or FAST_TIME, or DRIFT_TIME */
  vec current = factorise_noise(batch, false);

  /* The amplitudes go first, since a rejected time scale leaves the transitions stale. */
  for (int j = 0; j < instrument_parameters && j < MAX_INSTRUMENT_STEPS; j++)
    update_noise_parameter(batch, adaptive, rng, FIRST_JITTER + (start + j) % instrument_parameters,
                           &current);
  update_noise_parameter(batch, adaptive, rng, ROTATION_SIGMA, &current);
  update_noise_parameter(batch, adaptive, rng, harmonic, &current);
  update_noise_parameter(batch, adaptive, rng, FAST_SIGMA, &current);
  update_noise_parameter(batch, adaptive, rng, DRIFT_SIGMA, &current);
  for (int j = 0; j < EXCHANGES; j++) exchange_adjacent_variances(batch, rng, &current);

  update_noise_parameter(batch, adaptive, rng, ROTATION_PERIOD, &current);
  update_noise_parameter(batch, adaptive, rng, time_scale, &current);
  prepare_transitions(batch);
}

#endif
