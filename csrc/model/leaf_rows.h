/* A model's LEAF part stored row by row in time order, and its pullback. */
#ifndef SPLEAF_MODEL_LEAF_ROWS_H
#define SPLEAF_MODEL_LEAF_ROWS_H

#include "model/model.h"
#include "vector/simd.h"

typedef struct {
  const int64_t *base; /* entry (i, j) is at F[base[i] + j] */
  double *diagonal, *F;
} leaf_rows;

/* A row's window is the earlier positions with which it, or a later row, has a LEAF entry. */
INLINE int32_t compute_window_width(int32_t later, int32_t width) {
  return later > width ? later - 1 : width;
}

typedef struct {
  bool invalid; /* some width is negative or exceeds its row index */
  int max_width;
  int64_t entries, windows; /* sums over the rows */
  double width_squares, window_squares;
} leaf_statistics;

/* Inlined, so that the fields that a caller does not read are optimised away. */
INLINE leaf_statistics compute_leaf_statistics(const int32_t *widths, int64_t n) {
  leaf_statistics o = {0};
  int32_t window = 0;
  for (int64_t i = n - 1; i >= 0; i--) {
    const int32_t width = widths[i];
    o.invalid |= (uint64_t)width > (uint64_t)i;
    window = compute_window_width(window, width);
    if (width > o.max_width) o.max_width = width;
    o.entries += width, o.windows += window;
    o.width_squares += (double)width * width, o.window_squares += (double)window * window;
  }
  return o;
}

static void compute_leaf_bases(const int32_t *widths, int64_t n, int64_t *base) {
  for (int64_t i = 0, end = 0; i < n; i++) base[i] = (end += widths[i]) - i;
}

/* Adds a calibration term that is planned as LEAF rows. If `reverse`, `rows` holds adjoints. */
static void accumulate_calibration_rows(const model *m, int term, leaf_rows rows, bool reverse) {
  const int64_t variance_slot = m->calibrations[2 * term];
  const int64_t alpha_slot = m->calibrations[2 * term + 1];
  const double variance = get_scalar(m, variance_slot);
  const double *alpha = alpha_slot == NONE ? NULL : m->slots[alpha_slot].data;
  double *alpha_bar = alpha ? m->adjoints[alpha_slot] : NULL, variance_bar = 0;
  const int32_t *groups = m->codes + term * m->n;
  for (int64_t i = 0; i < m->n; i++)
    for (int64_t j = i - m->widths[i]; j <= i && groups[i] != NO_GROUP; j++) {
      if (groups[j] != groups[i]) continue;
      double *entry = j == i ? rows.diagonal + i : rows.F + (rows.base[i] + j);
      const double a = alpha ? alpha[m->order[i]] : 1, b = alpha ? alpha[m->order[j]] : 1;
      if (!reverse) {
        *entry += variance * a * b;
        continue;
      }
      variance_bar += *entry * a * b;
      if (!alpha_bar) continue;
      alpha_bar[m->order[i]] += *entry * variance * b;
      alpha_bar[m->order[j]] += *entry * variance * a;
    }
  if (reverse && m->adjoints[variance_slot]) *m->adjoints[variance_slot] += variance_bar;
}

static void add_leaf_rows(const model *m, leaf_rows rows) {
  const spleaf_array values = m->leaf == NONE ? (spleaf_array){NULL, 0} : m->slots[m->leaf];
  for (int64_t k = 0; k < values.size; k++) {
    const int32_t slot = m->leaf_slots[k];
    *(slot < 0 ? rows.diagonal + ~slot : rows.F + slot) += ((const double *)values.data)[k];
  }
  for (int term = 0; term < m->calibration_count; term++)
    if (m->columns[term] == AS_LEAF) accumulate_calibration_rows(m, term, rows, false);
}

static void pull_back_leaf_rows(const model *m, leaf_rows bars) {
  double *values_bar = m->leaf == NONE ? NULL : m->adjoints[m->leaf];
  for (int64_t k = 0, count = values_bar ? m->slots[m->leaf].size : 0; k < count; k++) {
    const int32_t slot = m->leaf_slots[k];
    values_bar[k] = slot < 0 ? bars.diagonal[~slot] : bars.F[slot];
  }
  for (int term = 0; term < m->calibration_count; term++)
    if (m->columns[term] == AS_LEAF) accumulate_calibration_rows(m, term, bars, true);
}

#endif
