/* Mode jumps, which add or remove a marginally detected planet, or move it to an alias.
 *
 * Each mode is a rectangle in frequency and log width, estimated from earlier draws. A mode jump
 * has two modes, of which the second may be empty (no planet). A chain with a planet in one mode
 * moves it to the other; a chain with none gains one if the second is empty. So each jump is its
 * own reverse, and its selection probability cancels.
 *
 * When a planet is removed, noise or a regressor must absorb its signal in the same move. So the
 * parameters that differ between the two modes are transformed jointly, by quantile mapping. */
#ifndef SPLEAF_DETECT_MODE_JUMPS_H
#define SPLEAF_DETECT_MODE_JUMPS_H

#include "detect/planet_moves.h"

INLINE bool is_mode_empty(const orbit_box *mode) {
  return !(mode->high_frequency > mode->low_frequency);
}

INLINE bool is_in_mode(const planet *orbit, const orbit_box *mode) {
  return orbit->frequency > mode->low_frequency && orbit->frequency < mode->high_frequency &&
         orbit->log_width > mode->low_width && orbit->log_width < mode->high_width;
}

static planet draw_in_mode(const settings *config, const orbit_box *mode, generator *rng) {
  planet orbit = {0};
  orbit.frequency = draw_uniform_between(rng, mode->low_frequency, mode->high_frequency);
  orbit.log_width = draw_uniform_between(rng, mode->low_width, mode->high_width);
  orbit.ecc = draw_ecc(config, rng);
  orbit.phase = draw_uniform(rng);
  return orbit;
}

/* The part of the log ratio for adding an orbit from `draw_in_mode` to `other_count` planets.
 * Negate it for a removal.
 *
 * Adding a free planet to m multiplies the prior by (m + 1) r prior(orbit); see
 * `compute_birth_log_ratio`. The reverse move selects that planet with probability 1, so here the m
 * + 1 does not cancel. */
static double compute_insertion_log_ratio(const problem *p, const orbit_box *mode,
                                          const planet *orbit, int other_count) {
  const settings *config = p->config;
  const double area =
      (mode->high_frequency - mode->low_frequency) * (mode->high_width - mode->low_width);
  const double orbit_weight = compute_frequency_log_prior(config, orbit->frequency) +
                              compute_ecc_log_weight(config, orbit->ecc) - config->log_normaliser +
                              evaluate_log_prior(&config->width, orbit->log_width) +
                              log(area / compute_total_mass(&config->width));
  return log((other_count - p->known_count + 1) * config->count_ratio) + orbit_weight;
}

/* Maps x from the knots `from` to the knots `to`: piecewise linearly, and by a shift beyond the
 * ends. Swapping `from` and `to` inverts it. Returns the log Jacobian. */
static double map_quantiles(const double *from, const double *to, double *x) {
  int above = 0;
  while (above < QUANTILES && from[above] <= *x) above++;
  const int anchor = above > 0 ? above - 1 : 0;
  const bool is_between = above > 0 && above < QUANTILES;
  const double slope = is_between ? (to[above] - to[anchor]) / (from[above] - from[anchor]) : 1;
  *x = to[anchor] + slope * (*x - from[anchor]);
  return log(slope);
}

/* Maps the parameters from mode `side` to the other, and returns their part of the log ratio. */
static double transform_parameters(const problem *p, const orbit_switch *jump, int side,
                                   double *parameters) {
  double log_ratio = -compute_parameters_log_prior(p, parameters);
  for (int j = 0; j < jump->carried_count; j++) {
    const carried_parameter *parameter = jump->carried + j;
    const int index = (int)parameter->index;
    if (!is_free(p, index)) continue;
    log_ratio +=
        map_quantiles(parameter->knots[side], parameter->knots[1 - side], parameters + index);
  }
  return log_ratio + compute_parameters_log_prior(p, parameters);
}

/* The planets' part of a mode jump. Sets `side` to the index of the source mode. */
static proposal propose_orbit_jump(const problem *p, const orbit_switch *jump, const chain *c,
                                   generator *rng, int *side) {
  const int count = (int)c->head->count;
  proposal move = {.removed = NONE};
  *side = 1; /* unless a planet is found in the first mode */
  for (int slot = p->known_count; slot < count; slot++) {
    for (int mode = 0; mode < 2; mode++) {
      if (!is_in_mode(c->planets + slot, jump->boxes + mode)) continue;
      if (move.removed != NONE) return NO_PROPOSAL;
      move.removed = slot;
      *side = mode;
    }
  }
  const orbit_box *source = jump->boxes + *side;
  const orbit_box *target = jump->boxes + (1 - *side);
  const bool removes = move.removed != NONE;
  if (!removes && (!is_mode_empty(source) || count == p->slots)) return NO_PROPOSAL;

  const int other_count = removes ? count - 1 : count;
  if (removes)
    move.log_ratio -=
        compute_insertion_log_ratio(p, source, c->planets + move.removed, other_count);
  move.adds = !is_mode_empty(target);
  if (move.adds) {
    move.orbit = draw_in_mode(p->config, target, rng);
    if (is_in_mode(&move.orbit, source)) return NO_PROPOSAL; /* the move would be irreversible */
    move.log_ratio += compute_insertion_log_ratio(p, target, &move.orbit, other_count);
  }
  return validate_proposal(p, c, move);
}

static const orbit_switch *draw_mode_jump(const adaptive_proposal *adaptive, generator *rng) {
  return adaptive->mode_jumps + draw_index(rng, adaptive->mode_jump_count);
}

static proposal propose_joint_mode_jump(const problem *p, const adaptive_proposal *adaptive,
                                        const chain *c, generator *rng) {
  const orbit_switch *jump = draw_mode_jump(adaptive, rng);
  int side;
  proposal move = propose_orbit_jump(p, jump, c, rng, &side);
  move.log_ratio += transform_parameters(p, jump, side, c->parameters);
  return move;
}

enum { ORBIT_MODE_JUMPS = 12, JOINT_MODE_JUMPS = 3 }; /* per sweep */

/* Mode jumps at fixed parameters. They reuse the whitened columns, so cost far less than joint
 * ones. */
static void run_orbit_mode_jumps(chain_batch *batch, const adaptive_proposal *adaptive,
                                 generator *rng, vec *current) {
  proposal moves[LANES];
  bool accepted[LANES];
  int side;
  for (int step = 0; step < ORBIT_MODE_JUMPS && adaptive->mode_jump_count > 0; step++) {
    EACH(lane)
      moves[lane] = propose_orbit_jump(batch->p, draw_mode_jump(adaptive, rng),
                                       batch->chains + lane, rng, &side);
    accept_or_reject_orbits(batch, rng, moves, batch->p->linear, current, accepted);
  }
}

static void run_joint_mode_jumps(chain_batch *batch, const adaptive_proposal *adaptive,
                                 generator *rng, vec *current) {
  for (int step = 0; step < JOINT_MODE_JUMPS && adaptive->mode_jump_count > 0; step++)
    run_joint_move(batch, adaptive, rng, propose_joint_mode_jump, current);
}

#endif
