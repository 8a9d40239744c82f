/* The stacked engine: the likelihood and its gradient at high rank, with no LEAF part.
 *
 * At high rank the lane engine's LANES copies of the state exceed the cache. Here rows are
 * processed one at a time, and the lanes hold the blocks. Only rebases (see reference_basis.h) tape
 * S; between them the reverse pass subtracts each row's update. */
#ifndef SPLEAF_STACKED_STACKED_H
#define SPLEAF_STACKED_STACKED_H

#include "model/evaluation.h"
#include "model/records.h"
#include "stacked/reference_basis.h"
#include "stacked/passes.h"
#include "workspace.h"

enum { STACKED_BATCH = 128, MAX_STACKED_TAPE_BYTES = 128 * 1024 * 1024 };

typedef struct {
  shape sh;
  record_layout layout;
  double *elapsed_times, *rebases;
  vec *records, *bars;
  vec *rows, *row_bars; /* of one step */
  vec *S, *adjoints;
  vec *row_results, *S_tape; /* tapes: the rows' results; the next S to write or read */
  workspace memory;
} stacked_engine;

/* Whether this engine is faster than the lane engine, with a tape under MAX_STACKED_TAPE_BYTES. The
 * cost models are fitted to times per row: on a Xeon for eight lanes, else on an EPYC. Up to rank 6
 * the lane engine is always faster. */
static bool is_stacked_faster(const model *m) {
  const int c = get_cell_size(m), cells = (m->rank + c - 1) / c;
  if (c > MAX_STACKED_CELL || m->rank <= 6) return false;
  const double n = (double)m->n, r = cells * c, matrix = r * c * count_vectors(cells);
  const double rebases = (double)schedule_rebases(m, NULL, NULL),
               rebase_cost = LANES == 8 ? 15 : 30;
  const double lanes = (LANES == 8 ? 1 : LANES == 4 ? 1.3 : 1.8) * (5 * r + 15) * r;
  const double tape = sizeof(vec) * (rebases * matrix + n * (2 * c * count_vectors(cells) + 1));
  return 150 + 35 * r + (7 + rebase_cost * rebases / n) * matrix < lanes &&
         tape < MAX_STACKED_TAPE_BYTES;
}

#define UNROLL UNROLL_UP_TO(8)

/* Transposes between one step's `record`, whose lanes are rows, and `rows`, whose lanes are cells.
 * Phi is skipped unless one of the rows is a rebase. */
INLINE void transpose_rows(int c, stack st, const stacked_engine *e, vec *record, bits rebases,
                           vec *rows, bool reverse) {
  const int size = get_row_size(c, st), fields = 2 * c + (all_lanes(~rebases) ? 0 : c * c);
  for (int field = 0; field < fields; field++) {
    const int stride = field < 2 * c ? c : c * c;
    vec *entries = record + field +
                   (field < c       ? e->layout.U
                    : field < 2 * c ? e->layout.V - c
                                    : e->layout.phi - 2 * c);
    for (int first = 0; first < st.width * LANES; first += LANES, rows++) {
      const int count = st.cells - first;
      vec square[LANES];
      FOR(lane, LANES)
        square[lane] = reverse        ? rows[lane * size]
                       : lane < count ? entries[(first + lane) * stride]
                                      : splat(0);
      transpose(square);
      FOR(lane, LANES)
        if (!reverse)
          rows[lane * size] = square[lane];
        else if (lane < count)
          entries[(first + lane) * stride] = square[lane];
    }
  }
}

#undef UNROLL

static span load_stacked_batch(const model *m, const stacked_engine *e, int64_t first) {
  const int rows = m->n - first < STACKED_BATCH ? (int)(m->n - first) : STACKED_BATCH;
  const span sp = {first, LANES, 1, count_vectors(rows)};
  load_records(m, e->sh, sp, e->records);
  return sp;
}

/* Loads the rows of the step that starts at position `first`, and returns the mask of rebases. */
INLINE bits load_stacked_step(int c, stack st, const model *m, const stacked_engine *e,
                              int64_t first, vec *record) {
  const bits rebases = (bits)(load_lanes(e->rebases + first, m->n - first) > 0);
  transform_record(m, e->layout, record, rebases, NULL);
  transpose_rows(c, st, e, record, rebases, e->rows, false);
  return rebases;
}

INLINE double run_stacked_forward(int c, stack st, const model *m, stacked_engine *e, bool taped) {
  log_product determinant = {splat(1), splat(0)};
  double chi_square = 0;
  for (int64_t first = 0; first < m->n; first += STACKED_BATCH) {
    const span sp = load_stacked_batch(m, e, first);
    for (int s = 0; s < sp.steps; s++) {
      vec *record = e->records + s * e->layout.size, inverses = splat(1);
      int64_t i = get_position(sp, s, 0);
      load_stacked_step(c, st, m, e, i, record);
      for (int lane = 0; lane < LANES && i < m->n; lane++, i++) {
        vec *previous = e->row_results + (taped ? i : i % 2) * get_row_result_size(st);
        vec *row_result = e->row_results + (taped ? i + 1 : (i + 1) % 2) * get_row_result_size(st);
        if (!step_stack_forward(c, st, e->rows + lane * get_row_size(c, st), record[WHITE][lane],
                                record[RESIDUAL][lane], e->rebases[i], e->S, previous, row_result,
                                taped ? e->S_tape : NULL))
          return -INFINITY;
        if (taped && e->rebases[i]) e->S_tape += st.matrix;
        const vec pivot = row_result[2 * st.vector];
        chi_square += pivot[0] * pivot[1] * pivot[0], inverses[lane] = pivot[1];
      }
      multiply_log_product(&determinant, 1 / inverses);
    }
  }
  return compute_gaussian_log_likelihood(chi_square, evaluate_log_product(&determinant), m->n);
}

INLINE void run_stacked_reverse(int c, stack st, const model *m, stacked_engine *e) {
  const int size = get_row_size(c, st);
  for (int64_t first = (m->n - 1) / STACKED_BATCH * STACKED_BATCH; first >= 0;
       first -= STACKED_BATCH) {
    const span sp = load_stacked_batch(m, e, first);
    for (int s = sp.steps - 1; s >= 0; s--) {
      vec *record = e->records + s * e->layout.size, *bar = e->bars + s * e->layout.size;
      const bits rebases = load_stacked_step(c, st, m, e, get_position(sp, s, 0), record);
      for (int lane = LANES - 1; lane >= 0; lane--) {
        const int64_t i = get_position(sp, s, lane);
        if (i >= m->n) continue; /* only in the first step processed, where adjoints are still 0 */
        if (e->rebases[i]) e->S_tape -= st.matrix;
        step_stack_reverse(c, st, e->rows + lane * size, e->S,
                           e->row_results + i * get_row_result_size(st),
                           e->rebases[i] ? e->S_tape : NULL, e->adjoints, e->row_bars + lane * size,
                           (double *)bar + lane);
      }
      transpose_rows(c, st, e, bar, rebases, e->row_bars, true);
      transform_record(m, e->layout, record, rebases, bar);
    }
    pull_back_records(m, e->sh, sp, e->records, e->bars);
  }
}

/* Specialised for `width` 1 and 2, where loop overhead would dominate. */
INLINE void run_stacked(int c, int width, const model *m, stacked_engine *e, evaluation *result) {
  const stack st = make_stack(c, m->rank / c, width);
  result->log_likelihood = run_stacked_forward(c, st, m, e, result->gradient);
  if (result->gradient && result->log_likelihood > -INFINITY) run_stacked_reverse(c, st, m, e);
}

/* On failure, leaves result->log_likelihood at -inf. */
static int evaluate_stacked(model *m, evaluation *result) {
  const int c = get_cell_size(m), steps = STACKED_BATCH / LANES;
  spleaf_arrange_blocks(m, c);
  const int cells = m->rank / c, width = count_vectors(cells);
  const stack st = make_stack(c, cells, width);
  stacked_engine e = {.sh = make_shape(m, true)};
  e.sh.deduplicates_phi = true;
  e.layout = make_record_layout(m, e.sh, false);
  const double n = (double)m->n,
               S_tape = result->gradient ? (double)schedule_rebases(m, NULL, NULL) : 0;
  workspace *w = &e.memory;
  do {
    e.elapsed_times = ALLOCATE(w, double, n), e.rebases = ALLOCATE(w, double, n);
    e.records = ALLOCATE_ZEROS(w, vec, steps * e.layout.size); /* the padding in cells stays 0 */
    e.bars = ALLOCATE_ZEROS(w, vec, steps * e.layout.size);
    e.rows = ALLOCATE(w, vec, LANES * get_row_size(c, st));
    e.row_bars = ALLOCATE_ZEROS(w, vec, LANES * get_row_size(c, st));
    e.S = ALLOCATE_ZEROS(w, vec, st.matrix);
    e.adjoints = ALLOCATE_ZEROS(w, vec, st.matrix + 2 * st.vector);
    e.row_results = ALLOCATE(w, vec, (result->gradient ? n + 1 : 2) * get_row_result_size(st));
    e.S_tape = ALLOCATE(w, vec, S_tape * st.matrix);
  } while (workspace_commit(w));
  if (!w->status) {
    const double *original_steps = m->steps;
    schedule_rebases(m, e.elapsed_times, e.rebases);
    memset(e.row_results, 0, sizeof(vec) * (size_t)get_row_result_size(st));
    m->steps = e.elapsed_times;
    c == 3       ? run_stacked(3, width, m, &e, result)
    : width == 1 ? run_stacked(2, 1, m, &e, result)
    : width == 2 ? run_stacked(2, 2, m, &e, result)
                 : run_stacked(2, width, m, &e, result);
    m->steps = original_steps;
  }
  workspace_free(w);
  spleaf_arrange_blocks(m, 0);
  return w->status;
}

#endif
