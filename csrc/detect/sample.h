/* The routine that advances one ladder's states in place, by as many sweeps as DRAWS holds. */
#ifndef SPLEAF_DETECT_SAMPLE_H
#define SPLEAF_DETECT_SAMPLE_H

#include "detect/arguments.h"
#include "detect/ladder.h"

/* Its options: the generator's key, and the typical number of planets. */
enum { KEY, TYPICAL_COUNT, SAMPLE_OPTIONS };

/* Its arrays, after those in arguments.h. */
enum {
  BETAS = FIRST_ROUTINE_ARRAY, /* in: each rung's inverse temperature */
  BIRTHS,                      /* in: the table of frequencies to propose */
  ALIASES,                     /* in: the peaks of the spectral window */
  MODE_JUMPS,                  /* in: the mode-jump proposals */
  EMPIRICAL_QUANTILES,         /* in: each parameter's quantiles, or empty */
  STOP,                        /* in: a flag that another thread may set to end the call */
  PROGRESS,       /* added to: the count of finished sweeps, which another thread may read */
  DRAWS,          /* out: each rung's state in each sweep */
  OUTLIER_COUNTS, /* added to: how often beta = 1 chains down-weight each row and night */
  SAMPLE_END
};

static bool has_one_chain_per_rung(const problem *p, double *states) {
  bool is_occupied[RUNGS] = {false};
  for (int j = 0; j < RUNGS; j++) {
    const double rung = get_chain_view(p, states, j).head->rung;
    if (!is_index(rung, 0, RUNGS) || is_occupied[(int)rung]) return false;
    is_occupied[(int)rung] = true;
  }
  return true;
}

static bool has_valid_mode_jumps(const problem *p, const spleaf_array *array) {
  const orbit_switch *mode_jumps = array->data;
  for (int64_t j = 0; j < array->size / DOUBLES(orbit_switch); j++) {
    if (!is_index(mode_jumps[j].carried_count, 0, MOST_CARRIED + 1)) return false;
    for (int i = 0; i < mode_jumps[j].carried_count; i++)
      if (!is_index(mode_jumps[j].carried[i].index, 0, p->parameter_count)) return false;
  }
  return true;
}

static int check_sample_arguments(const problem *p, const spleaf_array *args,
                                  const int64_t *options) {
  if (args[STATES].size != RUNGS * p->state_size || args[BETAS].size != RUNGS ||
      args[BIRTHS].size < 2 || args[STOP].size != 1 || args[PROGRESS].size != 1 ||
      args[DRAWS].size % (RUNGS * p->recorded_size) || args[OUTLIER_COUNTS].size != 2 * p->n)
    return SPLEAF_BAD_LENGTH;
  if (args[EMPIRICAL_QUANTILES].size &&
      args[EMPIRICAL_QUANTILES].size != p->parameter_count * DOUBLES(usual_values))
    return SPLEAF_BAD_LENGTH;
  if (!has_one_chain_per_rung(p, args[STATES].data)) return SPLEAF_BAD_CALL;
  if (!has_valid_mode_jumps(p, args + MODE_JUMPS)) return SPLEAF_BAD_CALL;
  if (options[TYPICAL_COUNT] < 0 || options[TYPICAL_COUNT] > p->slots) return SPLEAF_BAD_CALL;
  return SPLEAF_OK;
}

static void load_ladder(ladder *l, const problem *p, double *states) {
  for (int j = 0; j < RUNGS; j++) {
    chain *c = get_chain(l, j);
    *c = get_chain_view(p, states, j);
    set_beta(l, j, get_rung(l, j));
    for (int slot = 0; slot < p->known_count; slot++)
      if (has_conjunction_prior(p->known + slot)) set_phase_from_conjunction(c->planets + slot);
  }
  for (int j = 0; j < BATCHES; j++) load_chains(l->batches + j);
}

static int run_sweeps(ladder *l, const problem *p, const spleaf_array *args, int typical_count) {
  double *draws = args[DRAWS].data;
  const int64_t stride = RUNGS * p->recorded_size;
  const int64_t sweeps = args[DRAWS].size / stride;
  for (int64_t sweep_index = 0; sweep_index < sweeps; sweep_index++) {
    if (__atomic_load_n((int64_t *)args[STOP].data, __ATOMIC_RELAXED)) break;
    run_mcmc_sweep(l, sweep_index, typical_count, draws + sweep_index * stride,
                   args[OUTLIER_COUNTS].data);
    __atomic_fetch_add((int64_t *)args[PROGRESS].data, 1, __ATOMIC_RELAXED);
    for (int j = 0; j < BATCHES; j++)
      if (l->batches[j].status != SPLEAF_OK) return l->batches[j].status;
  }
  return SPLEAF_OK;
}

static int run_sample(const spleaf_array *args, int64_t count) {
  problem p;
  int status = read_problem(&p, args, count, SAMPLE_OPTIONS, SAMPLE_END - FIRST_ROUTINE_ARRAY);
  if (status != SPLEAF_OK) return status;
  const int64_t *options = (const int64_t *)args[CONFIG].data + FIRST_ROUTINE_OPTION;
  status = check_sample_arguments(&p, args, options);
  if (status != SPLEAF_OK) return status;

  const adaptive_proposal adaptive = {
      .births = {args[BIRTHS].data, args[BIRTHS].size - 1},
      .aliases = args[ALIASES].data,
      .alias_count = args[ALIASES].size / DOUBLES(alias),
      .mode_jumps = args[MODE_JUMPS].data,
      .mode_jump_count = args[MODE_JUMPS].size / DOUBLES(orbit_switch),
      .quantiles = args[EMPIRICAL_QUANTILES].size ? args[EMPIRICAL_QUANTILES].data : NULL};
  ladder l = {.betas = args[BETAS].data, .adaptive = adaptive, .rng = {(uint64_t)options[KEY]}};
  workspace w = {0};
  do { /* once to measure the workspace, and once to lay it out */
    for (int j = 0; j < BATCHES; j++) allocate_batch(&w, &p, l.batches + j);
  } while (workspace_commit(&w));
  if (w.status != SPLEAF_OK) return w.status;

  load_ladder(&l, &p, args[STATES].data);
  status = run_sweeps(&l, &p, args, (int)options[TYPICAL_COUNT]);
  workspace_free(&w);
  return status;
}

#endif
