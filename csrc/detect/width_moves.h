/* Updates of the prior widths of the regressors and of the planets' amplitudes. The coefficients
 * are integrated out, so there is no funnel at widths near 0. */
#ifndef SPLEAF_DETECT_WIDTH_MOVES_H
#define SPLEAF_DETECT_WIDTH_MOVES_H

#include "detect/free_orbits.h"
#include "detect/linear.h"
#include "detect/parameters.h"

#define WIDTH_SKIP_PROBABILITY 0.5 /* that a sweep skips a width */

/* The first column whose prior sigma is parameter `index`. */
static int find_first_column(const problem *p, int index) {
  int column = FIRST_REGRESSOR;
  while (column < p->linear && p->column_width[column] != index) column++;
  return column;
}

/* One update of a log width in each chain that has it; `widths` is NULL for the others. The width
 * acts from `column` on. `stale` is the first column whose row of the factor may be out of date. */
static void update_width(chain_batch *batch, generator *rng, const log_prior *prior,
                         const usual_values *quantiles, double *const widths[LANES], int column,
                         int *stale, vec *current) {
  double previous[LANES] = {0};
  double log_ratio[LANES];
  EACH(lane) {
    log_ratio[lane] = -INFINITY;
    if (!widths[lane]) continue;
    previous[lane] = *widths[lane];
    log_ratio[lane] = propose_parameter(rng, prior, quantiles, widths[lane]);
  }
  set_sigmas(batch);
  const vec proposed = compute_marginal_likelihood(batch, *stale < column ? *stale : column, false);
  *stale = column; /* in any chain that rejects */
  EACH(lane) {
    if (accept_proposal(rng, proposed[lane] - (*current)[lane] + log_ratio[lane]))
      (*current)[lane] = proposed[lane];
    else if (widths[lane])
      *widths[lane] = previous[lane];
  }
}

/* Must follow `update_planets`. `current` is each chain's tempered marginal ln L. */
static void update_widths(chain_batch *batch, const adaptive_proposal *adaptive, generator *rng,
                          vec *current) {
  const problem *p = batch->p;
  /* The planets' rows of the factor are still those of the last orbit that was proposed. */
  int stale = get_slot_column(batch, 0);
  double *widths[LANES];
  for (int index = get_first_width_index(p); index < p->parameter_count; index++) {
    if (!is_free(p, index) || draw_bernoulli(rng, WIDTH_SKIP_PROBABILITY)) continue;
    EACH(lane) widths[lane] = batch->chains[lane].parameters + index;
    const int column = find_first_column(p, index);
    update_width(batch, rng, p->priors + index, get_quantiles(adaptive, index), widths, column,
                 &stale, current);
  }
  for (int slot = p->known_count; slot < count_used_slots(batch); slot++) {
    if (draw_bernoulli(rng, WIDTH_SKIP_PROBABILITY)) continue;
    EACH(lane) {
      widths[lane] = slot < get_planet_count(batch, lane)
                         ? &batch->chains[lane].planets[slot].log_width
                         : NULL;
    }
    update_width(batch, rng, &p->config->width, NULL, widths, get_slot_column(batch, slot), &stale,
                 current);
  }
}

#endif
