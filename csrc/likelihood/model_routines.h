/* The routines that take a model (see model/model.h for their first arguments). */
#ifndef SPLEAF_LIKELIHOOD_MODEL_ROUTINES_H
#define SPLEAF_LIKELIHOOD_MODEL_ROUTINES_H

#include "arrays.h"
#include "lanes/lanes.h"
#include "likelihood/engine_selection.h"
#include "model/evaluation.h"
#include "model/model.h"
#include "serial/serial.h"
#include "stacked/stacked.h"
#include "window/window.h"

static void clear_adjoints(const model *m, int skipped_slot) {
  for (int slot = 0; slot < m->slot_count; slot++)
    if (m->adjoints[slot] && slot != skipped_slot)
      memset(m->adjoints[slot], 0, sizeof(double) * (size_t)m->slots[slot].size);
}

static int evaluate_model(model *m, evaluation *result) {
  const leaf_statistics leaf_stats = compute_leaf_statistics(m->widths, m->has_leaf ? m->n : 0);
  engine_kind engine = get_max_block_size(m) > MAX_CELL ? SERIAL_ENGINE : LANE_ENGINE;
  if (m->has_leaf)
    engine = result->predictions[MEAN] ? SERIAL_ENGINE : select_leaf_engine(m, leaf_stats);
  const bool unrolled = select_unrolled_passes(make_shape(m, false));
  if (!m->has_leaf && !result->predictions[MEAN] && !unrolled && is_stacked_faster(m))
    engine = STACKED_ENGINE;
  int status = SPLEAF_OK;
  result->log_likelihood = -INFINITY;
  lane_outcome outcome = m->finite ? NEEDS_REFINEMENT : FINISHED;
  for (bool refine_eagerly = false; outcome == NEEDS_REFINEMENT; refine_eagerly = true) {
    clear_adjoints(m, m->leaf); /* the Leaf adjoint is overwritten, not accumulated */
    outcome = FINISHED;
    status = engine == LANE_ENGINE
                 ? evaluate_in_lanes(m, leaf_stats, refine_eagerly, result, &outcome)
             : engine == STACKED_ENGINE ? evaluate_stacked(m, result)
             : engine == WINDOW_ENGINE  ? evaluate_in_windows(m, leaf_stats, result)
                                        : evaluate_serially(m, result);
  }
  if (result->log_likelihood == -INFINITY) clear_adjoints(m, NONE);
  return status;
}

/* Options: the slots whose gradient is requested. In: if `tabulated`, also a table that was made
 * from the same plan and steps. It is ignored if it was made for another instruction set or other
 * time scales. Out: the log-likelihood, then those gradients, which are 0 where it is -inf. */
static int run_log_likelihood(const spleaf_array *args, int64_t count, bool tabulated) {
  model m;
  int status = read_call(&m, args, count, 1 + tabulated);
  if (status) return status;
  const spleaf_array *out = m.rest + tabulated;
  if (m.slots[0].size != m.n || out[0].size != 1) return SPLEAF_BAD_LENGTH;
  for (int64_t k = 0; k < m.option_count; k++) {
    const int64_t slot = m.options[k];
    if (slot < 0 || slot >= m.slot_count) return SPLEAF_BAD_CALL;
    if (out[k + 1].size != m.slots[slot].size) return SPLEAF_BAD_LENGTH;
    m.adjoints[slot] = out[k + 1].data;
  }
  evaluation result = {.gradient = m.option_count > 0};
  if (tabulated) result.table = m.rest[0];
  status = evaluate_model(&m, &result);
  *(double *)out[0].data = result.log_likelihood;
  return status;
}

/* Only the time-scale slots are used; one that is not fixed must be NaN. Out: the table's size, as
 * an int64, and an array of any length that starts with the table. The size is 0 if the model
 * cannot be tabulated, or that array is too short. */
static int run_tabulate(const spleaf_array *args, int64_t count) {
  model m;
  const int status = read_call(&m, args, count, 2);
  if (status) return status;
  if (m.option_count) return SPLEAF_BAD_CALL;
  if (m.slots[0].size != m.n || m.rest[0].size != 1) return SPLEAF_BAD_LENGTH;
  int64_t *size = m.rest[0].data;
  *size = 0;
  const int steps = get_tabulated_segment_length(&m);
  return steps ? write_table(&m, make_shape(&m, false), steps, m.rest[1], size) : SPLEAF_OK;
}

/* The model covers observed rows, then new ones; the residual only the observed. In: also a value
 * for each new row; unless one is positive, nothing is computed. Out: their mean, variance, and
 * variance given earlier rows only; NaN if nothing was computed or ln L is -inf. */
static int run_predict(const spleaf_array *args, int64_t count) {
  model m;
  int status = read_call(&m, args, count, 4);
  if (status) return status;
  const spleaf_array *requested = m.rest, *out = requested + 1;
  m.observed = m.slots[0].size;
  if (!have_size(requested, 4, m.n - m.observed)) return SPLEAF_BAD_LENGTH;
  bool is_requested = false;
  for (int64_t i = 0; i < requested->size; i++)
    is_requested |= ((const double *)requested->data)[i] > 0;
  evaluation result = {-INFINITY, .predictions = {out[0].data, out[1].data, out[2].data}};
  if (is_requested) status = evaluate_model(&m, &result);
  for (int k = 0; k < 3 && result.log_likelihood == -INFINITY; k++)
    fill_doubles(out[k].data, out[k].size, NAN);
  for (int64_t i = 0; i < requested->size; i++)
    if (result.predictions[VARIANCE][i] < 0)
      result.predictions[VARIANCE][i] = 0; /* rounding error */
  return status;
}

/* Slot 0 holds any number of concatenated vectors. Out: D^-1/2 L^-1 of each (NaN if the matrix is
 * not positive definite), or if not `whiten`, L D^1/2 of each. */
static int run_whiten_or_color(const spleaf_array *args, int64_t count, bool whiten) {
  model m;
  serial s;
  int status = read_call(&m, args, count, 1);
  if (status) return status;
  const spleaf_array *out = m.rest;
  if (out->size != m.slots[0].size || out->size % m.n) return SPLEAF_BAD_LENGTH;
  if (!out->size) return SPLEAF_OK;
  if ((status = allocate_serial(&m, false, &s))) return status;
  bool factorised = whiten && factorise_serial(&m, PRECISE, &s);
  for (s.L.nugget = 1e-12; !whiten && !factorised && s.L.nugget < 1e-7; s.L.nugget *= 100)
    factorised = factorise_serial(&m, SEMIDEFINITE, &s);
  if (factorised) {
    for (int64_t start = 0; start < out->size; start += m.n) {
      const double *from = (const double *)m.slots[0].data + start;
      double *to = (double *)out->data + start;
      for (int64_t i = 0; i < m.n; i++) s.y[i] = from[m.order[i]] * (whiten ? 1 : sqrt(s.L.D[i]));
      apply_leaf_lower(&s.L, whiten, s.y, s.x, 1);
      for (int64_t i = 0; i < m.n; i++) to[m.order[i]] = whiten ? s.x[i] / sqrt(s.L.D[i]) : s.x[i];
    }
  } else if (whiten) {
    fill_doubles(out->data, out->size, NAN);
  } else {
    status = SPLEAF_NOT_POSITIVE;
  }
  workspace_free(&s.memory);
  return status;
}

#endif
