/* The marginal likelihood, with all linear terms integrated out: offsets, trends, regressors, and
 * each planet's two amplitudes.
 *
 * With Z the whitened columns, s their prior sigmas and h the inverse temperature, the coefficients
 * over s have the precision A = I + h s Z'Z s. The data are appended as a last row, without the 1
 * of I, so that the factor's last pivot is the chi-square. Up to a constant, the integral of L^h is
 * then
 *
 *   exp(-(chi-square + ln det A + h ln det C)/2). */
#ifndef SPLEAF_DETECT_LINEAR_H
#define SPLEAF_DETECT_LINEAR_H

#include "detect/columns.h"

enum { FIRST_REGRESSOR = DATA + 1 };

#define LOWER(batch, i, j) (batch)->lower[(i) * (batch)->width + (j)]

/* Removes one chain's slot from the model. */
static void clear_planet_sigma(chain_batch *batch, int lane, int slot) {
  batch->sigma[get_slot_column(batch, slot)][lane] = 0;
  batch->sigma[get_slot_column(batch, slot) + 1][lane] = 0;
}

/* Sets the prior sigma of one chain's `slot` from `orbit`. `target_slot` is the slot that the orbit
 * has or would occupy, which determines whether it is a known planet with only one amplitude. */
static void set_planet_sigma(chain_batch *batch, int lane, int slot, const planet *orbit,
                             int target_slot) {
  const double sigma = exp(orbit->log_width);
  const bool one_column =
      target_slot < batch->p->known_count && batch->p->known[target_slot].one_column;
  batch->sigma[get_slot_column(batch, slot)][lane] = sigma;
  batch->sigma[get_slot_column(batch, slot) + 1][lane] = one_column ? 0 : sigma;
}

static void set_planet_sigmas(chain_batch *batch, int lane) {
  for (int slot = 0; slot <= get_candidate_slot(batch); slot++) {
    if (slot < get_planet_count(batch, lane))
      set_planet_sigma(batch, lane, slot, batch->chains[lane].planets + slot, slot);
    else
      clear_planet_sigma(batch, lane, slot);
  }
}

/* Reads every column's prior width from the chains' states. */
static void set_sigmas(chain_batch *batch) {
  for (int column = FIRST_REGRESSOR; column < batch->p->linear; column++) {
    const int index = (int)batch->p->column_width[column];
    batch->sigma[column] = index == NONE ? splat(0) : get_parameter_power(batch, index, 1);
  }
  batch->sigma[DATA] = splat(1);
  EACH(lane) set_planet_sigmas(batch, lane);
}

/* Computes row i of the factor from the rows above it, and returns its pivot. */
INLINE vec factorise_row(chain_batch *batch, int i) {
  const int column = batch->order[i];
  const vec weight = batch->beta * batch->sigma[column];
  vec *scaled = batch->scaled; /* this row, times the pivots */
  vec pivot = weight * batch->sigma[column] * GRAM(batch, column, column);
  if (column != DATA) pivot += 1;
  for (int j = 0; j < i; j++) {
    const vec *above = &LOWER(batch, j, 0);
    /* Two accumulators, to hide the latency of addition. */
    vec sum = weight * batch->sigma[batch->order[j]] * GRAM(batch, column, batch->order[j]);
    vec other_sum = {0};
    for (int l = 1; l < j; l += 2) {
      other_sum -= scaled[l - 1] * above[l - 1];
      sum -= scaled[l] * above[l];
    }
    if (j % 2) other_sum -= scaled[j - 1] * above[j - 1];
    scaled[j] = sum + other_sum;
    LOWER(batch, i, j) = scaled[j] * batch->inverse[j];
    pivot -= scaled[j] * LOWER(batch, i, j);
  }
  return pivot;
}

/* Returns the log of the integral above. The factor's rows for the columns before `first_changed`
 * are reused from the last call, so those columns must be unchanged. */
static vec compute_marginal_likelihood(chain_batch *batch, int first_changed, bool with_candidate) {
  const int end = get_slot_column(batch, count_used_slots(batch));
  int used = 0;
  for (int column = FIRST_REGRESSOR; column < end; column++) batch->order[used++] = column;
  if (with_candidate) {
    batch->order[used++] = batch->candidate;
    batch->order[used++] = batch->candidate + 1;
  }
  batch->order[used] = DATA;
  batch->used = used;

  const int reused_rows = (first_changed < end ? first_changed : end) - FIRST_REGRESSOR;
  for (int i = reused_rows; i < used; i++) {
    const vec pivot = factorise_row(batch, i);
    /* A pivot is at least 1, except for rounding error. */
    batch->inverse[i] = 1 / select_lanes(pivot > 0.5, pivot, splat(NAN));
  }
  batch->chi_square = factorise_row(batch, used);

  log_product inverse_determinant = {splat(1), splat(0)};
  for (int i = 0; i < used; i++) multiply_log_product(&inverse_determinant, batch->inverse[i]);
  return -0.5 * (batch->chi_square - evaluate_lane_logs(&inverse_determinant) +
                 batch->beta * batch->log_determinant);
}

/* As `compute_marginal_likelihood`, for the current states and without reuse. */
static vec recompute_marginal_likelihood(chain_batch *batch) {
  set_sigmas(batch);
  return compute_marginal_likelihood(batch, FIRST_REGRESSOR, false);
}

#endif
