/* A ladder of tempered chains, and one sweep through all of their moves.
 *
 * A chain stays in its lane and changes its rung. The rungs with inverse temperature beta = 1
 * sample the posterior. If all have beta = 1, the chains are independent and never swap. */
#ifndef SPLEAF_DETECT_LADDER_H
#define SPLEAF_DETECT_LADDER_H

#include "detect/noise_moves.h"
#include "detect/outliers.h"
#include "detect/planet_moves.h"
#include "detect/rotation_moves.h"
#include "detect/mode_jumps.h"
#include "detect/width_moves.h"

enum { RUNGS = 4, BATCHES = RUNGS / LANES };

typedef struct {
  chain_batch batches[BATCHES];
  vec current[BATCHES]; /* each chain's tempered marginal ln L */
  const double *betas;  /* the inverse temperature of each rung */
  adaptive_proposal adaptive;
  generator rng;
} ladder;

/* The value for chain j, in an array with one vector per batch. */
#define CHAIN_VALUE(vectors, j) (vectors)[(j) / LANES][(j) % LANES]

static chain *get_chain(ladder *l, int j) { return l->batches[j / LANES].chains + j % LANES; }

static int get_rung(ladder *l, int j) { return (int)get_chain(l, j)->head->rung; }

/* Sets chain j's beta to that of `rung`, which need not be its current rung. */
static void set_beta(ladder *l, int j, int rung) {
  l->batches[j / LANES].beta[j % LANES] = l->betas[rung];
}

/* Proposes swaps between adjacent rungs, paired from `first` on.
 *
 * Let Z(x, h) be the marginal likelihood of the state x at the inverse temperature h. The ladder's
 * density is the product of prior(x) Z(x, h) over its rungs. A swap is its own reverse and the
 * priors cancel:
 *
 *   R = Z(x1, h2) Z(x2, h1) / (Z(x1, h1) Z(x2, h2)).
 *
 * Tempering applies inside the integral, so Z(x, h) is not Z(x, 1)^h and must be recomputed. */
static void swap_rungs(ladder *l, int first) {
  int chain_indices[RUNGS]; /* the chain on each rung */
  for (int j = 0; j < RUNGS; j++) chain_indices[get_rung(l, j)] = j;
  for (int rung = first; rung + 1 < RUNGS; rung += 2) {
    set_beta(l, chain_indices[rung], rung + 1);
    set_beta(l, chain_indices[rung + 1], rung);
  }
  vec swapped[BATCHES];
  for (int j = 0; j < BATCHES; j++) swapped[j] = recompute_marginal_likelihood(l->batches + j);

  for (int rung = first; rung + 1 < RUNGS; rung += 2) {
    const int cold = chain_indices[rung];
    const int hot = chain_indices[rung + 1];
    const double cold_gain = CHAIN_VALUE(swapped, cold) - CHAIN_VALUE(l->current, cold);
    const double hot_gain = CHAIN_VALUE(swapped, hot) - CHAIN_VALUE(l->current, hot);
    if (!accept_proposal(&l->rng, cold_gain + hot_gain)) continue;
    get_chain(l, cold)->head->rung = rung + 1;
    get_chain(l, hot)->head->rung = rung;
    CHAIN_VALUE(l->current, cold) = CHAIN_VALUE(swapped, cold);
    CHAIN_VALUE(l->current, hot) = CHAIN_VALUE(swapped, hot);
  }
  for (int j = 0; j < RUNGS; j++) set_beta(l, j, get_rung(l, j));
}

/* Completes each chain's state with its ln L and a draw of its coefficients. Returns the ln L. */
static vec complete_states(chain_batch *batch, generator *rng) {
  const vec current = recompute_marginal_likelihood(batch);
  bool all[LANES];
  EACH(lane) {
    all[lane] = true;
    batch->chains[lane].head->log_likelihood = current[lane];
  }
  draw_coefficients(batch, rng, all);
  return current;
}

/* Copies each chain's state to `records`, at the index of its rung. */
static void record_draws(const chain_batch *batch, double *records) {
  const int64_t size = batch->p->recorded_size;
  EACH(lane) {
    const state_head *head = batch->chains[lane].head;
    memcpy(records + (int)head->rung * size, head, sizeof(double) * (size_t)size);
  }
}

enum { PLANET_STEPS = 8, STEPS_PER_PLANET = 4 };

/* One sweep, which records a draw for each rung. The number of steps must not depend on the state,
 * so it scales with `typical_count`, the number of planets that the caller estimated in advance. */
static void run_mcmc_sweep(ladder *l, int64_t sweep_index, int typical_count, double *records,
                           double *outlier_counts) {
  /* First the moves that have the linear coefficients integrated out. */
  const int planet_steps = PLANET_STEPS + STEPS_PER_PLANET * typical_count;
  for (int j = 0; j < BATCHES; j++) {
    chain_batch *batch = l->batches + j;
    whiten_all_columns(batch);
    l->current[j] = recompute_marginal_likelihood(batch);
    update_planets(batch, &l->adaptive, &l->rng, planet_steps, l->current + j);
    run_orbit_mode_jumps(batch, &l->adaptive, &l->rng, l->current + j);
    update_widths(batch, &l->adaptive, &l->rng, l->current + j);
  }
  if (l->betas[RUNGS - 1] != l->betas[0]) {
    swap_rungs(l, 0);
    swap_rungs(l, 1);
  }

  /* Then the coefficients are drawn, and the noise is updated conditional on them. */
  for (int j = 0; j < BATCHES; j++) {
    chain_batch *batch = l->batches + j;
    vec current = complete_states(batch, &l->rng);
    record_draws(batch, records);
    if (has_fixed_noise(batch->p)) continue;
    /* A joint move whitens every column again, so each kind runs in only some sweeps. */
    if (sweep_index % 4 == 1) run_planet_noise_move(batch, &l->adaptive, &l->rng, &current);
    if (sweep_index % 4 == 3) run_planet_rotation_move(batch, &l->adaptive, &l->rng, &current);
    run_joint_mode_jumps(batch, &l->adaptive, &l->rng, &current);
    prepare_transitions(batch);
    subtract_mean(batch);
    sweep_outliers(batch, &l->rng, outlier_counts);
    update_noise(batch, &l->adaptive, &l->rng);
  }
}

#endif
