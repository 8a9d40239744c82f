/* The serial engine: a model expanded to A, U, V, Phi and F, for the recursions of leaf.h. It
 * handles models with a few long LEAF rows or with blocks larger than MAX_CELL, and routines that
 * need the factor L itself. */
#ifndef SPLEAF_SERIAL_SERIAL_H
#define SPLEAF_SERIAL_SERIAL_H

#include "arrays.h"
#include "model/evaluation.h"
#include "model/leaf_rows.h"
#include "model/records.h"
#include "serial/leaf.h"
#include "vector/elementary.h"
#include "vector/gather.h"
#include "workspace.h"

enum { SERIAL_BATCH = 16 };

typedef struct {
  leaf_factor L;
  leaf_adjoints bar; /* only if L.taped */
  int64_t leaf_entries;
  double *A, *U, *V, *phi;   /* row i of phi leads to position i */
  double *y, *x;             /* the residual in time order, and a scratch vector */
  double *prediction_pivots; /* only if there are rows to predict */
  double *sweep_tape;
  vec *records, *bars;
  workspace memory;
} serial;

static int allocate_serial(const model *m, bool taped, serial *s) {
  const shape sh = make_shape(m, true);
  const leaf_statistics leaf_stats = compute_leaf_statistics(m->widths, m->n);
  int64_t *base;
  *s = (serial){.L = {.sh = sh, .n = m->n, .widths = m->widths, .taped = taped}};
  s->leaf_entries = leaf_stats.entries;
  const double n = (double)m->n, r = sh.rank, adjoint_rows = taped ? n : 0;
  workspace *w = &s->memory;
  do {
    base = ALLOCATE(w, int64_t, n);
    s->A = s->L.D = ALLOCATE(w, double, n);
    s->U = ALLOCATE(w, double, n *r);
    s->V = s->L.W = ALLOCATE(w, double, n *r);
    s->phi = ALLOCATE(w, double, n *sh.phi_size);
    s->L.G = ALLOCATE(w, double, s->leaf_entries);
    s->L.S = ALLOCATE(w, double, (taped ? n : 1) * r * r);
    s->L.scratch = ALLOCATE(w, double, get_leaf_scratch_size(sh.rank, leaf_stats.max_width));
    s->y = ALLOCATE(w, double, n);
    s->x = ALLOCATE(w, double, n);
    s->prediction_pivots = ALLOCATE(w, double, m->observed < m->n ? n : 0);
    s->records = ALLOCATE(w, vec, SERIAL_BATCH * make_record_layout(m, sh, false).size);
    s->bars = ALLOCATE(w, vec, SERIAL_BATCH * make_record_layout(m, sh, true).size);
    s->sweep_tape = ALLOCATE(w, double, m->observed < m->n ? 0 : adjoint_rows * r);
    s->bar.A = ALLOCATE(w, double, adjoint_rows);
    s->bar.U = ALLOCATE(w, double, adjoint_rows *r);
    s->bar.V = ALLOCATE(w, double, adjoint_rows *r);
    s->bar.phi = ALLOCATE(w, double, adjoint_rows *sh.phi_size);
    s->bar.F = ALLOCATE(w, double, taped ? s->leaf_entries : 0);
  } while (workspace_commit(w));
  if (w->status) return w->status;
  compute_leaf_bases(m->widths, m->n, base);
  s->L.base = base;
  s->L.U = s->U;
  s->L.phi = s->phi + sh.phi_size;
  if (m->observed == m->n) s->prediction_pivots = NULL;
  return SPLEAF_OK;
}

/* Consecutive positions from `first`, LANES per step. */
static span get_serial_batch(const model *m, int64_t first) {
  const int64_t steps = (m->n - first + LANES - 1) / LANES;
  return (span){first, LANES, 1, steps < SERIAL_BATCH ? (int)steps : SERIAL_BATCH};
}

static void expand_blocks(const model *m, serial *s) {
  const shape sh = s->L.sh;
  const record_layout layout = make_record_layout(m, sh, false);
  for (int64_t first = 0; first < m->n; first += SERIAL_BATCH * LANES) {
    load_records(m, sh, get_serial_batch(m, first), s->records);
    for (int64_t i = first; i < m->n && i < first + SERIAL_BATCH * LANES; i++) {
      const vec *record = s->records + (i - first) / LANES * layout.size;
      const int lane = (int)((i - first) % LANES);
      double A = m->order[i] < m->observed ? record[WHITE][lane] : 0;
      for (int k = 0; k < sh.rank; k++) {
        const double U = record[layout.U + k][lane], V = record[layout.V + k][lane];
        s->U[i * sh.rank + k] = U, s->V[i * sh.rank + k] = V, A += U * V;
      }
      for (int k = 0; k < sh.phi_size; k++)
        s->phi[i * sh.phi_size + k] = record[layout.phi + k][lane];
      s->A[i] = A;
      s->y[i] = record[RESIDUAL][lane];
    }
  }
}

/* The pivot of a row to predict: large enough that the row has no effect on the others. */
static double compute_zero_weight_pivot(const serial *s) {
  double max_diagonal = 0x1p-300;
  for (int64_t i = 0; i < s->L.n; i++) max_diagonal = fmax(max_diagonal, fabs(s->A[i]));
  return 0x1p90 * max_diagonal;
}

/* Factorises in place: D, W and G overwrite A, V and F. */
static bool factorise_serial(const model *m, pivot_rule rule, serial *s) {
  if (!m->finite) return false;
  expand_blocks(m, s);
  fill_doubles(s->L.G, s->leaf_entries, 0);
  add_leaf_rows(m, (leaf_rows){s->L.base, s->A, s->L.G});
  if (s->prediction_pivots) {
    const double zero_weight_pivot = compute_zero_weight_pivot(s);
    for (int64_t i = 0; i < m->n; i++)
      s->prediction_pivots[i] = m->order[i] < m->observed ? 0 : zero_weight_pivot;
  }
  return factorise_leaf(&s->L, s->A, s->V, s->L.G, rule, s->prediction_pivots);
}

/* The residual's adjoint is -s->x. */
static void pull_back_serial(const model *m, serial *s) {
  const shape sh = s->L.sh;
  const record_layout layout = make_record_layout(m, sh, true);
  for (int64_t first = 0; first < m->n; first += SERIAL_BATCH * LANES) {
    const span sp = get_serial_batch(m, first);
    memset(s->bars, 0, sizeof(vec) * (size_t)(sp.steps * layout.size));
    for (int64_t i = first; i < m->n && i < first + SERIAL_BATCH * LANES; i++) {
      vec *bar = s->bars + (i - first) / LANES * layout.size;
      const int lane = (int)((i - first) % LANES);
      bar[WHITE][lane] = s->bar.A[i];
      bar[RESIDUAL][lane] = -s->x[i];
      for (int k = 0; k < sh.rank; k++) {
        bar[layout.U + k][lane] = s->bar.U[i * sh.rank + k];
        bar[layout.V + k][lane] = s->bar.V[i * sh.rank + k];
      }
      for (int k = 0; i && k < sh.phi_size; k++)
        bar[layout.phi + k][lane] = s->bar.phi[(i - 1) * sh.phi_size + k];
    }
    load_records(m, sh, sp, s->records);
    for (int step = 0; step < sp.steps; step++) { /* A includes U.V */
      vec *bar = s->bars + step * layout.size;
      const vec *record = s->records + step * layout.size;
      for (int k = 0; k < sh.rank; k++) {
        bar[layout.U + k] += bar[WHITE] * record[layout.V + k];
        bar[layout.V + k] += bar[WHITE] * record[layout.U + k];
      }
    }
    pull_back_records(m, sh, sp, s->records, s->bars);
  }
  pull_back_leaf_rows(m, (leaf_rows){s->L.base, s->bar.A, s->bar.F});
}

/* With a pivot P on a row to predict, (C^-1 y) there is -mean/P, and the derivative of the observed
 * rows' log-determinant with respect to its diagonal is (variance explained by later rows)/P^2. */
static void predict_serial(const model *m, serial *s, evaluation *result) {
  for (int64_t i = 0; i < m->n; i++) s->bar.A[i] = m->order[i] < m->observed ? 1 / s->L.D[i] : 0;
  pull_back_leaf_factorisation(&s->L, &s->bar);
  for (int64_t i = 0; i < m->n; i++) {
    const int64_t row = m->order[i] - m->observed;
    if (row < 0) continue;
    result->predictions[MEAN][row] = -s->L.D[i] * s->x[i];
    result->predictions[ONE_SIDED][row] = s->prediction_pivots[i];
    result->predictions[VARIANCE][row] =
        s->prediction_pivots[i] - s->L.D[i] * s->bar.A[i] * s->L.D[i];
  }
}

static void compute_serial_gradient(const model *m, serial *s) {
  for (int64_t i = 0; i < m->n; i++) {
    const double inverse = 1 / s->L.D[i], scaled = s->y[i] * inverse;
    s->bar.A[i] = 0.5 * (scaled * scaled - inverse);
  }
  pull_back_leaf_bilinear(&s->L, s->x, s->y, 1, s->sweep_tape, &s->bar);
  pull_back_leaf_factorisation(&s->L, &s->bar);
  pull_back_serial(m, s);
}

static int evaluate_serially(const model *m, evaluation *result) {
  serial s;
  const int status = allocate_serial(m, result->gradient || result->predictions[MEAN], &s);
  if (status) return status;
  result->log_likelihood = -INFINITY;
  if (factorise_serial(m, PRECISE, &s)) {
    apply_leaf_lower(&s.L, true, s.y, s.y, 1);
    double chi_square = 0;
    log_product determinant = {splat(1), splat(0)};
    for (int64_t i = 0; i < m->n; i += LANES) {
      const vec padded_D = load_lanes(s.L.D + i, m->n - i),
                D = select_lanes(padded_D > 0, padded_D, splat(1));
      const vec z = load_lanes(s.y + i, m->n - i);
      store_lanes(s.x + i, m->n - i, z / D);
      chi_square += lane_sum(z / D * z);
      multiply_log_product(&determinant, D);
    }
    result->log_likelihood = compute_gaussian_log_likelihood(
        chi_square, evaluate_log_product(&determinant), m->observed);
    if (s.L.taped) {
      apply_leaf_upper(&s.L, true, s.x, s.x, 1);
      fill_doubles(s.bar.U, m->n * m->rank, 0);
      fill_doubles(s.bar.V, m->n * m->rank, 0);
      fill_doubles(s.bar.phi, m->n * m->phi_size, 0);
      fill_doubles(s.bar.F, s.leaf_entries, 0);
      if (result->predictions[MEAN])
        predict_serial(m, &s, result);
      else
        compute_serial_gradient(m, &s);
    }
  }
  workspace_free(&s.memory);
  return SPLEAF_OK;
}

#endif
