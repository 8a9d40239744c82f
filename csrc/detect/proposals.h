/* One chain's next proposal for its planets: a birth, a death, or a change of one orbit. */
#ifndef SPLEAF_DETECT_PROPOSALS_H
#define SPLEAF_DETECT_PROPOSALS_H

#include "detect/free_orbits.h"
#include "detect/known_orbits.h"

/* A birth only adds and a death only removes. A change does both, in the same slot. */
typedef struct {
  int removed; /* a slot, or NONE */
  bool adds;
  planet orbit;     /* valid if `adds` */
  double log_ratio; /* ln R without the likelihood ratio */
} proposal;

/* Always rejected. The chains advance in lockstep, so a chain with no valid proposal uses this. */
static const proposal NO_PROPOSAL = {.removed = NONE, .log_ratio = -INFINITY};

/* Probabilities of proposing a birth and a death. Otherwise an orbit is changed. */
typedef struct {
  double birth, death;
} jump_probabilities;

#define BIRTH_PROBABILITY 0.3
#define DEATH_PROBABILITY 0.12

/* The probabilities for a chain with `count` planets. If `jumps_only`, they sum to 1. */
static jump_probabilities get_jump_probabilities(int count, bool jumps_only) {
  if (count == 0) return (jump_probabilities){.birth = 1, .death = 0};
  const double total = jumps_only ? BIRTH_PROBABILITY + DEATH_PROBABILITY : 1;
  return (jump_probabilities){.birth = BIRTH_PROBABILITY / total,
                              .death = DEATH_PROBABILITY / total};
}

/* The log ratio for the birth of `orbit` in a chain with `count` planets. Negate it for the death.
 *
 * A set of m free planets has the prior m! r^m prior(orbit 1) ... prior(orbit m), where r is
 * `count_ratio` and m! counts the permutations. So one more multiplies it by (m + 1) r
 * prior(orbit). The birth is proposed with the density birth q(orbit), and the death that undoes it
 * with the probability death/(m + 1). The orbit is drawn directly, so there is no Jacobian:
 *
 *   ratio = r (death probability at m + 1)/(birth probability at m) prior(orbit)/q(orbit).
 *
 * The phase and the width come from their priors and cancel. The amplitudes are integrated out. */
static double compute_birth_log_ratio(const settings *config, const adaptive_proposal *adaptive,
                                      const planet *orbit, int count, bool jumps_only) {
  const double birth = get_jump_probabilities(count, jumps_only).birth;
  const double death = get_jump_probabilities(count + 1, jumps_only).death;
  const double orbit_weight =
      compute_frequency_log_weight(config, adaptive->births, orbit->frequency) +
      compute_ecc_log_weight(config, orbit->ecc) - config->log_normaliser;
  return log(config->count_ratio * death / birth) + orbit_weight;
}

static proposal propose_birth(const problem *p, const adaptive_proposal *adaptive, const chain *c,
                              generator *rng, bool jumps_only) {
  const int count = (int)c->head->count;
  if (count == p->slots) return NO_PROPOSAL;
  proposal move = {.removed = NONE, .adds = true};
  move.orbit.frequency = draw_frequency(p->config, adaptive->births, rng);
  move.orbit.ecc = draw_ecc(p->config, rng);
  move.orbit.phase = draw_uniform(rng);
  move.orbit.log_width = draw_log_prior(rng, &p->config->width);
  move.log_ratio = compute_birth_log_ratio(p->config, adaptive, &move.orbit, count, jumps_only);
  return move;
}

static proposal propose_death(const problem *p, const adaptive_proposal *adaptive, const chain *c,
                              generator *rng, bool jumps_only) {
  const int count = (int)c->head->count;
  const int free_count = count - p->known_count;
  if (free_count == 0) return NO_PROPOSAL;
  proposal move = {.removed = p->known_count + (int)draw_index(rng, free_count), .adds = false};
  move.log_ratio = -compute_birth_log_ratio(p->config, adaptive, c->planets + move.removed,
                                            count - 1, jumps_only);
  return move;
}

/* A known planet's prior width is uninformative about its K. So its steps are sized for an
 * amplitude that is drawn log-uniformly between these limits, which are 0.4 and 150 m/s. */
#define MIN_LOG_AMPLITUDE (-1)
#define MAX_LOG_AMPLITUDE 5

/* The slot is selected uniformly both before and after the change, so its probability cancels. */
static proposal propose_change(const problem *p, const adaptive_proposal *adaptive, const chain *c,
                               generator *rng, double information) {
  const int slot = (int)draw_index(rng, (int)c->head->count);
  const bool is_known = slot < p->known_count;
  proposal move = {.removed = slot, .adds = true, .orbit = c->planets[slot]};
  /* The step must not depend on a or b, since they are integrated out. */
  const double log_amplitude = is_known
                                   ? draw_uniform_between(rng, MIN_LOG_AMPLITUDE, MAX_LOG_AMPLITUDE)
                                   : move.orbit.log_width;
  const double amplitude = exp(log_amplitude);
  const double phase_uncertainty = 1 / sqrt(1 + amplitude * amplitude * information);
  if (is_known)
    move.log_ratio = propose_known_orbit(p, p->known + slot, rng, &move.orbit, phase_uncertainty);
  else
    move.log_ratio = propose_free_orbit(p, adaptive, rng, &move.orbit, phase_uncertainty);
  move.orbit.phase -= floor(move.orbit.phase);
  return move;
}

#define MIN_RESOLVED_BEATS 3 /* orbits with more beats within the baseline cannot cancel */

/* Whether the added orbit's period is too close to another planet's, where the prior is 0. Pairs of
 * known planets are exempt. */
static bool is_period_too_close(const problem *p, const chain *c, const proposal *move) {
  const bool is_known = move->removed != NONE && move->removed < p->known_count;
  for (int slot = is_known ? p->known_count : 0; slot < c->head->count; slot++) {
    if (slot == move->removed) continue;
    const double other = c->planets[slot].frequency;
    const double ratio = other / move->orbit.frequency;
    const bool is_resolved = fabs(other - move->orbit.frequency) * p->baseline > MIN_RESOLVED_BEATS;
    const double min_ratio =
        is_resolved ? p->config->closest_resolved_ratio : p->config->closest_ratio;
    if (fmax(ratio, 1 / ratio) < min_ratio) return true;
  }
  return false;
}

/* An orbit outside the prior must not reach Kepler's equation. A NaN fails the first test too. */
static proposal validate_proposal(const problem *p, const chain *c, proposal move) {
  if (!(move.log_ratio > -INFINITY)) return NO_PROPOSAL;
  if (move.adds && is_period_too_close(p, c, &move)) return NO_PROPOSAL;
  return move;
}

/* `information` is beta times the sum of the inverse variances. It scales the random-walk steps. */
static proposal propose_planet_move(const problem *p, const adaptive_proposal *adaptive,
                                    const chain *c, generator *rng, double information,
                                    bool jumps_only) {
  const jump_probabilities probabilities = get_jump_probabilities((int)c->head->count, jumps_only);
  const double kind = draw_uniform(rng);
  proposal move;
  if (kind < probabilities.birth)
    move = propose_birth(p, adaptive, c, rng, jumps_only);
  else if (jumps_only || kind < probabilities.birth + probabilities.death)
    move = propose_death(p, adaptive, c, rng, jumps_only);
  else
    move = propose_change(p, adaptive, c, rng, information);
  return validate_proposal(p, c, move);
}

#endif
