/* The moves that add, remove and change planets, with the linear terms integrated out.
 *
 * `current` is each chain's tempered marginal ln L, from `compute_marginal_likelihood`. */
#ifndef SPLEAF_DETECT_PLANET_MOVES_H
#define SPLEAF_DETECT_PLANET_MOVES_H

#include "detect/mean.h"
#include "detect/proposals.h"

/* The slot that a proposal empties or fills. */
INLINE int get_target_slot(const chain_batch *batch, int lane, const proposal *move) {
  return move->removed == NONE ? get_planet_count(batch, lane) : move->removed;
}

/* Applies an accepted proposal to a chain's state. */
static void apply_proposal(chain_batch *batch, int lane, const proposal *move) {
  const chain *c = batch->chains + lane;
  const int slot = get_target_slot(batch, lane, move);
  if (move->adds) {
    c->planets[slot] = move->orbit;
    move_slot(batch, lane, get_candidate_slot(batch), slot);
    if (move->removed == NONE) c->head->count++;
  } else { /* the last planet fills the gap */
    const int last = get_planet_count(batch, lane) - 1;
    c->planets[slot] = c->planets[last];
    move_slot(batch, lane, last, slot);
    c->head->count--;
  }
}

/* Computes the columns of each chain's proposed orbit in the candidate slot. */
static void compute_proposal_columns(chain_batch *batch, const proposal moves[LANES]) {
  const planet *orbits[LANES];
  EACH(lane) orbits[lane] = &moves[lane].orbit;
  compute_orbit_columns(batch, orbits, get_candidate_slot(batch));
}

/* Accepts or rejects each chain's proposal, and sets `accepted`. For `first_changed`, see
 * `compute_marginal_likelihood`. */
static void accept_or_reject_orbits(chain_batch *batch, generator *rng, const proposal moves[LANES],
                                    int first_changed, vec *current, bool accepted[LANES]) {
  compute_proposal_columns(batch, moves);
  add_candidate(batch);
  EACH(lane) {
    const proposal *move = moves + lane;
    if (move->removed != NONE) clear_planet_sigma(batch, lane, move->removed);
    if (move->adds)
      set_planet_sigma(batch, lane, get_candidate_slot(batch), &move->orbit,
                       get_target_slot(batch, lane, move));
  }
  const vec proposed = compute_marginal_likelihood(batch, first_changed, true);
  EACH(lane) {
    accepted[lane] =
        accept_proposal(rng, proposed[lane] - (*current)[lane] + moves[lane].log_ratio);
    if (accepted[lane]) {
      (*current)[lane] = proposed[lane];
      apply_proposal(batch, lane, moves + lane);
    }
    set_planet_sigmas(batch, lane);
  }
}

/* The sum of the rows' inverse variances under each chain's noise. */
static vec sum_inverse_variances(const chain_batch *batch) {
  const problem *p = batch->p;
  vec weight = {0};
  for (int64_t i = 0; i < p->n; i++)
    weight +=
        has_fixed_noise(p) ? splat(1 / p->rows[i].variance) : batch->scale[i] * batch->scale[i];
  return weight;
}

/* Runs `steps` updates at fixed noise. The factor's rows for the regressors are reused. */
static void update_planets(chain_batch *batch, const adaptive_proposal *adaptive, generator *rng,
                           int steps, vec *current) {
  const vec information = batch->beta * sum_inverse_variances(batch);
  proposal moves[LANES];
  bool accepted[LANES];
  for (int step = 0; step < steps; step++) {
    EACH(lane)
      moves[lane] = propose_planet_move(batch->p, adaptive, batch->chains + lane, rng,
                                        information[lane], false);
    accept_or_reject_orbits(batch, rng, moves, batch->p->linear, current, accepted);
  }
}

/* Proposes a change of a chain's planets, and modifies its parameters in place to match. */
typedef proposal joint_proposal(const problem *p, const adaptive_proposal *adaptive, const chain *c,
                                generator *rng);

/* A joint update of the planets and the parameters.
 *
 * In chains that accept, the coefficients are redrawn from their conditional, so the ratio uses the
 * marginal likelihoods. In the others they are unchanged, and the transitions and the whitened
 * columns are stale. */
static void run_joint_move(chain_batch *batch, const adaptive_proposal *adaptive, generator *rng,
                           joint_proposal *propose_joint, vec *current) {
  proposal moves[LANES];
  double previous[LANES][batch->p->parameter_count];
  EACH(lane) {
    memcpy(previous[lane], batch->chains[lane].parameters, sizeof previous[lane]);
    moves[lane] = propose_joint(batch->p, adaptive, batch->chains + lane, rng);
  }
  prepare_transitions(batch);
  whiten_all_columns(batch);
  set_sigmas(batch);
  bool accepted[LANES];
  accept_or_reject_orbits(batch, rng, moves, FIRST_REGRESSOR, current, accepted);
  EACH(lane) {
    if (!accepted[lane])
      memcpy(batch->chains[lane].parameters, previous[lane], sizeof previous[lane]);
  }
  recompute_marginal_likelihood(batch);
  draw_coefficients(batch, rng, accepted);
}

#define AMPLITUDE_SKIP_PROBABILITY 0.5 /* that an amplitude is left unchanged */
#define MAX_LOG_AMPLITUDE_SHIFT 3      /* in the log of an amplitude */

/* A birth that lowers some of the noise's log amplitudes, or a death that raises them. */
static proposal propose_planet_noise_move(const problem *p, const adaptive_proposal *adaptive,
                                          const chain *c, generator *rng) {
  proposal move = propose_planet_move(p, adaptive, c, rng, 0, true);
  double *parameters = c->parameters;
  const double sign = move.adds ? -1 : 1;
  const double step_scale = draw_uniform_between(rng, 0, MAX_LOG_AMPLITUDE_SHIFT);
  for (int index = ROTATION_SIGMA; index < get_first_width_index(p); index++) {
    const bool is_ratio = index == SECOND_HARMONIC || index == THIRD_HARMONIC;
    if (is_ratio || !is_free(p, index)) continue;
    if (draw_bernoulli(rng, AMPLITUDE_SKIP_PROBABILITY)) continue;
    const double previous_log_prior = evaluate_log_prior(p->priors + index, parameters[index]);
    parameters[index] += sign * step_scale * draw_uniform(rng);
    move.log_ratio += evaluate_log_prior(p->priors + index, parameters[index]) - previous_log_prior;
  }
  return move;
}

/* A planet and the noise can explain the same signal, which creates separate modes. So here a birth
 * also lowers some amplitudes, and a death raises them.
 *
 * Both draw the shifts from one distribution, independent of the state. The death that undoes a
 * birth needs the same shifts, so their density cancels, and a shift has a Jacobian of 1. The ratio
 * is that of the ordinary birth or death, times that of the amplitudes' priors. */
static void run_planet_noise_move(chain_batch *batch, const adaptive_proposal *adaptive,
                                  generator *rng, vec *current) {
  run_joint_move(batch, adaptive, rng, propose_planet_noise_move, current);
}

#endif
