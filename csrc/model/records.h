/* Builds the per-step records that the recursions read, and pulls back their adjoints.
 *
 * A step's record holds, for LANES positions at once: the time step, the white variance (infinite
 * on a row with no weight), each series, each calibration code, Phi, and the loadings. Those are U
 * and V in full for a dense shape. Otherwise U is e_1 and V is v0 in every block, and the record
 * holds only the per-row scale of each 1x1 block. */
#ifndef SPLEAF_MODEL_RECORDS_H
#define SPLEAF_MODEL_RECORDS_H

#include "model/model.h"
#include "model/shape.h"
#include "model/transition.h"
#include "vector/gather.h"
#include "vector/simd.h"

enum { MAX_CELL = 9 }; /* larger blocks use the serial engine */
enum { DT, WHITE, RESIDUAL, FIRST_SERIES = RESIDUAL };

typedef struct {
  int codes, phi, U, V, size;
} record_layout;

/* Adjoint records have the same fields, with V in full. */
static record_layout make_record_layout(const model *m, shape sh, bool adjoint) {
  record_layout layout = {.codes = FIRST_SERIES + 1 + m->series};
  layout.phi = layout.codes + m->calibration_count;
  layout.U = layout.phi + sh.phi_size;
  layout.V = layout.U + (sh.dense ? sh.rank : sh.singles);
  layout.size = layout.V + (sh.dense || adjoint ? sh.rank : 0);
  return layout;
}

INLINE int get_phi_field(const model_block *b, record_layout layout, int i, int j) {
  return layout.phi + b->phi_offset + i * b->pitch + j;
}

/* Gathers the residual, the other series and the white variance. */
static void gather_series(const model *m, span sp, record_layout layout, vec *records) {
  for (int slot = 0; slot <= m->series; slot++) {
    const column values = {m->slots[slot].data,       NULL, m->sorted ? NULL : m->order, m->n,
                           slot ? m->n : m->observed, 0};
    gather_field(sp, values, records + FIRST_SERIES + slot, layout.size);
  }

  const bool all_observed = m->observed == m->n && get_position(sp, sp.steps - 1, LANES - 1) < m->n;
  if (!all_observed)
    gather_field(sp, (column){NULL, m->order, NULL, m->n, m->n, INFINITY}, records + WHITE,
                 layout.size);
  const double white = get_scalar(m, m->white_scalar), observed = (double)m->observed;
  const int series = m->white_series;
  for (vec *record = records; record < records + (ptrdiff_t)sp.steps * layout.size;
       record += layout.size) {
    vec variance = series == NONE ? splat(white) : white + record[FIRST_SERIES + series];
    variance += 0 * variance; /* an overflow becomes NaN, not "no weight" */
    record[WHITE] =
        all_observed ? variance : select_lanes(record[WHITE] < observed, variance, splat(INFINITY));
  }
}

/* Returns `value` on the rows that block `b` acts on, and 0 on the others. */
INLINE vec mask_block_rows(const model_block *b, record_layout layout, const vec *record,
                           vec value) {
  if (b->calibration == NONE) return value;
  const vec code = record[layout.codes + b->calibration];
  return select_lanes(abs_v(code - (2 * b->column + 0.5)) < 1, value, splat(0));
}

INLINE vec get_block_alpha(const model_block *b, record_layout layout, const vec *record) {
  return mask_block_rows(b, layout, record,
                         b->alpha == NONE ? splat(1) : record[FIRST_SERIES + b->alpha]);
}

INLINE double get_derivative_sign(const model *m) { return m->time_reversed ? -1 : 1; }

/* The record field of entry k of U (of V if `is_V`) for a BY_ROW block. Under time reversal U and V
 * are swapped and their entries reversed, which is equivalent to transposing Phi. */
INLINE int64_t get_loading_field(const model *m, const model_block *b, bool is_V, int k) {
  return FIRST_SERIES +
         (is_V != m->time_reversed ? b->v1 : b->u1)[m->time_reversed ? b->size - 1 - k : k];
}

static void fill_dense_loadings(const model *m, const model_block *b, record_layout layout,
                                vec *records, int steps) {
  for (int k = 0; k < b->size; k++) {
    if (b->beta == BY_ROW) {
      const int64_t U = get_loading_field(m, b, false, k), V = get_loading_field(m, b, true, k);
      for (vec *record = records; record < records + (ptrdiff_t)steps * layout.size;
           record += layout.size)
        record[layout.U + b->offset + k] = record[U], record[layout.V + b->offset + k] = record[V];
      continue;
    }
    const bool has_beta = b->beta != NONE;
    const double u0 = k == 0, v0 = get_scalar(m, b->v0[k]);
    const double u1 = has_beta ? get_derivative_sign(m) * get_scalar(m, b->u1[k]) : 0;
    const double v1 = has_beta ? get_derivative_sign(m) * get_scalar(m, b->v1[k]) : 0;
    vec *record = records;
    for (int s = 0; s < steps; s++, record += layout.size) {
      const vec alpha = get_block_alpha(b, layout, record);
      const vec beta = has_beta ? record[FIRST_SERIES + b->beta] : splat(0);
      record[layout.U + b->offset + k] = alpha * u0 + beta * u1;
      record[layout.V + b->offset + k] = alpha * v0 + beta * v1;
    }
  }
}

/* Zeroes, once, the entries of Phi, U and V that belong to no block. */
static void clear_padding(const model *m, record_layout layout, vec *records, int steps) {
  bool used[(MAX_CELL + 2) * MAX_CELL * MAX_RANK];
  memset(used, 0, (size_t)layout.size - (size_t)layout.phi);
  for (const model_block *b = m->blocks; b < m->blocks + m->block_count; b++)
    for (int i = 0; i < b->size; i++) {
      used[layout.U - layout.phi + b->offset + i] = used[layout.V - layout.phi + b->offset + i] =
          true;
      for (int j = 0; j < b->size; j++) used[b->phi_offset + i * b->pitch + j] = true;
    }
  for (int field = layout.phi; field < layout.size; field++)
    for (int s = 0; !used[field - layout.phi] && s < steps; s++)
      records[(ptrdiff_t)s * layout.size + field] = splat(0);
}

static void copy_transitions(const model_block *from, const model_block *to, record_layout layout,
                             vec *records, int steps) {
  for (int i = 0; i < to->size; i++)
    for (int j = 0; j < to->size; j++) {
      const int source = get_phi_field(from, layout, i, j),
                target = get_phi_field(to, layout, i, j);
      for (vec *record = records; record < records + (ptrdiff_t)steps * layout.size;
           record += layout.size)
        record[target] = record[source];
    }
}

static void load_records(const model *m, shape sh, span sp, vec *records) {
  const record_layout layout = make_record_layout(m, sh, false);
  gather_series(m, sp, layout, records);
  gather_field(sp, (column){m->steps, NULL, NULL, m->n, m->n, 0}, records + DT, layout.size);
  for (int c = 0; c < m->calibration_count; c++)
    gather_field(sp, (column){NULL, m->codes + c * m->n, NULL, m->n, m->n, NO_GROUP},
                 records + layout.codes + c, layout.size);
  const vec *end = records + (ptrdiff_t)sp.steps * layout.size;
  for (int k = 0; k < m->block_count; k++) {
    const model_block b = m->blocks[k];
    if (b.shares_transition) {
      if (!sh.deduplicates_phi) copy_transitions(&m->blocks[k - 1], &b, layout, records, sp.steps);
    } else if (b.calibration == NONE)
      compute_block_transitions(m, &b, records + DT, records + layout.phi + b.phi_offset, sp.steps,
                                layout.size);
    else /* Phi = 0 resets a column's state when a new group starts in it */
      for (vec *record = records; record < end; record += layout.size)
        record[layout.phi + b.phi_offset] = select_lanes(
            record[layout.codes + b.calibration] == 2. * b.column + 1, splat(0), splat(1));
    if (sh.dense)
      fill_dense_loadings(m, &b, layout, records, sp.steps);
    else if (b.size == 1)
      for (vec *record = records; record < end; record += layout.size)
        record[layout.U + b.offset] = get_block_alpha(&b, layout, record);
  }
}

static bool needs_scale_gradients(const model *m, const model_block *b) {
  if (b->alpha != NONE && m->adjoints[b->alpha]) return true;
  if (b->beta == NONE || b->beta == BY_ROW) return b->beta == BY_ROW;
  for (int k = 0; k < b->size; k++)
    if (m->adjoints[b->u1[k]]) return true;
  return m->adjoints[b->beta];
}

static bool has_matching_block(const model *m,
                               bool (*predicate)(const model *, const model_block *)) {
  for (int k = 0; k < m->block_count; k++)
    if (predicate(m, &m->blocks[k])) return true;
  return false;
}

static void pull_back_loadings(const model *m, const model_block *b, record_layout layout,
                               const vec *records, record_layout bar_layout, vec *bars, int steps) {
  const bool needs_scales = needs_scale_gradients(m, b), has_beta = b->beta != NONE;
  for (int k = 0; k < b->size; k++) {
    if (b->beta == BY_ROW) {
      const int64_t U = get_loading_field(m, b, false, k), V = get_loading_field(m, b, true, k);
      for (vec *bar = bars; bar < bars + (ptrdiff_t)steps * bar_layout.size; bar += bar_layout.size)
        bar[U] += bar[bar_layout.U + b->offset + k], bar[V] += bar[bar_layout.V + b->offset + k];
      continue;
    }
    if (!needs_scales && !has_beta && !m->adjoints[b->v0[k]]) continue;
    const double v0 = get_scalar(m, b->v0[k]),
                 u1 = has_beta ? get_derivative_sign(m) * get_scalar(m, b->u1[k]) : 0;
    const double v1 = has_beta ? get_derivative_sign(m) * get_scalar(m, b->v1[k]) : 0;
    const bool is_unscaled = b->alpha == NONE && !has_beta && b->calibration == NONE;
    vec v0_bar = {0}, u1_bar = {0}, v1_bar = {0}, *bar = bars;
    const vec *record = records;
    for (int s = 0; is_unscaled && s < steps; s++)
      v0_bar += bar[s * bar_layout.size + bar_layout.V + b->offset + k];
    for (int s = 0; !is_unscaled && s < steps; s++, record += layout.size, bar += bar_layout.size) {
      const vec V_bar = bar[bar_layout.V + b->offset + k];
      v0_bar += V_bar * get_block_alpha(b, layout, record);
      if (has_beta) v1_bar += V_bar * record[FIRST_SERIES + b->beta];
      if (!needs_scales) continue;
      const vec U_bar = bar[bar_layout.U + b->offset + k];
      if (b->alpha != NONE)
        bar[FIRST_SERIES + b->alpha] +=
            mask_block_rows(b, layout, record, V_bar * v0 + U_bar * (k ? 0. : 1.));
      if (!has_beta) continue;
      u1_bar += U_bar * record[FIRST_SERIES + b->beta];
      bar[FIRST_SERIES + b->beta] += U_bar * u1 + V_bar * v1;
    }
    add_to_scalar(m, b->v0[k], v0_bar);
    if (!has_beta) continue;
    add_to_scalar(m, b->u1[k], get_derivative_sign(m) * u1_bar);
    add_to_scalar(m, b->v1[k], get_derivative_sign(m) * v1_bar);
  }
}

/* Also initialises the adjoint of each requested series, or of all if `all_series`. */
static void pull_back_white_noise(const model *m, bool all_series, record_layout bar_layout,
                                  vec *bars, int steps) {
  const vec *end = bars + (ptrdiff_t)steps * bar_layout.size;
  vec white_bar = {0};
  for (const vec *bar = bars; bar < end; bar += bar_layout.size) white_bar += bar[WHITE];
  add_to_scalar(m, m->white_scalar, white_bar);
  for (int slot = 1; slot <= m->series; slot++) {
    if (!all_series && !m->adjoints[slot]) continue;
    for (vec *bar = bars; bar < end; bar += bar_layout.size)
      bar[FIRST_SERIES + slot] = slot == m->white_series ? bar[WHITE] : splat(0);
  }
}

static void scatter_series(const model *m, span sp, record_layout bar_layout, const vec *bars) {
  for (int slot = 0; slot <= m->series; slot++)
    if (m->adjoints[slot])
      scatter_field(sp, bars + FIRST_SERIES + slot, bar_layout.size, m->sorted ? NULL : m->order,
                    m->n, m->adjoints[slot]);
}

/* On entry `bars` holds the adjoints of the white variance, the residual and V, and of U and Phi if
 * those are needed. They are 0 at positions >= n. */
static void pull_back_records(const model *m, shape sh, span sp, const vec *records, vec *bars) {
  const record_layout layout = make_record_layout(m, sh, false),
                      bar_layout = make_record_layout(m, sh, true);
  pull_back_white_noise(m, sh.dense, bar_layout, bars, sp.steps);
  for (int k = 0; k < m->block_count; k++) {
    const model_block b = m->blocks[k];
    pull_back_loadings(m, &b, layout, records, bar_layout, bars, sp.steps);
    if (!(b.shares_transition && sh.deduplicates_phi) && needs_transition_gradients(m, &b))
      pull_back_block_transitions(m, &b, records + DT, records + layout.phi + b.phi_offset,
                                  layout.size, bars + bar_layout.phi + b.phi_offset,
                                  bar_layout.size, sp.steps);
  }
  scatter_series(m, sp, bar_layout, bars);
}

#endif
