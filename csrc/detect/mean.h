/* A draw of the linear coefficients, and the resulting residual. */
#ifndef SPLEAF_DETECT_MEAN_H
#define SPLEAF_DETECT_MEAN_H

#include "detect/linear.h"
#include "detect/random.h"

/* A pointer to the coefficient of `column` in a chain's state. */
INLINE double *get_coefficient(const problem *p, const chain *c, int column) {
  if (column < p->linear) return c->coefficients + column;
  planet *orbit = c->planets + (column - p->linear) / 2;
  return (column - p->linear) % 2 == 0 ? &orbit->a : &orbit->b;
}

/* A Gibbs step in the `selected` chains, which must follow `recompute_marginal_likelihood`. With A
 * = L D L' and l the data's row of that factor, the coefficients over their sigmas are L'^-1 (l
 * + D^-1/2 noise). */
static void draw_coefficients(chain_batch *batch, generator *rng, const bool selected[LANES]) {
  vec *x = batch->scaled;
  for (int i = batch->used - 1; i >= 0; i--) {
    vec noise = {0};
    EACH(lane) noise[lane] = selected[lane] ? draw_normal(rng) : 0;
    x[i] = LOWER(batch, batch->used, i) + noise * sqrt_v(batch->inverse[i]);
    for (int j = i + 1; j < batch->used; j++) x[i] -= LOWER(batch, j, i) * x[j];
    const int column = batch->order[i];
    EACH(lane) {
      const double value = x[i][lane] * batch->sigma[column][lane];
      if (selected[lane] && isfinite(value))
        *get_coefficient(batch->p, batch->chains + lane, column) = value;
    }
  }
}

/* Sets the batch's residual: the data minus the regressors and the planets. */
static void subtract_mean(chain_batch *batch) {
  const problem *p = batch->p;
  for (int64_t i = 0; i < p->n; i++) batch->residual[i] = splat(p->columns[i]);
  for (int column = FIRST_REGRESSOR; column < p->linear; column++) {
    vec x = {0};
    EACH(lane) x[lane] = batch->chains[lane].coefficients[column];
    for (int64_t i = 0; i < p->n; i++) batch->residual[i] -= x * p->columns[column * p->n + i];
  }
  for (int slot = 0; slot < count_used_slots(batch); slot++) {
    vec a = {0}, b = {0};
    EACH(lane) {
      const planet *chain_planet = batch->chains[lane].planets + slot;
      if (slot < get_planet_count(batch, lane)) {
        a[lane] = chain_planet->a;
        b[lane] = chain_planet->b;
      }
    }
    const pair *orbit = get_orbit_columns(batch, slot);
    for (int64_t i = 0; i < p->n; i++)
      batch->residual[i] -= a * orbit[i].first + b * orbit[i].second;
  }
}

/* Initialises a batch after its chains have been set. */
static void load_chains(chain_batch *batch) {
  prepare_transitions(batch);
  compute_all_orbit_columns(batch);
  subtract_mean(batch);
}

#endif
