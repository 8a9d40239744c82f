/* The joint move that transfers a signal between a planet and the rotation kernel.
 *
 * Long-lived spots and a planet can fit the same signal. But the rotation fits it only with the
 * right period, coherence and amplitude all at once, which single-parameter updates do not reach
 * while the planet is present. So here a death also proposes a rotation near the planet's period,
 * and a birth redraws the rotation from its prior.
 *
 * Write r for the rotation's three parameters, and q(r | orbit) for a death's density of proposing
 * them. A death from r to r' is undone by a birth that draws r from the prior. So the ordinary
 * death's ratio is multiplied by
 *
 *   prior(r')/prior(r) * prior(r)/q(r' | orbit) = prior(r')/q(r' | orbit),
 *
 * and a birth has the inverse, at the current rotation. All values are drawn directly, so there is
 * no Jacobian. */
#ifndef SPLEAF_DETECT_ROTATION_MOVES_H
#define SPLEAF_DETECT_ROTATION_MOVES_H

#include "detect/planet_moves.h"

#define SECOND_HARMONIC_PROBABILITY 0.3 /* that the signal is the rotation's second harmonic */
#define ROTATION_SIGMA_SCATTER 0.7      /* of ln sigma, about the log of the planet's width */

/* The scatter of ln period about the planet's: 0.3 of a periodogram peak's width, at most 0.1. */
static double get_rotation_period_scatter(const problem *p, const planet *orbit) {
  return fmin(0.3 / (orbit->frequency * p->baseline), 0.1);
}

static double compute_normal_density(double x, double sigma) {
  return exp(-0.5 * x * x / (sigma * sigma)) / (sigma * sqrt(2 * PI));
}

/* Draws from q(r | orbit). */
static void draw_rotation_near_orbit(const problem *p, generator *rng, const planet *orbit,
                                     double *parameters) {
  const double harmonic = draw_bernoulli(rng, SECOND_HARMONIC_PROBABILITY) ? 2 : 1;
  parameters[ROTATION_PERIOD] =
      log(harmonic / orbit->frequency) + get_rotation_period_scatter(p, orbit) * draw_normal(rng);
  parameters[COHERENCE] =
      draw_uniform_between(rng, p->priors[COHERENCE].low, p->priors[COHERENCE].high);
  parameters[ROTATION_SIGMA] = orbit->log_width + ROTATION_SIGMA_SCATTER * draw_normal(rng);
}

/* ln(prior(r)/q(r | orbit)). Both are normalised, except for the coherence's range, which
 * cancels. */
static double compute_rotation_log_weight(const problem *p, const planet *orbit,
                                          const double *parameters) {
  const log_prior *period = p->priors + ROTATION_PERIOD;
  const log_prior *sigma = p->priors + ROTATION_SIGMA;
  const double prior = compute_rotation_log_prior(p, parameters) +
                       log((double)p->rotation.cells / (period->high - period->low)) +
                       evaluate_log_prior(sigma, parameters[ROTATION_SIGMA]) -
                       log(compute_total_mass(sigma));

  const double log_difference = parameters[ROTATION_PERIOD] + log(orbit->frequency);
  const double step = get_rotation_period_scatter(p, orbit);
  const double period_density =
      (1 - SECOND_HARMONIC_PROBABILITY) * compute_normal_density(log_difference, step) +
      SECOND_HARMONIC_PROBABILITY * compute_normal_density(log_difference - LN_2, step);
  const double sigma_density =
      compute_normal_density(parameters[ROTATION_SIGMA] - orbit->log_width, ROTATION_SIGMA_SCATTER);
  return prior - log(period_density * sigma_density);
}

/* A birth or a death, with the matching change of the chain's rotation parameters. */
static proposal propose_planet_rotation_move(const problem *p, const adaptive_proposal *adaptive,
                                             const chain *c, generator *rng) {
  proposal move = propose_planet_move(p, adaptive, c, rng, 0, true);
  if (move.adds) {
    move.log_ratio -= compute_rotation_log_weight(p, &move.orbit, c->parameters);
    draw_rotation(p, rng, c->parameters);
    c->parameters[ROTATION_SIGMA] = draw_log_prior(rng, p->priors + ROTATION_SIGMA);
  } else if (move.removed != NONE) {
    const planet *orbit = c->planets + move.removed;
    draw_rotation_near_orbit(p, rng, orbit, c->parameters);
    move.log_ratio += compute_rotation_log_weight(p, orbit, c->parameters);
  }
  return move;
}

static void run_planet_rotation_move(chain_batch *batch, const adaptive_proposal *adaptive,
                                     generator *rng, vec *current) {
  const problem *p = batch->p;
  if (!is_free(p, ROTATION_PERIOD) || !is_free(p, COHERENCE) || !is_free(p, ROTATION_SIGMA)) return;
  run_joint_move(batch, adaptive, rng, propose_planet_rotation_move, current);
}

#endif
